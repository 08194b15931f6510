"""This module rebuilds the heap of a table with variable-length columns when its rows change."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.fits import decode_data
from archive.model import records
from archive.model.blobs import EMPTY
from archive.model.documents import Column, Layout, Part
from archive.model.record_blobs import OverwrittenBlob, RowNumbers, StretchesBlob, pick_rows

# A descriptor of the form P can address this many bytes of the heap. Beyond that, Q is needed.
MAX_P_HEAP_BYTES = 2**31


def heap_columns(layout: Layout | None) -> list[Column]:
    """Return the variable-length columns, whose cells point into the heap."""
    columns = layout.columns if layout else ()
    return [column for column in columns if column.kind == "heap" and column.width]


def encode_descriptors(column: Column, descriptors: np.ndarray) -> np.ndarray:
    """Encode descriptors, given as counts and offsets in an array of shape (rows, 2)."""
    return np.ascontiguousarray(descriptors, column.dtype).view(np.uint8)


def pick_rows_with_heap(part: Part, rows: RowNumbers) -> Part:
    """Return a table of these rows, whose heap holds only their arrays, without gaps.

    The cards are not updated.
    """
    assert part.layout is not None
    width, columns = part.layout.width, heap_columns(part.layout)
    cut = replace(part, data=pick_rows(part.data, width, rows), heap=EMPTY)
    if not (columns and cut.rows):
        return cut
    batches = [
        np.stack([records.decode_column(column, raw).values for column in columns])
        for _, raw in records.read_row_batches(cut)
    ]
    counts, offsets = np.moveaxis(np.concatenate(batches, axis=1), 2, 0)
    sizes = np.stack(list(map(decode_data.heap_bytes, columns, counts)))
    starts = np.where(sizes, offsets + decode_data.heap_start(part, part.data.size), 0)
    if ((counts < 0) | (starts < 0) | (starts + sizes > part.heap.size)).any():
        raise DamagedFileError(f"a row of {part.name or 'its table'} points outside the heap")
    # Rows may share an array. The arrays keep their order, so the old heap is read in one pass.
    pairs = np.stack([starts.ravel(), sizes.ravel()], axis=1)
    distinct, places = np.unique(pairs, axis=0, return_inverse=True)
    old_starts, lengths = distinct.T
    new_starts = (np.cumsum(lengths) - lengths)[places].reshape(sizes.shape)
    for column, *descriptors in zip(columns, counts, new_starts, strict=True):
        cells = encode_descriptors(column, np.stack(descriptors, axis=1))
        cut.data = OverwrittenBlob(cut.data, width, np.arange(cut.rows), column.offset, cells)
    cut.heap = StretchesBlob(part.heap, old_starts, lengths)
    return cut


def max_cell_length(part: Part, column: Column) -> int:
    """Return the greatest number of elements in any cell of a variable-length column."""
    counts = (
        records.decode_column(column, rows).values[:, 0]
        for _, rows in records.read_row_batches(part)
    )
    return max((int(batch.max()) for batch in counts), default=0)
