"""This module puts a new value into some cells of a FITS table."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from archive.formats import cell_encoding
from archive.formats.fits import decode_data, heaps
from archive.formats.fits.columns import ELEMENT_DTYPES
from archive.formats.fits.write import hdus
from archive.model.blobs import BytesBlob, JoinedBlob
from archive.model.documents import Column, Part, Value


def _encode_array(column: Column, value: object) -> tuple[int, bytes]:
    """Return the number of elements and the bytes of a cell of variable length."""
    if column.code == "A":
        room = max(len(str(value)), 1)
        text = column._replace(kind="text", dtype=f"S{room}", width=room)
        raw = cell_encoding.encode_cell(text, value).rstrip(b"\0")
        return len(raw), raw
    kind = {"L": "logical", "X": "bits"}.get(column.code, "number")
    given = cell_encoding.split_elements(cell_encoding.convert_to_column_unit(column, value))
    return len(given), cell_encoding.encode_vector(
        column._replace(kind=kind, dtype=ELEMENT_DTYPES[column.code]), given
    )


def _set_heap_cells(part: Part, number: int, rows: np.ndarray, value: object) -> Part:
    """Append a new array to the heap once, and point all these rows to it."""
    assert part.layout is not None
    column = part.layout.columns[number]
    try:
        count, raw = _encode_array(column, value)
        offset = part.heap.size - decode_data.heap_start(part, part.data.size)
        if offset + len(raw) >= heaps.MAX_P_HEAP_BYTES and np.dtype(column.dtype).itemsize == 4:
            raise ValueError("the table's heap is full")
    except ValueError as error:
        raise cell_encoding.refused_value_error(column, value, error) from None
    descriptor = heaps.encode_descriptors(column, np.array([count, offset if count else 0]))
    edited = cell_encoding.set_cell_bytes(part, column, rows, descriptor.tobytes())
    edited = replace(edited, heap=JoinedBlob([part.heap, BytesBlob(raw)]))
    form = str(part.header[keyword := f"TFORM{number + 1}"])
    changes: dict[str, Value] = {
        "PCOUNT": edited.heap.size,
        keyword: re.sub(r"(?<=\()\d+", lambda longest: str(max(int(longest[0]), count)), form),
    }
    return hdus.change_hdu(edited, changes)


def set_table_cells(part: Part, number: int, rows: np.ndarray, value: object) -> Part:
    """Return the table with a value in some rows of the column with this number."""
    assert part.layout is not None
    column = part.layout.columns[number]
    if column.kind == "heap" and column.width:
        edited = _set_heap_cells(part, number, rows, value)
    else:
        pad = b" " if part.type == "ascii-table" else b"\0"
        edited = cell_encoding.set_cell_values(part, column, rows, value, pad)
    return hdus.update_extremes(edited, only=number)
