"""This module has the editor of FITS files, and of the kinds that are built on FITS."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from archive import formats
from archive.errors import UsageError
from archive.formats.capabilities import Editor
from archive.formats.fits import checksums, hdus, rules
from archive.formats.fits.write import cells, edit_header
from archive.model.documents import Document, Part, Value


class FitsEditor(Editor):
    def __init__(self, structural: str = "") -> None:
        """Take a regular expression for the kind's own keywords that no edit may touch."""
        self._structural = structural

    def edit_header(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        for keyword in (*sets, *deletes):
            if self._structural and re.fullmatch(self._structural, keyword):
                raise UsageError(f"{keyword} is structural in a file of the kind {document.kind}")
        edited = hdus.with_cards(part, edit_header.edit_cards(part, sets, deletes))
        if "EXTNAME" in (*sets, *deletes):
            edited.name = str(
                edited.header.get("EXTNAME") or ("PRIMARY" if part is document.parts[0] else "")
            )
        if part.layout:
            columns = [
                column._replace(unit=str(edited.header.get(key) or ""))
                if (key := f"TUNIT{n}") in (*sets, *deletes)
                else column
                for n, column in enumerate(part.layout.columns, 1)
            ]
            edited.layout = part.layout._replace(columns=tuple(columns))
        return edited

    def edit_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        parts = document.parts.copy()
        parts[number] = cells.set_table_cells(parts[number], column, rows, value)
        return parts

    def finish_edit(self, document: Document) -> Document:
        parts = [
            checksums.with_checksums(
                part, [key for key in ("CHECKSUM", "DATASUM") if key in part.header]
            )
            if checksums.has_checksums(part) and any(rules.check_checksums(part))
            else replace(part)
            for part in document.parts
        ]
        edited = Document(document.kind, parts)
        formats.format_of(document).adopt(edited)
        return edited

    def part_for(self, document: Document, keyword: str) -> int:
        """Return the first table for a column's keyword, and otherwise the main header.

        That is the primary header, unless it is only the stub before a tile-compressed image.
        """
        tables = [n for n, part in enumerate(document.parts) if part.layout]
        if tables and edit_header.COLUMN_KEYWORDS.fullmatch(keyword):
            return tables[0]
        first, *others = document.parts
        is_stub = not first.data.size and [part.type for part in others] == ["compressed-image"]
        return 1 if is_stub else 0
