"""This module lists the versions that a command goes through, even in a damaged catalogue."""

from __future__ import annotations

from array import array
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import repeat
from typing import NamedTuple

from archive.errors import IntegrityError, Message, NotFoundError
from archive.formats import compression
from archive.model.filters import Filters, Picks
from archive.model.ingest_report import FAULTS
from archive.query.products import calibrations
from archive.query.search import files
from archive.store.catalogue import damaged_reads
from archive.store.catalogue import files as catalogue_files
from archive.store.catalogue.files import Version
from archive.store.db.session import Session
from archive.store.maintain import integrity

ENTRY_DAMAGED = "its entry in the catalogue is damaged"


class Lost(NamedTuple):
    """This is a file or a version that matches, or may match, but cannot be loaded."""

    label: str
    message: str
    version: int | None = None


def _matching(
    session: Session, filters: Filters, number: int | None
) -> Iterator[tuple[int, int | None]]:
    """Return file ids and version numbers. All are read at once, so that damage shows early."""
    ids, numbers = array("q"), array("q")
    for file in (files.versions if number is None else files.entries)(session, filters):
        if file.version or file.status not in FAULTS:
            ids.append(file.id)
            numbers.append(file.version or 0)
    return zip(
        ids, (n or None for n in numbers) if number is None else repeat(number), strict=False
    )


def _load(session: Session, file_id: int, number: int | None, path: bytes | None) -> Version | Lost:
    label = damaged_reads.label(file_id, path)
    with suppress(IntegrityError, NotFoundError):
        with damaged_reads.contained(session):
            entry = catalogue_files.entry(session, file_id)
            label = str(entry.path or label)
            version = catalogue_files.find_version(session, file_id, number)
            if version and version.compression in (None, *compression.METHODS):
                return integrity.at_true_path(session, version, label)
            if number is not None and not catalogue_files.has_version(session, file_id, number):
                cause = f"{label} has no version {number}"
                return Lost(label, Message(cause, remedy="`archive show` lists them"))
    return Lost(label, Message(ENTRY_DAMAGED, file=label), number)


def _one_by_one(session: Session, filters: Filters, number: int | None) -> Iterator[Version | Lost]:
    """Match each file by itself, so that a damaged entry hides no other."""
    paths = damaged_reads.paths(session)
    for file_id in sorted(filters.file_ids or paths):
        path = paths.get(file_id)
        try:
            with damaged_reads.contained(session):
                catalogue_files.entry(session, file_id)
                keys = _matching(session, replace(filters, file_ids=(file_id,)), number)
        except (IntegrityError, NotFoundError):
            keys = iter([(file_id, number)])
        yield from (_load(session, *key, path) for key in keys)


def _as_named(filters: Filters) -> Filters:
    """Limit the filters to current versions, if they only name files."""
    return replace(filters, current=bool(filters.file_ids) and not filters.on_content)


def versions(session: Session, filters: Filters, number: int | None) -> Iterator[Version | Lost]:
    """Return each findable version that matches, or the version `number` of each file."""
    keys, filters = None, _as_named(filters)
    with suppress(IntegrityError), damaged_reads.contained(session):
        whole = filters != Filters() or integrity.catalogue_is_whole(session)
        keys = _matching(session, filters, number) if whole else None
    if keys is None:
        return _one_by_one(session, filters, number)
    return (_load(session, *key, None) for key in keys)


def _exactly(keys: Iterable[tuple[int, int]]) -> Filters:
    picks = Picks(frozenset(keys), None)
    return Filters(file_ids=tuple(sorted({file_id for file_id, _ in picks.versions})), picks=picks)


def with_calibrations(session: Session, filters: Filters) -> tuple[Filters, Filters]:
    """Return filters for the matching files with their calibration frames, and for the frames."""
    own = files.archived(session, _as_named(filters))
    fitting = [(one.id, one.version) for one in calibrations.find(session, filters)]
    return _exactly([*own, *fitting]), _exactly(fitting)
