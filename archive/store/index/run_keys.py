"""This module builds and searches the blocks of sorted keys that find the sources of a run.

An entry has 64 bits: a key of 32 bits, and then the source's position in its run. Keys are coarse
or hashed, so a lookup gives candidates, which still need their exact test. Everything here is part
of the database format.
"""

from __future__ import annotations

import json
import sys
import zlib
from array import array
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from enum import IntEnum
from functools import cache
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.sky import healpix
from archive.store import schema
from archive.store.db import set_parameters
from archive.store.db.session import Session

if TYPE_CHECKING:
    import numpy as np

KeyRange = tuple[int, int]  # A range includes both its first key and its last.

# Positions are keyed by HEALPix pixels of this order, which are 13 arcseconds wide.
CELL_ORDER = 14
CELL_SHIFT = 2 * (healpix.FINEST_ORDER - CELL_ORDER)
MAX_KEY = (1 << 32) - 1
_KEY_BITS = 32
_PRIME = 4_294_967_291  # This is the largest prime below 2**32.
# A block of this many entries stays below the size that PostgreSQL would compress.
_ENTRIES_PER_BLOCK = 240
# Blocks are classed by the width of their key range. These are the upper bounds.
_WIDTH_CLASSES = tuple(16**n for n in range(9))
_TICKS_PER_DAY = 21600
_FIRST_MJD = -5000
# For more ranges than this, reading every block is quicker than looking each range up.
_MAX_RANGE_LOOKUPS = 1000
_BLOCKS_AT_ONCE = 2000
_BLOCKS = schema.key_blocks.c
_SELECT_BLOCKS = sa.select(*_BLOCKS["first_id", "slack", "entries"])
_SELECT_BLOCK = _SELECT_BLOCKS.where(_BLOCKS.id == sa.bindparam("block_id"))


class KeyFamily(IntEnum):
    """A family says what a key was made from."""

    TIME = 0
    NAME = 1
    PLACE = 2
    NIGHT = 3


class KeyBlock(NamedTuple):
    """This is a row of `schema.key_blocks`, without its ids."""

    slot: int
    high: int
    slack: int
    entries: bytes


def hash_names(name_keys: Iterable[str]) -> Iterator[int]:
    """Yield the 32-bit key of each name key."""
    encoded = map(str.encode, name_keys)
    return (int(key) % _PRIME if key.isdigit() else zlib.crc32(key) for key in encoded)


def hash_numbers(numbers: np.ndarray) -> np.ndarray:
    """Return the keys that `hash_names` gives to names that are positive integers."""
    return numbers.astype("u8") % _PRIME


def time_to_key(mjd: float) -> int:
    return min(max(int((mjd - _FIRST_MJD) * _TICKS_PER_DAY), 0), MAX_KEY)


def times_to_keys(mjd: np.ndarray) -> np.ndarray:
    return ((mjd - _FIRST_MJD) * _TICKS_PER_DAY).clip(0, MAX_KEY).astype("i8")


def _block_slot(family: KeyFamily, width_class: int, key: int) -> int:
    """Return the number by which blocks are indexed: by family, then width class, then key."""
    return ((family * len(_WIDTH_CLASSES) + width_class) << _KEY_BITS) + key


