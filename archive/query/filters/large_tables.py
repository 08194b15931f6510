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
from archive.query.filters.file_conditions import build_file_tests
from archive.query.filters.header_conditions import Test, Values
from archive.query.filters.lookups import (
    FILE_IN_PIXEL,
    LAST_LETTER,
    PLACED_IN_PIXEL,
    build_pattern_tests,
    select_alias_keys,
)
from archive.query.filters.to_sql import FOREVER_DAYS, build_id_test, build_observation_tests
from archive.sky import healpix, names, times
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import run_keys, selects
from archive.store.index.run_keys import KeyFamily
from archive.store.index.selects import Index
from archive.store.names import aliases
from archive.store.schema import aliases as alias_table
from archive.store.schema import files, runs, source_names, sources

MAX_IDS = 500_000  # At most this many ids are held in memory at a time.
_ANY_RUN = sa.select(runs.c.first_id).limit(1)
_RUNS = sa.select(*runs.c["first_id", "last_id", "timed", "content_id", "label_key", "part"])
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


def has_large_tables(session: Session) -> bool:
    if "runs" not in session.cache:
        session.cache["runs"] = bool(session.all(_ANY_RUN))
    return session.cache["runs"]


def _look_up_keys(
    session: Session, family: KeyFamily, ranges: Iterable[run_keys.KeyRange]
) -> Candidates:
    ids = run_keys.find_sources(session, family, ranges, MAX_IDS)
    return _ALL if ids is None else Candidates(ids)


def _join_candidates(first: Candidates, second: Candidates) -> Candidates:
    if first.whole is None or second.whole is None:
        return _ALL
    return Candidates([*first.ids, *second.ids], [*first.whole, *second.whole])


# Names


def _build_key_test(postgres: bool, patterns: Sequence[str], column: sa.ColumnElement) -> Test:
    """Return the test that a name key is among `source_keys`, or matches a pattern."""
    return sa.or_(
        set_parameters.is_in_set(postgres, "source_keys", column),
        *build_pattern_tests(column, patterns),
    )


def _split_names(session: Session, typed: Sequence[str]) -> tuple[list[str], list[str]]:
    """Return the keys of the names and of their aliases, and the names that are patterns."""
    patterns = list(filter(names.has_name_wildcard, typed))
    exact = (name for name in typed if not names.has_name_wildcard(name))
    found = [key for name in exact for key in names.query_keys(name)]
    if aliases.has_aliases(session):
        others = select_alias_keys(partial(_build_key_test, session.postgres, patterns))
        found += session.column(
            others, source_keys=set_parameters.encode_text_set(session.postgres, found)
        )
    return found, patterns


def _find_by_keys(session: Session, name_keys: Sequence[str]) -> Candidates:
    return _look_up_keys(
        session, KeyFamily.NAME, ((key, key) for key in run_keys.hash_names(name_keys))
    )


def _find_by_names(
    session: Session, name_keys: Sequence[str], patterns: Sequence[str]
) -> Candidates:
    """Find sources by name.

    Hashes have no order, so a pattern takes each run that may hold its prefix.
    """
    found = _find_by_keys(session, name_keys)
    for prefix, _ in map(names.wildcard_key_pattern, patterns):
        may_hold = _RUN_IDS.where(
            runs.c.greatest_key >= prefix, runs.c.least_key < prefix + LAST_LETTER
        )
        found = _join_candidates(found, Candidates(whole=session.column(may_hold)))
    return found


def _build_name_test(postgres: bool, patterns: Sequence[str]) -> Test:
    asked = partial(_build_key_test, postgres, patterns)
    other = sa.exists().where(source_names.c.source_id == sources.c.id)
    return asked(selects.PACKED.c.name_key) | other.where(asked(source_names.c.name_key))


@cache
def _build_exact_name_test(postgres: bool) -> Test:
    return _build_name_test(postgres, ())


# Places


def _to_cell_range(pixels: tuple[int, int]) -> run_keys.KeyRange:
    return pixels[0] >> run_keys.CELL_SHIFT, pixels[1] >> run_keys.CELL_SHIFT


