"""This module finds the records of a Hipparcos file between its label and its block headers.

The document that defines those (GCID-5) is not available. So every framing that fits the first
break in the records is tried, and ranked by how valid its records look. A file is accepted only if
one framing ranks best.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.hipparcos.structure import FOVC, HipparcosDataType
from archive.model import records
from archive.model.blobs import Blob, Window

MAX_LABEL_BYTES = 8192  # No block header is longer than this either.
_MAX_HEADER_CANDIDATES = 12
_MAX_RECORD_STARTS = 4
_UNLIMITED = 1 << 62


class Framing(NamedTuple):
    """A framing says where the records lie in a file.

    All its numbers are bytes. From `start` come `first` bytes of records and a gap of `first_gap`.
    After that, `run` bytes of records alternate with gaps of `gap`. A gap is a block header with
    any padding.
    """

    start: int
    first: int = _UNLIMITED
    first_gap: int = 0
    run: int = _UNLIMITED
    gap: int = 0

    def locate(self, offset: int) -> tuple[int, int]:
        """Return a record byte's offset in the file, and the bytes from there to the next gap."""
        if offset < self.first:
            return self.start + offset, self.first - offset
        block, within = divmod(offset - self.first, self.run)
        return self.start + offset + self.first_gap + block * self.gap, self.run - within

    def capacity(self, size: int) -> int:
        """Return how many bytes of records a file of this size holds."""
        after = size - self.start - self.first - self.first_gap
        if after <= 0:
            return max(0, min(self.first, size - self.start))
        blocks, rest = divmod(after, self.run + self.gap)
        return self.first + blocks * self.run + min(rest, self.run)

    def end(self, total: int) -> int:
        """Return the offset in the file just after `total` bytes of records."""
        return self.locate(total - 1)[0] + 1 if total else self.start

    def stretches(self, total: int) -> Iterator[tuple[int, int]]:
        """Yield the length of each run of records, with that of the gap after it."""
        run, gap = self.first, self.first_gap
        while total > run:
            yield run, gap
            total, run, gap = total - run, self.run, self.gap
        yield total, 0

    def gaps(self, source: Blob, total: int) -> Iterator[bytes]:
        """Yield the bytes of each gap."""
        offset = self.start
        for run, gap in self.stretches(total):
            if gap:
                yield source.read(offset + run, gap)
            offset += run + gap


class FramedRecords(Blob):
    """This blob gives the records of a file end to end, without the gaps between them."""

    def __init__(self, source: Blob, framing: Framing, size: int) -> None:
        self._source, self._framing, self.size = source, framing, size

    def read(self, offset: int, count: int) -> bytes:
        end, pieces = min(offset + count, self.size), []
        while offset < end:
            position, unbroken = self._framing.locate(offset)
            pieces.append(self._source.read(position, min(unbroken, end - offset)))
            offset += min(unbroken, end - offset)
        return b"".join(pieces)


class HeaderCandidate(NamedTuple):
    """A header candidate is an offset and a byte order at which the file header may lie."""

    offset: int
    order: str
    stated_records: int | None  # This is the number of records, if the header gives it.


class FramingRank(NamedTuple):
    """A rank holds the evidence against a framing, weightiest first. The lowest rank wins."""

    # The number of records differs from the one in the header.
    miscounted: bool
    # These count the records that are impossible, and those that are unusual.
    invalid_records: int
    unusual_records: int
    # This is minus the number of records, so that more records win.
    negated_count: int
    slack_bytes: int  # This counts the bytes between the file header and the records.
    # This is minus the share of bytes that the block headers have in common with the bytes before
    # the file header. It is 0 if they are not alike.
    unlikeness: float
    # A block header falls inside a record.
    splits_records: bool
    # This is the same as `unlikeness`, for only the last eight bytes of each block header.
    unlike_ending: float


class FramingFit(NamedTuple):
    """A fit is one way to read a file: its header, its framing and its number of records."""

    header: HeaderCandidate
    framing: Framing
    records: int
    rank: FramingRank


