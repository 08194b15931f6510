"""Sorted keys in blocks, which find the sources of a run.

An entry is 64 bits: a key of 32, and then the source's place in its run. Keys are coarse or hashed,
so a lookup gives candidates, which still need their exact test. All here is part of the database
format.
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

Range = tuple[int, int]  # the first key and the last

ORDER = 14  # of the HEALPix pixels that are keys: 13 arcseconds
CELL_SHIFT = 2 * (healpix.ORDER - ORDER)
LAST = (1 << 32) - 1
_BITS = 32
_PRIME = 4_294_967_291  # the last below 2**32
_BLOCK = 240  # entries, which stay below the size that PostgreSQL would compress
_WIDTHS = tuple(16**n for n in range(9))  # the classes of a block's width
_TICKS = 21600  # in a day
_FIRST_MJD = -5000
_FEW_RANGES = 1000  # beyond which reading every block is quicker than looking each up
_BLOCKS_AT_ONCE = 2000
_BLOCKS = schema.key_blocks.c
_READ = sa.select(*_BLOCKS["first_id", "slack", "entries"])
_ONE = _READ.where(_BLOCKS.id == sa.bindparam("block_id"))


class Family(IntEnum):
    TIME = 0
    NAME = 1
    PLACE = 2
    NIGHT = 3


class Block(NamedTuple):
    slot: int
    high: int
    slack: int
    entries: bytes


def of_names(name_keys: Iterable[str]) -> Iterator[int]:
    encoded = map(str.encode, name_keys)
    return (int(key) % _PRIME if key.isdigit() else zlib.crc32(key) for key in encoded)


def of_numbers(numbers: np.ndarray) -> np.ndarray:
    """As `of_names`, for names that are whole numbers above zero."""
    return numbers.astype("u8") % _PRIME


def of_time(mjd: float) -> int:
    return min(max(int((mjd - _FIRST_MJD) * _TICKS), 0), LAST)


def of_times(mjd: np.ndarray) -> np.ndarray:
    return ((mjd - _FIRST_MJD) * _TICKS).clip(0, LAST).astype("i8")


def _slot(family: Family, width_class: int, key: int) -> int:
    return ((family * len(_WIDTHS) + width_class) << _BITS) + key


def entries(keys: np.ndarray, places: np.ndarray) -> np.ndarray:
    return keys.astype("u8") << _BITS | places.astype("u8")


def blocks(family: Family, held: np.ndarray, lengths: np.ndarray | None) -> Iterator[Block]:
    """Sorts the entries. `lengths` says how far each source reaches past its key."""
    import numpy as np

    held.sort()
    starts = np.arange(0, len(held), _BLOCK)
    lows, highs = (held[at] >> _BITS for at in (starts, np.append(starts[1:], len(held)) - 1))
    slacks = 0 * starts if lengths is None else np.maximum.reduceat(lengths[held & LAST], starts)
    columns = (values.tolist() for values in (starts, lows, highs, slacks))
    for start, low, high, slack in zip(*columns, strict=True):
        high = min(high + slack, LAST)
        slot = _slot(family, bisect_left(_WIDTHS, high - low), low)
        yield Block(slot, high, slack, held[start : start + _BLOCK].astype("<u8").tobytes())


def _unpacked(block: sa.Row | None) -> array[int]:
    raw = block and block.entries
    if not (raw and isinstance(raw, bytes) and len(raw) % 8 == 0):
        raise IntegrityError("the index is damaged. `archive reindex` rebuilds it")
    held = array("Q", raw)
    if sys.byteorder == "big":
        held.byteswap()
    return held


@cache
def _overlapping(postgres: bool) -> sa.Select:
    asked, (first_slot, last_slot, low) = set_parameters.tuples(postgres, "ranges", 3)
    overlaps = _BLOCKS.slot.between(first_slot, last_slot) & (_BLOCKS.high >= low)
    return sa.select(_BLOCKS.id).select_from(asked.join(schema.key_blocks, overlaps))


@cache
def _by_ids(postgres: bool) -> sa.Select:
    return _READ.where(set_parameters.holds(postgres, "ids", _BLOCKS.id))


def _blocks_over(session: Session, family: Family, ranges: Sequence[Range]) -> Iterator[sa.Row]:
    """Each class of width is searched only as far back as it can reach."""
    slots = [
        (_slot(family, n, max(low - width, 0)), _slot(family, n, high), low)
        for low, high in ranges
        for n, width in enumerate(_WIDTHS)
    ]
    ids = sorted(set(session.column(_overlapping(session.postgres), ranges=json.dumps(slots))))
    for start in range(0, len(ids), _BLOCKS_AT_ONCE):
        some = set_parameters.value(session.postgres, ids[start : start + _BLOCKS_AT_ONCE])
        yield from session.all(_by_ids(session.postgres), ids=some)


def _merged(ranges: Iterable[Range], gap: int = 0) -> list[Range]:
    found: list[Range] = []
    for low, high in sorted(ranges):
        if found and low <= found[-1][1] + 1 + gap:
            found[-1] = found[-1][0], max(high, found[-1][1])
        else:
            found.append((low, high))
    return found


def find(session: Session, family: Family, ranges: Iterable[Range], most: int) -> list[int] | None:
    """The ids of the sources that may reach into some ranges; None if there are too many."""
    ranges, found = _merged(ranges), list[int]()
    highs = [high for _, high in ranges]
    # Ranges that lie close together mostly lie in the same blocks.
    coarse = _merged(ranges, gap=sum(high - low for low, high in ranges))
    for block in _blocks_over(session, family, coarse) if ranges else ():
        held, first_id, slack = _unpacked(block), block.first_id, block.slack
        for n in range(bisect_left(highs, held[0] >> _BITS), len(ranges)):
            low, high = ranges[n]
            start = bisect_left(held, (low - slack) << _BITS)
            if start == len(held):
                break
            end = bisect_left(held, (high + 1) << _BITS, start)
            found += [first_id + (entry & LAST) for entry in held[start:end]]
        if len(found) > most:
            return None
    return found


def _of_family(family: Family) -> sa.Select:
    first, end = _slot(family, 0, 0), _slot(family, len(_WIDTHS), 0)
    return _READ.where(_BLOCKS.slot.between(first, end - 1))


def find_many(
    session: Session, family: Family, lows: np.ndarray, width: int, most: int
) -> list[int] | None:
    """As `find`, for any number of ranges of one width. `lows` are sorted and distinct."""
    import numpy as np

    if len(lows) <= _FEW_RANGES:
        return find(session, family, ((low, low + width - 1) for low in lows.tolist()), most)
    found: list[int] = []
    rows = session.stream(_of_family(family))
    while some := list(islice(rows, _BLOCKS_AT_ONCE)):
        unpacked = [np.frombuffer(_unpacked(block), "u8") for block in some]
        held = np.concatenate(unpacked)
        keys = (held >> _BITS).astype("i8")
        before = np.searchsorted(lows, keys, "right") - 1
        inside = np.flatnonzero((before >= 0) & (keys - lows[before] < width))
        ends = np.cumsum([len(one) for one in unpacked])
        first_ids = np.array([block.first_id for block in some])
        owners = first_ids[np.searchsorted(ends, inside, "right")]
        found += (owners + (held[inside] & LAST).astype("i8")).tolist()
        if len(found) > most:
            return None
    return found


def at_one_end(
    session: Session, run: sa.Row, count: int, most: int, *, latest: bool
) -> list[int] | None:
    """Ids among which are a run's first `count` in order of time, or its last.

    Its TIME blocks come first.
    """
    found, last_key, step = list[int](), None, -1 if latest else 1
    for block_id in range(run.last_id + 1, run.last_id + 1 + -(-run.timed // _BLOCK))[::step]:
        for entry in _unpacked(session.first(_ONE, block_id=block_id))[::step]:
            if len(found) >= count and entry >> _BITS != last_key:
                return found
            last_key = entry >> _BITS
            found.append(run.first_id + (entry & LAST))
        if len(found) > most:
            return None
    return found