def find_in_cone(session: Session, cone: Cone) -> Candidates:
    found = _look_up_keys(
        session, KeyFamily.PLACE, map(_to_cell_range, healpix.cover_cone(*cone, finer=3))
    )
    if not aliases.has_aliases(session):
        return found
    placed = sa.or_(*(alias_table.c.pixel.between(*pixels) for pixels in healpix.cover_cone(*cone)))
    there = session.column(sa.select(alias_table.c.name_key).where(placed))
    return _join_candidates(found, _find_by_keys(session, there))


def _near_in_declination(cone: Cone) -> Test:
    """Test the declination. A source without a position passes, as an alias may give it one."""
    reach = cone.radius + 1e-9
    return sa.func.coalesce(sources.c.dec, cone.dec).between(cone.dec - reach, cone.dec + reach)


def _in_fine_pixel(session: Session, first: int, last: int) -> Test:
    """Return the test for a pixel that is smaller than the stored cells."""
    ids = (
        run_keys.find_sources(
            session, KeyFamily.PLACE, [_to_cell_range((first, last))], most=run_keys.MAX_KEY
        )
        or []
    )
    placed = sa.select(*sources.c["id", "ra", "dec"])
    rows = session.all(
        placed.where(set_parameters.is_in_set(session.postgres, "ids", sources.c.id)),
        ids=set_parameters.encode_integer_set(session.postgres, ids),
    )
    pixels = healpix.finest_pixels([row.ra for row in rows], [row.dec for row in rows]).tolist()
    inside = [row.id for row, pixel in zip(rows, pixels, strict=True) if first <= pixel <= last]
    return (sources.c.id + 0).in_(sa.bindparam(None, inside, sa.BigInteger, literal_execute=True))


def _in_pixel(session: Session, pixel: tuple[int, int]) -> Test:
    first, last = healpix.pixel_range(*pixel)
    if healpix.bits_below_nside(pixel[0]) < run_keys.CELL_SHIFT:
        own = _in_fine_pixel(session, first, last)
    else:
        own = sources.c.cell.between(*_to_cell_range((first, last)))
    if aliases.has_aliases(session):
        names_there = PLACED_IN_PIXEL
        other = sa.exists().where(source_names.c.source_id == sources.c.id)
        named = selects.PACKED.c.name_key.in_(names_there)
        own |= sources.c.cell.is_(None) & (
            named | other.where(source_names.c.name_key.in_(names_there))
        )
    return own | (FILE_IN_PIXEL & selects.IS_CURRENT)


def _find_by_pixel(session: Session, pixel: tuple[int, int]) -> Candidates:
    first, last = healpix.pixel_range(*pixel)
    whole = session.column(_OF_FILES_IN_PIXEL, first_pixel=first, last_pixel=last)
    found = _join_candidates(
        _look_up_keys(session, KeyFamily.PLACE, [_to_cell_range((first, last))]),
        Candidates(whole=whole),
    )
    there = session.column(PLACED_IN_PIXEL, first_pixel=first, last_pixel=last)
    return _join_candidates(found, _find_by_keys(session, there)) if there else found


# Times


def _find_during(session: Session, low: float, high: float) -> Candidates:
    found = _look_up_keys(
        session, KeyFamily.TIME, [(run_keys.time_to_key(low), run_keys.time_to_key(high))]
    )
    return _join_candidates(
        found, Candidates(whole=session.column(_TIMED_AS_ONE, low=low, high=high))
    )


def _find_by_time(session: Session, filters: Filters) -> Candidates:
    if (day := filters.night) is not None:
        number = times.mjd_to_yyyymmdd(day)
        named = _look_up_keys(session, KeyFamily.NIGHT, [(number, number)])
        return _join_candidates(named, _find_during(session, day, day + 2))
    low = -FOREVER_DAYS if filters.after is None else filters.after
    return _find_during(session, low, FOREVER_DAYS if filters.before is None else filters.before)


