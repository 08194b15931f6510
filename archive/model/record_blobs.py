"""These blobs give some of another blob's records, or changed ones, without holding them."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from archive.model.blobs import Blob

RowNumbers = Sequence[int] | np.ndarray

# Stretches are read together if they lie this close, and start within one such span.
_MAX_GAP_BYTES, _SPAN_BYTES = 1 << 12, 1 << 22


class StretchesBlob(Blob):
    """This blob is chosen stretches of another, end to end."""

    def __init__(self, whole: Blob, starts: np.ndarray, sizes: np.ndarray) -> None:
        self._whole, self._starts, self._sizes = whole, starts, sizes
        self._ends = np.cumsum(sizes)
        self.size = int(self._ends[-1]) if len(sizes) else 0

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        if offset >= end:
            return b""
        first, last = np.searchsorted(self._ends, [offset, end - 1], "right")
        touched = slice(first, last + 1)
        starts, stops = self._starts[touched].copy(), self._starts[touched] + self._sizes[touched]
        starts[0] += offset - (self._ends[first] - self._sizes[first])
        stops[-1] -= self._ends[last] - end
        gaps = starts[1:] - stops[:-1]
        apart = (gaps < 0) | (gaps > _MAX_GAP_BYTES) | (np.diff(starts // _SPAN_BYTES) != 0)
        bounds = [0, *(np.flatnonzero(apart) + 1).tolist(), len(starts)]
        return b"".join(self._together(starts[a:b], stops[a:b]) for a, b in pairwise(bounds))

    def _together(self, starts: np.ndarray, stops: np.ndarray) -> bytes:
        low = int(starts[0])
        raw = self._whole.read(low, int(stops[-1]) - low)
        if (stops - starts).sum() == len(raw):
            return raw
        pairs = zip((starts - low).tolist(), (stops - low).tolist(), strict=True)
        return b"".join([raw[start:stop] for start, stop in pairs])


def pick_rows(blob: Blob, width: int, rows: RowNumbers) -> Blob:
    """Return a blob of the given fixed-width records, in the given order."""
    starts = np.asarray(rows, np.int64) * width
    return StretchesBlob(blob, starts, np.broadcast_to(np.int64(width), starts.shape))


class OverwrittenBlob(Blob):
    """This blob is fixed-width records, of which some have new bytes in one field."""

    def __init__(
        self, records: Blob, width: int, rows: np.ndarray, offset: int, cells: np.ndarray
    ) -> None:
        """Take `rows` in rising order, and in `cells` a line of bytes for each or one for all."""
        self._records, self._width, self._rows = records, width, rows
        self._cells = np.broadcast_to(cells, (len(rows), cells.shape[-1]))
        self._field = slice(offset, offset + cells.shape[-1])
        self.size = records.size

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        if offset >= end:
            return b""
        first, after = offset // self._width, -(-end // self._width)
        low, high = np.searchsorted(self._rows, [first, after])
        if low == high:
            return self._records.read(offset, count)
        start = first * self._width
        raw = self._records.read(start, after * self._width - start)
        table = np.frombuffer(raw, np.uint8).reshape(-1, self._width).copy()
        table[self._rows[low:high] - first, self._field] = self._cells[low:high]
        return table.ravel()[offset - start : end - start].tobytes()
