"""New files that hold only the matching records."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from archive import formats
from archive.export import merging, provenance, regenerate
from archive.export.destinations import Destination
from archive.formats.base import NothingLeft, Selection, Uncut
from archive.model.filters import Filters
from archive.model.results import Hit, Written
from archive.query import documents, observed, search
from archive.store.catalogue import Version
from archive.store.database import Database
from archive.store.session import Session


def _hits_in(session: Session, version: Version, filters: Filters) -> Iterator[Hit]:
    within = replace(
        filters, file_ids=(version.file_id,), version=version.number, conditions=(), globs=()
    )
    return search.hits(session, within, order=observed.by_file)


def _cut(
    to: Destination,
    filters: Filters,
    wavelengths: tuple[float, float] | None,
    session: Session,
    version: Version,
    relative: bytes,
) -> Written:
    selection, notes = Selection(filters, wavelengths, partial(_hits_in, session, version)), []
    with documents.opened(session, version) as document:
        cutter = formats.of(document)
        try:
            parts = cutter.select(document, selection)
        except NothingLeft as reason:
            return Written(version.label, notes=(f"left out: {reason}",))
        except Uncut as reason:
            parts = None
            notes.append(f"written whole, since {reason}")
        if parts is None:
            result = regenerate.exact(to, document, version, relative)
        else:
            pieces = provenance.new_file(document.kind, parts, "extracted this", [version])
            target, written = to.write(relative, pieces, version.compression)
            result = Written(version.label, target, None, regenerate.caveats(version), written)
    if wavelengths and not cutter.cuts_wavelengths:
        able = (entry.title for entry in formats.every() if entry.cuts_wavelengths)
        notes.append(f"--wavelength cuts only {' and '.join(able)}")
    result.notes += tuple(notes)
    return result


def extract(
    database: Database,
    filters: Filters,
    to: Destination,
    wavelengths: tuple[float, float] | None,
    *,
    merge: bool,
) -> Iterator[Written]:
    """With `merge`, the formats that can merge do; the files of the others are cut one by one."""
    merged: list[str] = []
    if merge:
        merged = [entry.kind for entry in formats.every() if entry.offers("merge")]
        with database.read() as session:
            yield from merging.merge(session, filters, to)
    others = replace(filters, not_kinds=tuple(merged))
    yield from regenerate.each_file(database, others, partial(_cut, to, filters, wavelengths))