def find_at_one_end(
    session: Session, run: sa.Row, count: int, room: int, *, latest: bool = False
) -> list[int] | None:
    """Return ids that include a run's first `count` sources in order of time, or its last.

    The result is None if they cannot be found within `room` ids.
    """
    if count >= room or 0 < run.timed < count:
        return None
    if run.timed:
        return run_keys.find_earliest_or_latest(session, run, count, room, latest=latest)
    return list(range(run.first_id, run.last_id + 1)[:count])


def find_first_in_time(session: Session, count: int, *, latest: bool) -> Candidates:
    """Return the sources that can be among the earliest `count`, or among the latest."""
    ids, whole = list[int](), list[int]()
    for run in session.all(_RUNS):
        first = find_at_one_end(session, run, count, MAX_IDS - len(ids), latest=latest)
        ids += first or ()
        whole += [run.first_id] if first is None else ()
    return Candidates(ids, whole)


# All together


def list_runs_of_files(session: Session, filters: Filters) -> Sequence[sa.Row]:
    """Return the runs of the versions that pass the filters on files."""
    values: Values = {}
    tests = build_file_tests(filters, values, lookup=False)
    return session.all(_RUNS.select_from(selects.RUNS.source).where(*tests).distinct(), **values)


def find_by_cells(session: Session, filters: Filters, *, one_is_enough: bool = False) -> Candidates:
    """Find the sources whose cells may pass. To show that a run has a match, one is enough."""
    ids, whole = list[int](), list[int]()
    for run in list_runs_of_files(session, filters):
        found = table_cells.find_passing_sources(
            session, filters.rows, run, MAX_IDS - len(ids), one_is_enough=one_is_enough
        )
        ids += found or ()
        whole += [run.first_id] if found is None else ()
    return Candidates(ids, whole)


def _find_candidates(session: Session, filters: Filters) -> Candidates:
    if filters.observation_ids is not None:
        return Candidates(filters.observation_ids)
    if filters.cone:
        return find_in_cone(session, filters.cone)
    if filters.pixel:
        return _find_by_pixel(session, filters.pixel)
    if filters.on_time and (found := _find_by_time(session, filters)).whole is not None:
        return found
    if filters.rows and not filters.file_ids:
        return find_by_cells(session, filters)
    return _ALL


@cache
def build_whole_runs_test(postgres: bool) -> Test:
    return set_parameters.is_in_set(postgres, "whole_runs", runs.c.first_id)


def build_source_branches(
    session: Session, filters: Filters, values: Values, leading: Candidates | None
) -> Iterator[tuple[Index, list[Test]]]:
    """Yield each way into the sources, with its tests.

    `leading` are the only candidates that the caller can want, if the filters have no lookup.
    """
    postgres = session.postgres
    tests = build_observation_tests(postgres, selects.PACKED, filters, values)
    name_keys, patterns = _split_names(session, filters.names) if filters.names else ([], [])
    if filters.names:
        values["source_keys"] = set_parameters.encode_text_set(postgres, name_keys)
        tests.append(
            _build_name_test(postgres, patterns) if patterns else _build_exact_name_test(postgres)
        )
    placed = filters.cone or filters.pixel or filters.observation_ids is not None
    if filters.names and not (patterns and placed) and filters.observation_ids is None:
        ids, whole = _find_by_names(session, name_keys, patterns)
    else:
        ids, whole = leading or _find_candidates(session, filters)
    if filters.pixel:
        tests.append(_in_pixel(session, filters.pixel))
    tests += table_cells.build_row_tests(session, selects.PACKED, filters.rows)
    tests += build_file_tests(filters, values, lookup=False)
    if whole:
        values["whole_runs"] = set_parameters.encode_integer_set(postgres, whole)
    if ids:
        values["source_ids"] = set_parameters.encode_integer_set(postgres, ids)
        listed = build_id_test(selects.PACKED, postgres, "source_ids")
        elsewhere = [~build_whole_runs_test(postgres)] if whole else []
        yield selects.PACKED_BY_ID, [listed, *elsewhere, *tests]
    if whole or whole is None:
        tests += [build_whole_runs_test(postgres)] if whole else []
        tests += [_near_in_declination(filters.cone)] if filters.cone else []
        yield selects.PACKED_BY_RUN, tests
