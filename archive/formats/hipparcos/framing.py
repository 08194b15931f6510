"""Find the records among a label and block headers whose definition (GCID-5) is not available.

Every framing that the first break in the records allows is tried, and the records must vouch
for one of them alone.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.hipparcos.structure import FOVC, DataType
from archive.model import records
from archive.model.blobs import Blob, Window

LONGEST_LABEL = 8192  # also bounds a block header
_MOST_HEADERS = 12
_MOST_RESUMES = 4
_ENDLESS = 1 << 62


class Framing(NamedTuple):
    """From `start`: `first` bytes of records, a gap, then runs and gaps of a fixed length."""

    start: int
    first: int = _ENDLESS
    first_gap: int = 0
    run: int = _ENDLESS
    gap: int = 0

    def locate(self, offset: int) -> tuple[int, int]:
        """Where a byte of the records lies in the file, and how many follow it unbroken."""
        if offset < self.first:
            return self.start + offset, self.first - offset
        block, within = divmod(offset - self.first, self.run)
        return self.start + offset + self.first_gap + block * self.gap, self.run - within

    def capacity(self, size: int) -> int:
        """Bytes of records in a file of this size."""
        after = size - self.start - self.first - self.first_gap
        if after <= 0:
            return max(0, min(self.first, size - self.start))
        blocks, rest = divmod(after, self.run + self.gap)
        return self.first + blocks * self.run + min(rest, self.run)

    def end(self, total: int) -> int:
        return self.locate(total - 1)[0] + 1 if total else self.start

    def stretches(self, total: int) -> Iterator[tuple[int, int]]:
        """The length of each run of records, and of the gap after it."""
        run, gap = self.first, self.first_gap
        while total > run:
            yield run, gap
            total, run, gap = total - run, self.run, self.gap
        yield total, 0

    def gaps(self, source: Blob, total: int) -> Iterator[bytes]:
        offset = self.start
        for run, gap in self.stretches(total):
            if gap:
                yield source.read(offset + run, gap)
            offset += run + gap


class Records(Blob):
    def __init__(self, source: Blob, framing: Framing, size: int) -> None:
        self._source, self._framing, self.size = source, framing, size

    def read(self, offset: int, count: int) -> bytes:
        end, found = min(offset + count, self.size), []
        while offset < end:
            position, unbroken = self._framing.locate(offset)
            found.append(self._source.read(position, min(unbroken, end - offset)))
            offset += min(unbroken, end - offset)
        return b"".join(found)


class Header(NamedTuple):
    offset: int
    order: str
    stated: int | None  # the number of records, where the header gives it


class Rank(NamedTuple):
    """The evidence against a framing, weightiest first."""

    miscounted: bool
    failures: int
    oddities: int
    fewness: int
    slack: int  # bytes between the file header and the records
    unlikeness: float  # of the block headers; 0 unless they are alike
    splits: bool
    unlike_ending: float


class Fit(NamedTuple):
    header: Header
    framing: Framing
    records: int
    rank: Rank


def headers(kind: DataType, head: bytes) -> list[Header]:
    """Where the file header could be: at the start, or anywhere after a label's tag."""
    found, tag = [], head.find(kind.tag.encode(), 0, 512)
    for order in "<>":
        for match in re.finditer(re.escape(struct.pack(f"{order}i", len(kind.header))), head):
            offset = match.start()
            if (offset == 0 or 0 <= tag < offset) and offset + kind.header_size <= len(head):
                words = list(struct.unpack_from(f"{order}{len(kind.header)}i", head, offset))
                if kind.is_header(words):
                    found.append(Header(offset, order, words[5] if kind is FOVC else None))
    return sorted(found, key=lambda header: header.offset)[:_MOST_HEADERS]


