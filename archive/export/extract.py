"""This module implements `extract`, which writes new files with only the matching records."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

from archive import formats
from archive.export import merge as export_merge
from archive.export import provenance, regenerate
from archive.export.destinations import Destination
from archive.formats import compression
from archive.formats.base import Format
from archive.formats.file_access import VersionKey
from archive.formats.selection import Companion, Cutout, NoImage, NothingLeft, Selection, Uncut
from archive.model.documents import Document, Part
from archive.model.filters import Filters
from archive.model.results import Written
from archive.query import documents
from archive.query.products.stored_files import StoredFile
from archive.store.catalogue import files
from archive.store.catalogue.files import Version
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.system.paths import decode_path, join_path, split_path


def _cut_document(entry: Format, document: Document, selection: Selection) -> list[Part] | None:
    """Return the parts with only the selected records, or None if the whole file matches."""
    if entry.image_cutter and selection.wavelengths:
        with suppress(NoImage):
            cutout = Cutout(None, selection.wavelengths, notes=selection.notes)
            cube = entry.image_cutter.cut(document, cutout).document
            return None if cube is document else cube.parts
    if entry.cutter:
        return entry.cutter.cut(document, selection)
    if any(len(rows) < document.parts[n].rows for n, rows in selection.rows(document).items()):
        raise Uncut(f"a file of the kind {entry.kind} cannot be cut")
    return None


class _Extraction:
    def __init__(
        self, to: Destination, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> None:
        self._to, self._filters, self._wavelengths = to, filters, wavelengths
        # A file may match by itself and also belong beside others. It is written once.
        self._written: set[bytes] = set()

    def _write(
        self, document: Document, parts: list[Part] | None, version: Version, relative: bytes
    ) -> Written:
        self._written.add(relative)
        if parts is None:
            return regenerate.export_exactly(self._to, document, version, relative)
        pieces = provenance.new_file_pieces(document.kind, parts, "extracted this", [version])
        target, written = self._to.write(relative, pieces, version.compression)
        return Written(version.label, target, None, regenerate.unverified_notes(version), written)

    def _write_companion(
        self, session: Session, companion: Companion, folder: bytes
    ) -> Iterator[Written]:
        if companion.name is None:
            yield Written(companion.file.path, notes=companion.notes)
            return
        relative = join_path(folder, os.fsencode(companion.name))
        if relative not in self._written:
            version = files.get_version(session, *companion.file.key)
            version = version._replace(
                compression=compression.compression_from_name(companion.name)
            )
            with documents.open_document(session, version) as document:
                result = self._write(document, companion.parts, version, relative)
            result.notes += companion.notes
            yield result

    def write_cut(self, session: Session, version: Version, relative: bytes) -> Iterator[Written]:
        if relative in self._written:
            return
        file = StoredFile(session, version.key, version.label)
        selection = Selection(file, self._filters, self._wavelengths)
        with documents.open_document(session, version) as document:
            entry = formats.format_of(document)
            try:
                parts = _cut_document(entry, document, selection)
            except NothingLeft as reason:
                yield Written(version.label, notes=(f"left out: {reason}",))
                return
            except Uncut as reason:
                parts, selection.notes = None, [f"written whole, since {reason}"]
            if parts is None and not selection.notes and any(selection.find_unpicked()):
                selection.notes.append("written whole, since its observations cannot be parted")
            result = self._write(document, parts, version, relative)
            result.notes += tuple(selection.notes)
            result.notes += export_merge.wavelength_notes(entry, self._wavelengths)
            yield result
            if entry.cutter and (selection.by_observations or self._wavelengths):
                folder, name = split_path(relative)
                cut = Document(document.kind, parts or document.parts)
                for companion in entry.cutter.cut_companions(cut, selection, decode_path(name)):
                    yield from self._write_companion(session, companion, folder)


def extract_files(
    database: Database,
    filters: Filters,
    to: Destination,
    wavelengths: tuple[float, float] | None,
    *,
    merge: bool,
) -> Iterator[Written]:
    """Cut each matching file. If `merge` is set, the files that can be merged are merged first."""
    others, taken = filters, set[VersionKey]()
    if merge:
        with database.read() as session:
            yield from export_merge.merge_files(session, filters, wavelengths, to, taken)
        kinds = (
            one.kind for one in formats.all_formats() if one.merger and one.merger.takes_every_file
        )
        others = replace(filters, not_kinds=(*filters.not_kinds, *kinds))
    extraction = _Extraction(to, filters, wavelengths)
    yield from regenerate.act_on_each_file(database, others, extraction.write_cut, but=taken)
