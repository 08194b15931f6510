"""This module turns filters into lookups and tests on the sources of large tables.

A source is the observation of one row, and a run is a batch of sources with its own sorted keys.
The keys of one filter give candidates, by id. Where they would be too many, whole runs are read
instead. Either way, every filter is then tested in SQL.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from typing import NamedTuple

import sqlalchemy as sa

from archive.model.filters import Cone, Filters
from archive.query.filters import table_cells
from archive.query.filters.file_conditions import on_files
from archive.query.filters.header_conditions import Test, Values
from archive.query.filters.lookups import (
    FILE_IN_PIXEL,
    LAST_LETTER,
    PLACED_IN_PIXEL,
    aliased,
    alike,
)
from archive.query.filters.to_sql import FOREVER, on_any_index, with_ids
from archive.sky import healpix, names, times
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import run_keys, selects
from archive.store.index.run_keys import Family
from archive.store.index.selects import Index
from archive.store.names import aliases
from archive.store.schema import aliases as alias_table
from archive.store.schema import files, runs, source_names, sources

MOST_IDS = 500_000  # At most this many ids are held in memory at a time.
_ANY_RUN = sa.select(runs.c.first_id).limit(1)
_RUNS = sa.select(*runs.c["first_id", "last_id", "timed", "content_id", "part"])
_RUN_IDS = sa.select(runs.c.first_id)
_TIMED_AS_ONE = _RUN_IDS.where(
    runs.c.mjd_start <= sa.bindparam("high"), runs.c.mjd_end >= sa.bindparam("low")
)
_OF_FILES_IN_PIXEL = _RUN_IDS.where(
    runs.c.content_id.in_(sa.select(files.c.content_id).where(FILE_IN_PIXEL))
)


class Candidates(NamedTuple):
    """Candidates are single sources, and whole runs by their first ids, or all runs for None."""

    ids: Sequence[int] = ()
    whole: Sequence[int] | None = ()


_ALL = Candidates(whole=None)


def exist(session: Session) -> bool:
    if "runs" not in session.cache:
        session.cache["runs"] = bool(session.all(_ANY_RUN))
    return session.cache["runs"]


def _found(session: Session, family: Family, ranges: Iterable[run_keys.Range]) -> Candidates:
    ids = run_keys.find(session, family, ranges, MOST_IDS)
    return _ALL if ids is None else Candidates(ids)


def _either(first: Candidates, second: Candidates) -> Candidates:
    if first.whole is None or second.whole is None:
        return _ALL
    return Candidates([*first.ids, *second.ids], [*first.whole, *second.whole])


# Names


def _is_asked(postgres: bool, patterns: Sequence[str], column: sa.ColumnElement) -> Test:
    """Return the test that a name key is among `source_keys`, or matches a pattern."""
    return sa.or_(set_parameters.holds(postgres, "source_keys", column), *alike(column, patterns))


def _asked_names(session: Session, typed: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the keys of the names and of their aliases, and the names that are patterns."""
    patterns = list(filter(names.is_pattern, typed))
    exact = (name for name in typed if not names.is_pattern(name))
    found = [key for name in exact for key in names.query_keys(name)]
    if aliases.exist(session):
        others = aliased(partial(_is_asked, session.postgres, patterns))
        found += session.column(others, source_keys=set_parameters.texts(session.postgres, found))
    return found, patterns


def _with_keys(session: Session, name_keys: Sequence[str]) -> Candidates:
    return _found(session, Family.NAME, ((key, key) for key in run_keys.of_names(name_keys)))


def _by_names(session: Session, name_keys: Sequence[str], patterns: Sequence[str]) -> Candidates:
    """Find sources by name.

    Hashes have no order, so a pattern takes each run that may hold its prefix.
    """
    found = _with_keys(session, name_keys)
    for prefix, _ in map(names.pattern, patterns):
        may_hold = _RUN_IDS.where(
            runs.c.greatest_key >= prefix, runs.c.least_key < prefix + LAST_LETTER
        )
        found = _either(found, Candidates(whole=session.column(may_hold)))
    return found