class Search:
    """The framings of a file, given one place for its header."""

    def __init__(self, kind: DataType, source: Blob, header: Header) -> None:
        self._kind, self._source, self._header, self._width = kind, source, header, kind.width
        self._after = header.offset + kind.header_size
        self.shortfall: str | None = None  # why a sound framing did not fit the file's size

        # A block header as long as a record may pass for one. The first shows what they look like.
        self._lookalike = None
        if header.offset >= kind.width + 4:
            before = records.as_rows(
                source.read(header.offset - kind.width, kind.width), kind.width
            )
            self._lookalike = before if kind.vouch(before, header.order)[0] else None

    def _vouch(self, rows: np.ndarray) -> np.ndarray:
        good = self._kind.vouch(rows, self._header.order)
        return (
            good
            if self._lookalike is None
            else good & ((rows == self._lookalike).mean(axis=1) < 0.85)
        )

    def _tested(
        self, test: Callable[[np.ndarray], np.ndarray], framing: Framing, most: int
    ) -> np.ndarray:
        count = min(most, framing.capacity(self._source.size) // self._width)
        blob, step = Records(self._source, framing, count * self._width), 8192 * self._width
        batches = (
            records.as_rows(blob.read(at, step), self._width) for at in range(0, blob.size, step)
        )
        return np.concatenate([np.empty(0, bool), *map(test, batches)])

    def vouched(self, framing: Framing, most: int = _ENDLESS) -> np.ndarray:
        return self._tested(self._vouch, framing, most)

    def _oddities(self, framing: Framing, count: int) -> int:
        return int(
            self._tested(
                lambda rows: self._kind.odd(rows, self._header.order), framing, count
            ).sum()
        )

    def _resumes(self, offset: int) -> list[int]:
        """The next offsets at which a record could start, the likeliest first."""
        raw = np.frombuffer(self._source.read(offset, LONGEST_LABEL + self._width), np.uint8)
        if len(raw) < self._width:
            return []
        windows = np.lib.stride_tricks.sliding_window_view(raw, self._width).copy()
        good = np.r_[self._vouch(windows), np.ones(self._width, bool)]
        found = np.flatnonzero(good[: -self._width])
        doubt = 2 * self._kind.odd(windows[found], self._header.order) + ~good[found + self._width]
        likely = found[np.argsort(doubt, kind="stable")]
        return [offset + int(n) for n in dict.fromkeys([*likely[:_MOST_RESUMES], *found[:2]])]

    def _blocked(self, start: int) -> Iterator[Framing]:
        width, lead = self._width, start - self._header.offset
        good = self.vouched(Framing(start))
        odd = self._tested(
            lambda rows: self._kind.odd(rows, self._header.order), Framing(start), len(good)
        )
        unbroken, usual = (int(np.r_[passed, False].argmin()) for passed in (good, good & ~odd))
        # A block header can pass for the start of a record, so the break may be one earlier.
        for k in sorted({unbroken, unbroken - 1, usual} - {-1}):
            first = k * width
            for resume in [*self._resumes(start + first + 1), self._source.size]:
                gap = resume - start - first
                if 4 <= gap <= LONGEST_LABEL and resume < self._source.size:
                    for more in (0, width):
                        yield Framing(start, first, gap, first + more, gap)  # by count
                        yield Framing(start, first, gap, first + more, gap + lead - more)  # padded
                    yield Framing(start, first, gap, first + lead, gap)
                if 4 <= gap - width <= self._header.offset:  # by bytes, through a record
                    for split in range(first + 2, first + width, 2):
                        yield Framing(start, split, gap - width, split + lead, gap - width)

    def _likeness(self, framing: Framing, total: int, most: int = LONGEST_LABEL) -> float:
        """How much the block headers resemble the bytes before the file header."""
        size = min(framing.first_gap, framing.gap, self._header.offset, most)
        before = self._source.read(self._header.offset - size, size)
        gaps = [gap[-size:] for gap in islice(framing.gaps(self._source, total), 20)]
        same = sum(a == b for gap in gaps for a, b in zip(gap, before, strict=True))
        return same / (size * len(gaps)) if gaps else 0

    def _is_filler(self, offset: int) -> bool:
        rest = Window(self._source, offset, self._source.size - offset)
        return not any(piece.strip(b"\0 ") for piece in rest.pieces())

    def _count(self, framing: Framing, good: np.ndarray) -> int | None:
        """How many records there are, or None if the file ends too soon."""
        width, stated, size = self._width, self._header.stated, self._source.size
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

    def _fit(self, framing: Framing) -> Fit | None:
        blocked = framing.first_gap > 0
        if blocked:
            if min(framing.first, framing.run, framing.gap) <= 0:
                return None
            opening = self.vouched(framing, (framing.first + 2 * framing.run) // self._width + 2)
            if not opening[: np.flatnonzero(opening).max(initial=0)].all():
                return None
        good, known = self.vouched(framing), self.shortfall
        count = self._count(framing, good)
        failures = int(np.count_nonzero(~good[:count]))
        exact = count is not None and framing.end(count * self._width) == self._source.size
        allowed = len(good) // 20 if blocked else len(good) // 2
        if exact and not blocked and self._header.offset == 0 and count == self._header.stated:
            allowed = len(good)
        if failures > allowed or (blocked and count is None and failures):
            self.shortfall = known
            return None
        if count is None or (blocked and count * self._width <= framing.first):
            return None
        likeness = self._likeness(framing, count * self._width) if blocked else 0
        if (
            blocked
            and framing.first_gap % self._width == 0
            and self._header.stated is None
            and likeness < 0.5
        ):
            return None  # more likely an odd record than a block header
        ending = self._likeness(framing, count * self._width, 8) if blocked else 0
        splits = blocked and bool(framing.first % self._width or framing.run % self._width)
        rank = Rank(
            self._header.stated not in (None, count), failures, self._oddities(framing, count),
            -count, framing.start - self._after,
            -likeness if likeness >= 0.7 else 0, splits, -ending if ending >= 0.7 else 0,
        )  # fmt: skip
        return Fit(self._header, framing, count, rank)

    def fits(self) -> list[Fit]:
        plain = self._fit(Framing(self._after))
        if (
            plain
            and not any(plain.rank[:3])
            and self._is_filler(plain.framing.end(plain.records * self._width))
        ):
            return [plain]
        starts = [self._after, self._header.offset + self._width]  # the header may be padded
        framings = [
            Framing(start)
            for start in starts[1:]
            if start <= self._source.size and not self.vouched(Framing(self._after), 1).any()
        ]
        if self._header.offset:
            if not self.vouched(Framing(self._after), 1).any():
                starts = self._resumes(self._after)[:2]
                framings = [Framing(start) for start in starts]
            framings += [
                framing
                for start in starts[: 1 + bool(framings)]
                for framing in self._blocked(start)
            ]
        # Where all records are sound up to a cut one, only a real likeness argues for blocks.
        whole = self.vouched(Framing(self._after))
        cut = (
            self.shortfall
            and whole.size
            and whole.all()
            and not self._oddities(Framing(self._after), whole.size)
        )
        found = [fit for fit in (plain, *map(self._fit, dict.fromkeys(framings))) if fit]
        return [fit for fit in found if not cut or fit.rank.unlikeness or fit.rank.unlike_ending]


def find(kind: DataType, source: Blob) -> Fit:
    searches = [Search(kind, source, h) for h in headers(kind, source.read(0, LONGEST_LABEL))]
    fits = sorted((fit for search in searches for fit in search.fits()), key=lambda fit: fit.rank)
    shortfall = next((search.shortfall for search in searches if search.shortfall), None)
    if shortfall and not (fits and fits[0].records > 2 * fits[0].rank.oddities):
        raise DamagedFileError(f"{shortfall}. Is it still being copied?")
    if not fits:
        raise DamagedFileError(
            f"no framing of label and block headers fits the {kind.tag} records between byte "
            f"{searches[0]._after if searches else 0} and the end, at byte {source.size}"
        )
    best = [fit for fit in fits if fit.rank == fits[0].rank]
    readings = {
        (fit.header, fit.framing.start, *fit.framing.stretches(fit.records * kind.width))
        for fit in best
    }
    if len(readings) > 1:
        raise DamagedFileError(
            f"{len(readings)} framings of label and block headers fit the {kind.tag} records from "
            f"byte {best[0].framing.start}, so they cannot be told from the block headers"
        )
    return best[0]
