"""This module changes the header fields and the cells of FOVC and STAR files."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from archive import formats
from archive.errors import DamagedFileError, UsageError
from archive.formats import binary_headers, cell_encoding
from archive.formats.base import HEAD_BYTES
from archive.formats.capabilities import Editor
from archive.formats.hipparcos import cut, framing, structure
from archive.model.blobs import OpenFile
from archive.model.documents import Document, Part, Value


class RecordEditor(Editor):
    def __init__(self, data_type: structure.HipparcosDataType) -> None:
        self._data_type = data_type

    def edit_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        parts, (header, table) = document.parts.copy(), cut.header_and_records(document)
        assert table.layout is not None
        changed = table.layout.columns[column]
        parts[number] = cell_encoding.set_cell_values(table, changed, rows, value)
        if changed.name.startswith("fmtime"):
            parts[number - 1] = cut.update_header_counts(self._data_type, header, parts[number])
        return parts

    def finish_edit(self, document: Document) -> Document:
        """Refuse an edit after which the records would not be found again.

        A reader finds them by their contents, so a changed value could hide them.
        """
        reader = formats.format_of(document)
        with tempfile.TemporaryFile() as spool, suppress(DamagedFileError):
            spool.writelines(reader.write(document))
            spool.flush()
            written = OpenFile(spool.fileno(), spool.tell())
            if reader.recognises(written.read(0, HEAD_BYTES)):
                tables = (
                    cut.header_and_records(one)[1] for one in (document, reader.read(written))
                )
                if len({table.rows for table in tables}) == 1:
                    return document
        raise UsageError(
            f"after that change its records could no longer be recognised as {self._data_type.tag}"
        )

    def edit_header(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        kind, order = self._data_type, cut.byte_order(cut.header_and_records(document)[0])
        cards = binary_headers.edit_fields(kind.header, part.cards, sets, deletes, order)
        if cards != part.cards and not framing.find_header_candidates(
            kind, b"".join(card.image for card in cards)
        ):
            raise UsageError("with that value, the header could no longer be recognised")
        return replace(part, cards=cards)