def _bears(postgres: bool, patterns: Sequence[str]) -> Test:
    asked = partial(_is_asked, postgres, patterns)
    other = sa.exists().where(source_names.c.source_id == sources.c.id)
    return asked(selects.PACKED.c.name_key) | other.where(asked(source_names.c.name_key))


@cache
def _bears_exactly(postgres: bool) -> Test:
    return _bears(postgres, ())


# Places


def _cells(pixels: tuple[int, int]) -> run_keys.Range:
    return pixels[0] >> run_keys.CELL_SHIFT, pixels[1] >> run_keys.CELL_SHIFT


def in_cone(session: Session, cone: Cone) -> Candidates:
    found = _found(session, Family.PLACE, map(_cells, healpix.cover(*cone, finer=3)))
    if not aliases.exist(session):
        return found
    placed = sa.or_(*(alias_table.c.pixel.between(*pixels) for pixels in healpix.cover(*cone)))
    there = session.column(sa.select(alias_table.c.name_key).where(placed))
    return _either(found, _with_keys(session, there))


def _near_in_declination(cone: Cone) -> Test:
    """Test the declination. A source without a position passes, as an alias may give it one."""
    reach = cone.radius + 1e-9
    return sa.func.coalesce(sources.c.dec, cone.dec).between(cone.dec - reach, cone.dec + reach)


def _in_fine_pixel(session: Session, first: int, last: int) -> Test:
    """Return the test for a pixel that is smaller than the stored cells."""
    ids = run_keys.find(session, Family.PLACE, [_cells((first, last))], most=run_keys.LAST) or []
    placed = sa.select(*sources.c["id", "ra", "dec"])
    rows = session.all(
        placed.where(set_parameters.holds(session.postgres, "ids", sources.c.id)),
        ids=set_parameters.value(session.postgres, ids),
    )
    pixels = healpix.pixels([row.ra for row in rows], [row.dec for row in rows]).tolist()
    inside = [row.id for row, pixel in zip(rows, pixels, strict=True) if first <= pixel <= last]
    return (sources.c.id + 0).in_(sa.bindparam(None, inside, sa.BigInteger, literal_execute=True))


def _in_pixel(session: Session, pixel: tuple[int, int]) -> Test:
    first, last = healpix.pixel_range(*pixel)
    if healpix.shift(pixel[0]) < run_keys.CELL_SHIFT:
        own = _in_fine_pixel(session, first, last)
    else:
        own = sources.c.cell.between(*_cells((first, last)))
    if aliases.exist(session):
        names_there = PLACED_IN_PIXEL
        other = sa.exists().where(source_names.c.source_id == sources.c.id)
        named = selects.PACKED.c.name_key.in_(names_there)
        own |= sources.c.cell.is_(None) & (
            named | other.where(source_names.c.name_key.in_(names_there))
        )
    return own | (FILE_IN_PIXEL & selects.IS_CURRENT)


def _by_pixel(session: Session, pixel: tuple[int, int]) -> Candidates:
    first, last = healpix.pixel_range(*pixel)
    whole = session.column(_OF_FILES_IN_PIXEL, first_pixel=first, last_pixel=last)
    found = _either(_found(session, Family.PLACE, [_cells((first, last))]), Candidates(whole=whole))
    there = session.column(PLACED_IN_PIXEL, first_pixel=first, last_pixel=last)
    return _either(found, _with_keys(session, there)) if there else found


# Times


def _during(session: Session, low: float, high: float) -> Candidates:
    found = _found(session, Family.TIME, [(run_keys.of_time(low), run_keys.of_time(high))])
    return _either(found, Candidates(whole=session.column(_TIMED_AS_ONE, low=low, high=high)))


