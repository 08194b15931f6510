"""This module changes the header fields, the WCS cards and the cells of a C-Munipack frame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from archive.errors import UsageError
from archive.formats import binary_headers, cell_encoding
from archive.formats.capabilities import Editor
from archive.formats.cmunipack import structure
from archive.formats.cmunipack.cut import table_numbers
from archive.formats.fits.write import edit_header
from archive.model.blobs import Window
from archive.model.documents import Document, Part, Value


class FrameEditor(Editor):
    def edit_header(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        known = (
            *structure.FILE_HEADER_FIELDS,
            *structure.METADATA_FIELDS,
            *structure.COUNT_FIELDS.values(),
        )
        if part.name != "WCS" or "WCSLEN" in (*sets, *deletes):
            return replace(
                part, cards=binary_headers.edit_fields(known, part.cards, sets, deletes, "<")
            )
        if part.header_end:
            raise UsageError("its WCS block is not a whole number of cards")
        cards = edit_header.edit_cards(part, sets, deletes)
        length = sum(len(card.image) for card in cards[1:])
        return replace(
            part, cards=binary_headers.set_field_values(known, cards, {"WCSLEN": length}, "<")
        )

    def edit_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        parts, (*_, measurements) = document.parts.copy(), table_numbers(document)
        layout = parts[number].layout
        assert layout is not None
        changed = layout.columns[column]
        if changed.name == "global_id":
            changed = layout.find("stored_global_id") or changed
            value = -1 if value in (None, "") else value  # -1 marks a star that was not matched.
        parts[number] = cell_encoding.set_cell_values(parts[number], changed, rows, value)
        if changed.name in ("object_id", "aperture_id"):
            # Each measurement repeats these ids in SQL. A new blob has its rows stored again.
            data = parts[measurements].data
            parts[measurements] = replace(parts[measurements], data=Window(data, 0, data.size))
        return parts
