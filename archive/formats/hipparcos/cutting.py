"""New FOVC and STAR files. They are bare, since an opaque label cannot be kept true."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from archive.formats import fields
from archive.formats.hipparcos import structure
from archive.model import records
from archive.model.blobs import Bytes, pick_rows
from archive.model.documents import Document, Part, Value


def header_and_records(document: Document) -> tuple[Part, Part]:
    index = document.index("RECORDS") or 0
    return document.parts[index - 1], document.parts[index]


def byte_order(header: Part) -> str:
    return ">" if header.header["BYTEORDR"] == "big" else "<"


def seconds(part: Part) -> np.ndarray:
    whole, micro = (
        c.values for c in records.read_columns(part, ["fmtime_s", "fmtime_us"]).values()
    )
    return whole + micro / 1e6


def counts(part: Part) -> dict[str, Value]:
    """What a FOVC header must say of these records."""
    moments = seconds(part)
    if not moments.size:
        return {"NRECBL": 0}
    last = math.ceil(moments.max() + 9 * structure.FRAME)
    return {"NRECBL": part.rows, "FMTBEG": math.floor(moments.min()), "FMTEND": last}


def _bare(kind: structure.DataType, header: Part, part: Part) -> list[Part]:
    changes = counts(part) if kind is structure.FOVC else {}
    cards = fields.with_values(kind.header, header.cards, changes, byte_order(header))
    return [replace(header, cards=cards, header_end=None), part]


def select(kind: structure.DataType, document: Document, rows: Sequence[int]) -> list[Part]:
    header, part = header_and_records(document)
    return _bare(kind, header, replace(part, data=pick_rows(part.data, kind.width, rows)))


def crossings(document: Document, rows: Sequence[int], order: str) -> list[bytes]:
    """Some records, in this byte order."""
    header, part = header_and_records(document)
    _, raw = records.load_rows(part, rows)
    raw = raw.copy()
    if byte_order(header) != order:
        for column in structure.FOVC.layout(order).columns:
            if column.width:
                cell = raw[:, column.offset : column.offset + column.width]
                cell[:] = cell[:, ::-1].copy()
    return [row.tobytes() for row in raw]


def merge(header: Part, found: Sequence[bytes]) -> list[Part]:
    """Each crossing once, in order of time."""
    layout = structure.FOVC.layout(byte_order(header))
    part = Part("RECORDS", "table", [], Bytes(b"".join(dict.fromkeys(found))), layout)
    part.data = pick_rows(
        part.data, layout.width, np.argsort(seconds(part), kind="stable").tolist()
    )
    return _bare(structure.FOVC, header, part)
