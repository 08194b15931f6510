"""The index of observations.

A duration and a footprint's size each fall in a class. A search asks each class only as far
back, or as far out, as that class can reach, so a few huge observations slow down no search.

Those of a large table are kept apart, as runs (`packing.py`).
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, groupby, islice
from typing import TYPE_CHECKING, NamedTuple

import sqlalchemy as sa

from archive.model import frame_types
from archive.model.observations import Loose, Observation, Sources
from archive.sky import footprints, healpix, names
from archive.store import schema
from archive.store.db import bulk
from archive.store.db.session import Session

if TYPE_CHECKING:
    from archive.store.index.runs import Comparer, Writer

Found = Iterable[Observation | Sources]

# Part of the database format: the upper bound of each class.
SPAN_DAYS = (*(8.0**n / 1024 for n in range(9)), 1e7)
REACH_DEGREES = (0.0, 1 / 16, 1 / 4, 1.0, 4.0, 16.0, 180.0)
OF_SUMMARIES = 8  # is added to their class of reach, so that no search looks there

COLUMNS = (
    "part", "row", "object", "name_key", "ra", "dec", "reach", "pixel", "footprint", "mjd_start",
    "mjd_end", "span", "night", "longitude", "exposure", "band", "instrument", "wavelength_min",
    "wavelength_max", "resolving_power", "loose", "type", "product", "setup", "facility",
    "level", "dataset", "is_summary", "region", "diameter",
)  # fmt: skip
_BATCH = 10_000
LARGE = 20_000  # rows, from which a table's observations are packed into runs

_OF_CONTENT = schema.observations.c.content_id == sa.bindparam("content_id")
OTHER_NAMES = schema.other_names.select().where(
    schema.other_names.c.observation_id == schema.observations.c.id, _OF_CONTENT
)
_DELETE = schema.observations.delete().where(_OF_CONTENT)
_DELETE_OUTDATED = schema.outdated.delete().filter_by(content_id=sa.bindparam("content_id"))
_DELETE_NAMES = schema.other_names.delete().where(
    schema.other_names.c.observation_id.in_(sa.select(schema.observations.c.id).where(_OF_CONTENT))
)


class OtherName(NamedTuple):
    name: str
    inferred: bool | None  # None for False, which takes no room


_NO_OTHERS: dict[str, OtherName] = {}


class Entry(NamedTuple):
    values: tuple[object, ...]  # of COLUMNS
    other_names: dict[str, OtherName]  # by key


def _other_names(one: Observation, shown_key: str | None) -> dict[str, OtherName]:
    """A name that is stated outranks the same name inferred."""
    others = {names.key(name): OtherName(name, True) for name in one.inferred}
    others |= {names.key(name): OtherName(name, None) for name in one.names[1:]}
    return {key: other for key, other in others.items() if key != shown_key}


def _entry(one: Observation, pixel: int | None) -> Entry:
    key = reach = footprint = span = region = diameter = None
    name, end, loose = (one.names or one.inferred or (None,))[0], one.mjd_end, one.loose
    if name is not None:
        key, loose = names.key(name), loose if one.names else loose | Loose.NAME
    if one.ra is not None and one.dec is not None:
        reach = 0
        if one.footprint:
            reach = bisect_left(REACH_DEGREES, footprints.reach(one.ra, one.dec, one.footprint))
            footprint = footprints.pack(one.footprint)
        reach += OF_SUMMARIES * one.is_summary
    if footprint and one.dataset is not None:
        region, diameter = footprints.outline(footprint)
    if (start := one.mjd_start) is not None:
        end = start if end is None or end < start else end
        span = min(bisect_left(SPAN_DAYS, end - start), len(SPAN_DAYS) - 1)
    values = (
        one.part, one.row, name, key, one.ra, one.dec, reach, pixel, footprint, start, end, span,
        one.night, one.longitude, one.exposure, one.band, one.instrument, one.wavelength_min,
        one.wavelength_max, one.resolving_power, int(loose) or None, one.type, one.product,
        one.setup and frame_types.packed(one.setup), one.facility, one.level, one.dataset,
        one.is_summary or None, region, diameter,
    )  # fmt: skip
    return Entry(values, _other_names(one, key) if one.names[1:] or one.inferred else _NO_OTHERS)


def entries(found: Sequence[Observation]) -> list[Entry]:
    placed = [o for o in found if o.ra is not None]
    pixels = iter(
        healpix.pixels([o.ra for o in placed], [o.dec for o in placed]).tolist() if placed else ()
    )
    return [_entry(one, None if one.ra is None else next(pixels)) for one in found]


def _is_large(item: Observation | Sources) -> bool:
    return isinstance(item, Sources) and item.total >= LARGE


def _singly(found: Found) -> Iterator[Observation]:
    return chain.from_iterable(
        item.one_by_one() if isinstance(item, Sources) else (item,) for item in found
    )


def if_few(found: Found) -> list[Observation] | None:
    """All of them, unless they are too many to hold."""
    held: list[Observation] = []
    for item in found:
        if _is_large(item) or len(held) > LARGE:
            return None
        held += _singly([item])
    return held


def _pack(large: Found, runs: Writer | Comparer) -> None:
    from archive.store.index.run_builder import Run

    run = None
    for sources in large:
        assert isinstance(sources, Sources)
        if run and not run.takes(sources):
            runs.end(run)
            run = None
        run = run or Run(sources.shared)
        runs.add(run.add(sources))
    if run:
        runs.end(run)


def in_batches(found: Found, runs: Writer | Comparer) -> Iterator[list[Entry]]:
    """Those of large tables go to `runs` instead."""
    for large, some in groupby(found, _is_large):
        if large:
            _pack(some, runs)
            continue
        remaining = _singly(some)
        while batch := list(islice(remaining, _BATCH)):
            yield entries(batch)


def write(session: Session, contents: Sequence[int], batch: Sequence[Entry]) -> None:
    """Insert entries, each under the content at the same place in `contents`."""
    first = session.allocate("observation", len(batch))
    rows = [(first + n, contents[n], *entry.values) for n, entry in enumerate(batch)]
    bulk.insert(session, schema.observations.name, ("id", "content_id", *COLUMNS), rows)
    others = [
        (observation_id, key, *other)
        for observation_id, entry in enumerate(batch, first)
        for key, other in entry.other_names.items()
    ]
    columns = "observation_id", "name_key", *OtherName._fields
    bulk.insert(session, schema.other_names.name, columns, others)


def write_all(session: Session, content_id: int, found: Found) -> None:
    from archive.store.index import runs

    for batch in in_batches(found, runs.Writer(session, content_id)):
        write(session, [content_id] * len(batch), batch)


def delete(session: Session, content_id: int) -> None:
    from archive.store.index import runs

    runs.delete(session, content_id)
    session.execute(_DELETE_OUTDATED, content_id=content_id)
    session.execute(_DELETE_NAMES, content_id=content_id)
    session.execute(_DELETE, content_id=content_id)