def _by_time(session: Session, filters: Filters) -> Candidates:
    if (day := filters.night) is not None:
        number = times.night_number(day)
        named = _found(session, Family.NIGHT, [(number, number)])
        return _either(named, _during(session, day, day + 2))
    low = -FOREVER if filters.after is None else filters.after
    return _during(session, low, FOREVER if filters.before is None else filters.before)


def at_one_end(
    session: Session, run: sa.Row, count: int, room: int, *, latest: bool = False
) -> list[int] | None:
    """Return ids that include a run's first `count` sources in order of time, or its last.

    The result is None if they cannot be found within `room` ids.
    """
    if count >= room or 0 < run.timed < count:
        return None
    if run.timed:
        return run_keys.at_one_end(session, run, count, room, latest=latest)
    return list(range(run.first_id, run.last_id + 1)[:count])


def earliest(session: Session, count: int) -> Candidates:
    """Return the sources that can be among the first `count` in order of time."""
    ids, whole = list[int](), list[int]()
    for run in session.all(_RUNS):
        first = at_one_end(session, run, count, MOST_IDS - len(ids))
        ids += first or ()
        whole += [run.first_id] if first is None else ()
    return Candidates(ids, whole)


# All together


def _by_cells(session: Session, filters: Filters) -> Candidates:
    ids, whole = list[int](), list[int]()
    for run in session.all(_RUNS):
        found = table_cells.in_run(session, filters.rows, run, MOST_IDS - len(ids))
        ids += found or ()
        whole += [run.first_id] if found is None else ()
    return Candidates(ids, whole)


def _candidates(session: Session, filters: Filters) -> Candidates:
    if filters.observation_ids is not None:
        return Candidates(filters.observation_ids)
    if filters.cone:
        return in_cone(session, filters.cone)
    if filters.pixel:
        return _by_pixel(session, filters.pixel)
    if filters.on_time and (found := _by_time(session, filters)).whole is not None:
        return found
    if filters.rows and not filters.file_ids:
        return _by_cells(session, filters)
    return _ALL


@cache
def _in_whole_runs(postgres: bool) -> Test:
    return set_parameters.holds(postgres, "whole_runs", runs.c.first_id)


def branches(
    session: Session, filters: Filters, values: Values, leading: Candidates | None
) -> Iterator[tuple[Index, list[Test]]]:
    """Yield each way into the sources, with its tests.

    `leading` are the only candidates that the caller can want, if the filters have no lookup.
    """
    postgres = session.postgres
    tests = on_any_index(postgres, selects.PACKED, filters, values)
    name_keys, patterns = _asked_names(session, filters.names) if filters.names else ([], [])
    if filters.names:
        values["source_keys"] = set_parameters.texts(postgres, name_keys)
        tests.append(_bears(postgres, patterns) if patterns else _bears_exactly(postgres))
    placed = filters.cone or filters.pixel or filters.observation_ids is not None
    if filters.names and not (patterns and placed) and filters.observation_ids is None:
        ids, whole = _by_names(session, name_keys, patterns)
    else:
        ids, whole = leading or _candidates(session, filters)
    if filters.pixel:
        tests.append(_in_pixel(session, filters.pixel))
    tests += table_cells.tests(session, selects.PACKED, filters.rows)
    tests += on_files(filters, values, lookup=False)
    if whole:
        values["whole_runs"] = set_parameters.value(postgres, whole)
    if ids:
        values["source_ids"] = set_parameters.value(postgres, ids)
        listed = with_ids(selects.PACKED, postgres, "source_ids")
        elsewhere = [~_in_whole_runs(postgres)] if whole else []
        yield selects.PACKED_BY_ID, [listed, *elsewhere, *tests]
    if whole or whole is None:
        tests += [_in_whole_runs(postgres)] if whole else []
        tests += [_near_in_declination(filters.cone)] if filters.cone else []
        yield selects.PACKED_BY_RUN, tests
