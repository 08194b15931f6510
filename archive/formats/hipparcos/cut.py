"""This module makes FOVC and STAR files that have fewer records.

A new file has no label and no block headers. Their definition is not available, so they cannot be
kept true.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from archive.formats import binary_headers
from archive.formats.capabilities import Cutter
from archive.formats.hipparcos import structure
from archive.formats.linked_rows import Rows
from archive.model import records
from archive.model.documents import Document, Part, Value
from archive.model.record_blobs import pick_rows


def header_and_records(document: Document) -> tuple[Part, Part]:
    index = document.index("RECORDS") or 0
    return document.parts[index - 1], document.parts[index]


def byte_order(header: Part) -> str:
    return ">" if header.header["BYTEORDR"] == "big" else "<"


def crossing_seconds(part: Part) -> np.ndarray:
    """Return the time of each crossing, in seconds of the mission."""
    whole, micro = (
        c.values for c in records.read_columns(part, ["fmtime_s", "fmtime_us"]).values()
    )
    return whole + micro / 1e6


def derive_header_counts(part: Part) -> dict[str, Value]:
    """Return the values that a FOVC header must have for these records."""
    moments = crossing_seconds(part)
    if not moments.size:
        return {"NRECBL": 0}
    last = math.ceil(moments.max() + 9 * structure.FRAME_SECONDS)
    return {"NRECBL": part.rows, "FMTBEG": math.floor(moments.min()), "FMTEND": last}


def update_header_counts(kind: structure.HipparcosDataType, header: Part, part: Part) -> Part:
    """Return the header as it must be for these records."""
    changes = derive_header_counts(part) if kind is structure.FOVC else {}
    cards = binary_headers.set_field_values(kind.header, header.cards, changes, byte_order(header))
    return replace(header, cards=cards)


def make_bare_file(kind: structure.HipparcosDataType, header: Part, part: Part) -> list[Part]:
    """Return the parts of a file that has only a true header and these records."""
    return [replace(update_header_counts(kind, header, part), header_end=None), part]


class RecordCutter(Cutter):
    def __init__(self, data_type: structure.HipparcosDataType) -> None:
        self._data_type = data_type

    def keep_rows(self, document: Document, kept: Rows, notes: list[str]) -> list[Part]:
        (rows,) = kept.values()
        if document.find("LABEL") or document.find("BLOCKS"):
            notes.append("the new file has no label or block headers, which cannot be kept true")
        header, table = header_and_records(document)
        data = pick_rows(table.data, self._data_type.width, rows)
        return make_bare_file(self._data_type, header, replace(table, data=data))