def find_header_candidates(kind: HipparcosDataType, head: bytes) -> list[HeaderCandidate]:
    """Return the places where the file header could be: at the start, or after a label's tag."""
    candidates, tag = [], head.find(kind.tag.encode(), 0, 512)
    for order in "<>":
        for match in re.finditer(re.escape(struct.pack(f"{order}i", len(kind.header))), head):
            offset = match.start()
            if (offset == 0 or 0 <= tag < offset) and offset + kind.header_size <= len(head):
                words = list(struct.unpack_from(f"{order}{len(kind.header)}i", head, offset))
                if kind.is_header(words):
                    candidates.append(
                        HeaderCandidate(offset, order, words[5] if kind is FOVC else None)
                    )
    return sorted(candidates, key=lambda header: header.offset)[:_MAX_HEADER_CANDIDATES]


class FramingSearch:
    """A framing search tries the framings of a file, for one candidate of its header."""

    def __init__(self, kind: HipparcosDataType, source: Blob, header: HeaderCandidate) -> None:
        self._kind, self._source, self._header, self._width = kind, source, header, kind.width
        self._header_end = header.offset + kind.header_size
        # This says why a framing with valid records did not fit the file's size.
        self.shortfall: str | None = None

        # A block header as long as a record may pass for one. The bytes before the file header show
        # what a block header looks like.
        self._block_header_sample = None
        if header.offset >= kind.width + 4:
            before = records.bytes_to_rows(
                source.read(header.offset - kind.width, kind.width), kind.width
            )
            self._block_header_sample = (
                before if kind.could_be_record(before, header.order)[0] else None
            )

    def _look_valid(self, rows: np.ndarray) -> np.ndarray:
        """Return which rows could be records, and do not resemble a block header."""
        good = self._kind.could_be_record(rows, self._header.order)
        if self._block_header_sample is None:
            return good
        return good & ((rows == self._block_header_sample).mean(axis=1) < 0.85)

    def _test_records(
        self, test: Callable[[np.ndarray], np.ndarray], framing: Framing, max_records: int
    ) -> np.ndarray:
        """Apply a test to the first `max_records` records of a framing, and return its mask."""
        count = min(max_records, framing.capacity(self._source.size) // self._width)
        blob, step = FramedRecords(self._source, framing, count * self._width), 8192 * self._width
        batches = (
            records.bytes_to_rows(blob.read(at, step), self._width)
            for at in range(0, blob.size, step)
        )
        return np.concatenate([np.empty(0, bool), *map(test, batches)])

    def valid_record_mask(self, framing: Framing, max_records: int = _UNLIMITED) -> np.ndarray:
        """Return which of the first `max_records` records of a framing look valid."""
        return self._test_records(self._look_valid, framing, max_records)

    def _count_unusual(self, framing: Framing, count: int) -> int:
        return int(
            self._test_records(
                lambda rows: self._kind.is_unusual(rows, self._header.order), framing, count
            ).sum()
        )

    def _find_record_starts(self, offset: int) -> list[int]:
        """Return a few offsets from here on at which a record could start, the likeliest first."""
        raw = np.frombuffer(self._source.read(offset, MAX_LABEL_BYTES + self._width), np.uint8)
        if len(raw) < self._width:
            return []
        windows = np.lib.stride_tricks.sliding_window_view(raw, self._width).copy()
        good = np.r_[self._look_valid(windows), np.ones(self._width, bool)]
        starts = np.flatnonzero(good[: -self._width])
        doubt = (
            2 * self._kind.is_unusual(windows[starts], self._header.order)
            + ~good[starts + self._width]
        )
        likely = starts[np.argsort(doubt, kind="stable")]
        return [offset + int(n) for n in dict.fromkeys([*likely[:_MAX_RECORD_STARTS], *starts[:2]])]

    def _framings_with_blocks(self, start: int) -> Iterator[Framing]:
        """Yield the framings with block headers that could explain the first invalid record."""
        width, lead = self._width, start - self._header.offset
        good = self.valid_record_mask(Framing(start))
        unusual = self._test_records(
            lambda rows: self._kind.is_unusual(rows, self._header.order), Framing(start), len(good)
        )
        unbroken, usual = (int(np.r_[passed, False].argmin()) for passed in (good, good & ~unusual))
        # A block header can pass for the start of a record, so the break may be one earlier.
        for k in sorted({unbroken, unbroken - 1, usual} - {-1}):
            first = k * width
            for resume in [*self._find_record_starts(start + first + 1), self._source.size]:
                gap = resume - start - first
                if 4 <= gap <= MAX_LABEL_BYTES and resume < self._source.size:
                    for more in (0, width):
                        # Each block holds a fixed number of records.
                        yield Framing(start, first, gap, first + more, gap)
                        # The blocks may also be padded to one size.
                        yield Framing(start, first, gap, first + more, gap + lead - more)
                    yield Framing(start, first, gap, first + lead, gap)
                # Blocks of a fixed number of bytes may end inside a record.
                if 4 <= gap - width <= self._header.offset:
                    for split in range(first + 2, first + width, 2):
                        yield Framing(start, split, gap - width, split + lead, gap - width)

    def _likeness(self, framing: Framing, total: int, max_bytes: int = MAX_LABEL_BYTES) -> float:
        """Return the share of bytes that block headers have in common with the label's end."""
        size = min(framing.first_gap, framing.gap, self._header.offset, max_bytes)
        before = self._source.read(self._header.offset - size, size)
        gaps = [gap[-size:] for gap in islice(framing.gaps(self._source, total), 20)]
        same = sum(a == b for gap in gaps for a, b in zip(gap, before, strict=True))
        return same / (size * len(gaps)) if gaps else 0

    def _is_filler(self, offset: int) -> bool:
        """Return whether the file holds only NULs and blanks from this offset on."""
        rest = Window(self._source, offset, self._source.size - offset)
        return not any(piece.strip(b"\0 ") for piece in rest.pieces())

    def _count_records(self, framing: Framing, good: np.ndarray) -> int | None:
        """Return the number of records.

        If the file ends too soon, set `shortfall` and return None.
        """
        width, stated, size = self._width, self._header.stated_records, self._source.size
        count = int(np.flatnonzero(good).max(initial=-1)) + 1
        if not self._is_filler(framing.end(count * width)) and (stated is None or stated > count):
            count = len(good) if stated is None else min(stated, len(good))
        end = framing.end(count * width)
        if stated is not None and stated > count:
            self.shortfall = (
                f"NRECBL promises {stated} records, but they end after {count}, at byte {end} of "
                f"{size}"
            )
        elif stated is None and (0 < size - end < 4 or not self._is_filler(end)):
            self.shortfall = (
                f"the record at byte {end} is cut off after {size - end} of its {width} bytes"
            )
        else:
            return count
        return None

    def _try_framing(self, framing: Framing) -> FramingFit | None:
        """Rank a framing, or return None if its records rule it out."""
        has_blocks = framing.first_gap > 0
        if has_blocks:
            if min(framing.first, framing.run, framing.gap) <= 0:
                return None
            opening = self.valid_record_mask(
                framing, (framing.first + 2 * framing.run) // self._width + 2
            )
            if not opening[: np.flatnonzero(opening).max(initial=0)].all():
                return None
        good, earlier_shortfall = self.valid_record_mask(framing), self.shortfall
        count = self._count_records(framing, good)
        failures = int(np.count_nonzero(~good[:count]))
        ends_exactly = count is not None and framing.end(count * self._width) == self._source.size
        max_failures = len(good) // 20 if has_blocks else len(good) // 2
        if (
            ends_exactly
            and not has_blocks
            and self._header.offset == 0
            and count == self._header.stated_records
        ):
            max_failures = len(good)
        if failures > max_failures or (has_blocks and count is None and failures):
            self.shortfall = earlier_shortfall
            return None
        if count is None or (has_blocks and count * self._width <= framing.first):
            return None
        likeness = self._likeness(framing, count * self._width) if has_blocks else 0
        if (
            has_blocks
            and framing.first_gap % self._width == 0
            and self._header.stated_records is None
            and likeness < 0.5
        ):
            return None  # The gap is more likely a faulty record than a block header.
        ending = self._likeness(framing, count * self._width, 8) if has_blocks else 0
        splits = has_blocks and bool(framing.first % self._width or framing.run % self._width)
        rank = FramingRank(
            miscounted=self._header.stated_records not in (None, count),
            invalid_records=failures,
            unusual_records=self._count_unusual(framing, count),
            negated_count=-count,
            slack_bytes=framing.start - self._header_end,
            unlikeness=-likeness if likeness >= 0.7 else 0,
            splits_records=splits,
            unlike_ending=-ending if ending >= 0.7 else 0,
        )
        return FramingFit(self._header, framing, count, rank)

    def find_fits(self) -> list[FramingFit]:
        """Return the framings that fit. A flawless one without block headers is returned alone."""
        unblocked = self._try_framing(Framing(self._header_end))
        if (
            unblocked
            and not any(unblocked.rank[:3])
            and self._is_filler(unblocked.framing.end(unblocked.records * self._width))
        ):
            return [unblocked]
        # The header may be padded to the length of a record.
        starts = [self._header_end, self._header.offset + self._width]
        framings = [
            Framing(start)
            for start in starts[1:]
            if start <= self._source.size
            and not self.valid_record_mask(Framing(self._header_end), 1).any()
        ]
        if self._header.offset:
            if not self.valid_record_mask(Framing(self._header_end), 1).any():
                starts = self._find_record_starts(self._header_end)[:2]
                framings = [Framing(start) for start in starts]
            framings += [
                framing
                for start in starts[: 1 + bool(framings)]
                for framing in self._framings_with_blocks(start)
            ]
        # If all records are valid up to a truncated one, only block headers that resemble each
        # other argue against truncation.
        valid = self.valid_record_mask(Framing(self._header_end))
        is_truncated = (
            self.shortfall
            and valid.size
            and valid.all()
            and not self._count_unusual(Framing(self._header_end), valid.size)
        )
        fitting = [
            fit for fit in (unblocked, *map(self._try_framing, dict.fromkeys(framings))) if fit
        ]
        return [
            fit
            for fit in fitting
            if not is_truncated or fit.rank.unlikeness or fit.rank.unlike_ending
        ]


def find_best_framing(kind: HipparcosDataType, source: Blob) -> FramingFit:
    """Return the one best way to read a file, or raise DamagedFileError."""
    searches = [
        FramingSearch(kind, source, h)
        for h in find_header_candidates(kind, source.read(0, MAX_LABEL_BYTES))
    ]
    fits = sorted(
        (fit for search in searches for fit in search.find_fits()), key=lambda fit: fit.rank
    )
    shortfall = next((search.shortfall for search in searches if search.shortfall), None)
    if shortfall and not (fits and fits[0].records > 2 * fits[0].rank.unusual_records):
        raise DamagedFileError(shortfall, remedy="Is it still being copied?")
    if not fits:
        raise DamagedFileError(
            f"no framing of label and block headers fits the {kind.tag} records between byte "
            f"{searches[0]._header_end if searches else 0} and the end, at byte {source.size}"
        )
    best = [fit for fit in fits if fit.rank == fits[0].rank]
    readings = {
        (fit.header, fit.framing.start, *fit.framing.stretches(fit.records * kind.width))
        for fit in best
    }
    if len(readings) > 1:
        raise DamagedFileError(
            f"{len(readings)} framings of label and block headers fit the {kind.tag} records from "
            f"byte {best[0].framing.start} equally well, so it is unclear which bytes are records"
        )
    return best[0]