def pack_entries(keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the 64-bit entries for these keys and the positions of their sources."""
    return keys.astype("u8") << _KEY_BITS | places.astype("u8")


def make_key_blocks(
    family: KeyFamily, packed: np.ndarray, lengths: np.ndarray | None
) -> Iterator[KeyBlock]:
    """Sort the entries in place, and yield them as blocks.

    `lengths` says how far each source reaches past its key, as an exposure does past its start.
    """
    import numpy as np

    packed.sort()
    starts = np.arange(0, len(packed), _ENTRIES_PER_BLOCK)
    lows, highs = (
        packed[at] >> _KEY_BITS for at in (starts, np.append(starts[1:], len(packed)) - 1)
    )
    slacks = (
        0 * starts if lengths is None else np.maximum.reduceat(lengths[packed & MAX_KEY], starts)
    )
    columns = (values.tolist() for values in (starts, lows, highs, slacks))
    for start, low, high, slack in zip(*columns, strict=True):
        high = min(high + slack, MAX_KEY)
        slot = _block_slot(family, bisect_left(_WIDTH_CLASSES, high - low), low)
        yield KeyBlock(
            slot, high, slack, packed[start : start + _ENTRIES_PER_BLOCK].astype("<u8").tobytes()
        )


def _unpack_entries(block: sa.Row | None) -> array[int]:
    raw = block and block.entries
    if not (raw and isinstance(raw, bytes) and len(raw) % 8 == 0):
        raise IntegrityError("the index is damaged", remedy="`archive reindex` rebuilds it")
    packed = array("Q", raw)
    if sys.byteorder == "big":
        packed.byteswap()
    return packed


@cache
def _select_overlapping_ids(postgres: bool) -> sa.Select:
    asked, (first_slot, last_slot, low) = set_parameters.integer_tuple_table(postgres, "ranges", 3)
    overlaps = _BLOCKS.slot.between(first_slot, last_slot) & (_BLOCKS.high >= low)
    return sa.select(_BLOCKS.id).select_from(asked.join(schema.key_blocks, overlaps))


@cache
def _select_blocks_by_id(postgres: bool) -> sa.Select:
    return _SELECT_BLOCKS.where(set_parameters.is_in_set(postgres, "ids", _BLOCKS.id))


def _read_overlapping_blocks(
    session: Session, family: KeyFamily, ranges: Sequence[KeyRange]
) -> Iterator[sa.Row]:
    """Yield the blocks that may overlap these ranges.

    Each width class is searched only as far back as a block of that width can reach.
    """
    slots = [
        (_block_slot(family, n, max(low - width, 0)), _block_slot(family, n, high), low)
        for low, high in ranges
        for n, width in enumerate(_WIDTH_CLASSES)
    ]
    ids = sorted(
        set(session.column(_select_overlapping_ids(session.postgres), ranges=json.dumps(slots)))
    )
    for start in range(0, len(ids), _BLOCKS_AT_ONCE):
        id_set = set_parameters.encode_integer_set(
            session.postgres, ids[start : start + _BLOCKS_AT_ONCE]
        )
        yield from session.all(_select_blocks_by_id(session.postgres), ids=id_set)


def _merge_ranges(ranges: Iterable[KeyRange], gap: int = 0) -> list[KeyRange]:
    """Return sorted ranges, joining those that overlap or have at most `gap` keys between them."""
    merged: list[KeyRange] = []
    for low, high in sorted(ranges):
        if merged and low <= merged[-1][1] + 1 + gap:
            merged[-1] = merged[-1][0], max(high, merged[-1][1])
        else:
            merged.append((low, high))
    return merged


def find_sources(
    session: Session, family: KeyFamily, ranges: Iterable[KeyRange], most: int
) -> list[int] | None:
    """Return the ids of the sources that may reach into these ranges.

    The result is None if there are more than `most`.
    """
    ranges, ids = _merge_ranges(ranges), list[int]()
    highs = [high for _, high in ranges]
    # Ranges that lie close together mostly lie in the same blocks.
    coarse = _merge_ranges(ranges, gap=sum(high - low for low, high in ranges))
    for block in _read_overlapping_blocks(session, family, coarse) if ranges else ():
        packed, first_id, slack = _unpack_entries(block), block.first_id, block.slack
        for n in range(bisect_left(highs, packed[0] >> _KEY_BITS), len(ranges)):
            low, high = ranges[n]
            start = bisect_left(packed, (low - slack) << _KEY_BITS)
            if start == len(packed):
                break
            end = bisect_left(packed, (high + 1) << _KEY_BITS, start)
            ids += [first_id + (entry & MAX_KEY) for entry in packed[start:end]]
        if len(ids) > most:
            return None
    return ids


def _select_family_blocks(family: KeyFamily) -> sa.Select:
    first, end = _block_slot(family, 0, 0), _block_slot(family, len(_WIDTH_CLASSES), 0)
    return _SELECT_BLOCKS.where(_BLOCKS.slot.between(first, end - 1))


def find_sources_in_many_ranges(
    session: Session, family: KeyFamily, lows: np.ndarray, width: int | np.ndarray, most: int
) -> list[int] | None:
    """Return what `find_sources` does, for any number of ranges that do not overlap.

    `lows` holds the first key of each range, sorted. `width` is that of all ranges, or of each.
    """
    import numpy as np

    highs = lows + width - 1
    if len(lows) <= _MAX_RANGE_LOOKUPS:
        return find_sources(session, family, zip(lows.tolist(), highs.tolist(), strict=True), most)
    ids: list[int] = []
    rows = session.stream(_select_family_blocks(family))
    while batch := list(islice(rows, _BLOCKS_AT_ONCE)):
        unpacked = [np.frombuffer(_unpack_entries(block), "u8") for block in batch]
        packed = np.concatenate(unpacked)
        keys = (packed >> _KEY_BITS).astype("i8")
        lengths = [len(block_entries) for block_entries in unpacked]
        reaches = keys + np.repeat([block.slack for block in batch], lengths)
        before = np.searchsorted(lows, reaches, "right") - 1
        inside = np.flatnonzero((before >= 0) & (keys <= highs[before]))
        ends = np.cumsum(lengths)
        first_ids = np.array([block.first_id for block in batch])
        run_ids = first_ids[np.searchsorted(ends, inside, "right")]
        ids += (run_ids + (packed[inside] & MAX_KEY).astype("i8")).tolist()
        if len(ids) > most:
            return None
    return ids


def find_runs_with_durations(session: Session) -> Sequence[int]:
    """Return the first id of each run whose sources have own times, and may be more than instants.

    This relies on the TIME blocks being the first blocks of a run.
    """
    run = schema.runs.c
    last_block = run.last_id + (run.timed + (_ENTRIES_PER_BLOCK - 1)) // _ENTRIES_PER_BLOCK
    has_slack = sa.exists().where(
        _BLOCKS.id.between(run.last_id + 1, last_block), _BLOCKS.slack > 0
    )
    lasts = run.mjd_end.is_not(None) | has_slack
    return session.column(sa.select(run.first_id).where(run.timed > 0, lasts))


def find_earliest_or_latest(
    session: Session, run: sa.Row, count: int, most: int, *, latest: bool
) -> list[int] | None:
    """Return ids that include a run's earliest `count` sources, or its latest.

    The result is None if that takes more than about `most` ids. This relies on the TIME blocks
    being the first blocks of a run.
    """
    ids: list[int] = []
    last_key, step = None, -1 if latest else 1
    time_blocks = -(-run.timed // _ENTRIES_PER_BLOCK)
    for block_id in range(run.last_id + 1, run.last_id + 1 + time_blocks)[::step]:
        for entry in _unpack_entries(session.first(_SELECT_BLOCK, block_id=block_id))[::step]:
            if len(ids) >= count and entry >> _KEY_BITS != last_key:
                return ids
            last_key = entry >> _KEY_BITS
            ids.append(run.first_id + (entry & MAX_KEY))
        if len(ids) > most:
            return None
    return ids
