"""This module merges the matching observations of every index into one ordered stream."""

from __future__ import annotations

import heapq
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import islice
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from archive.model.columns import SEARCH_LAYOUT
from archive.model.filters import Cone, Filters, Picks
from archive.model.observations import LooseMatch
from archive.model.results import Hit
from archive.query.filters import large_tables, table_cells
from archive.query.filters.header_conditions import Test, Values
from archive.query.filters.to_sql import FOREVER_DAYS, build_single_index_tests
from archive.query.search import column_order
from archive.query.search.column_order import Sort
from archive.sky import footprints, positions
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index
from archive.store.names import aliases
from archive.store.schema import files, versions

# An order's terms must never be NULL, so that Python can merge by them as SQL sorts.
Order = Callable[[Index], Sequence[sa.ColumnElement]]

ROUNDING_DEGREES = 1e-12  # This lets a radius of zero find an exact position.
MAX_ROWS = 2**62
_DETAILS = ("id", "footprint", "loose")
DETAILED_COLUMNS = (*selects.SINGLE.hits.selected_columns.keys(), *_DETAILS)
# Reading a cell by its place is quicker than by its name.
_REJECTED_PLACE = DETAILED_COLUMNS.index("rejected")


def replace_null(column: sa.ColumnElement, value: float) -> sa.ColumnElement:
    return sa.func.coalesce(column, sa.literal_column(repr(value)))


def _order_in_file(index: Index) -> Sequence[sa.ColumnElement]:
    return (
        versions.c.version,
        index.c.part,
        replace_null(index.c.row, -1),
        replace_null(index.c.id, 0),
    )


def order_by_time(index: Index) -> Sequence[sa.ColumnElement]:
    return replace_null(index.c.mjd_start, FOREVER_DAYS), files.c.path, *_order_in_file(index)


def order_by_file(index: Index) -> Sequence[sa.ColumnElement]:
    return files.c.path, files.c.id, *_order_in_file(index)


def build_branches(
    session: Session,
    filters: Filters,
    values: Values,
    leading: large_tables.Candidates | None = None,
) -> list[tuple[Index, list[Test]]]:
    """Return each index that may hold a match, with its tests.

    A cone still needs `_keep_within_cone`.
    """
    common, narrowed = build_single_index_tests(session, filters, values)
    tests = common + table_cells.build_row_tests(session, selects.SINGLE, filters.rows)
    if filters.rows and not (narrowed or filters.file_ids):
        tests.append(table_cells.build_row_lookup(session, filters.rows[0]))
    found = [(selects.SINGLE, tests)]
    if large_tables.has_large_tables(session) and not filters.with_setup:
        found += large_tables.build_source_branches(session, filters, values, leading)
    if filters.rows and not filters.narrow:
        found += [
            (index, own + common)
            for index, own in table_cells.build_unindexed_branches(session, filters)
        ]
    return found


def find_leading_in_time(
    session: Session, filters: Filters, sort: Sort, limit: int | None
) -> large_tables.Candidates | None:
    """Return the sources that can be among the first `limit`, if the keys of time can tell."""
    is_by_time = [term.column for term in sort] in ([], ["mjd_start"])
    if not (limit and is_by_time) or filters.on_observations:
        return None
    if not large_tables.has_large_tables(session):
        return None
    return large_tables.find_first_in_time(session, limit, latest=bool(sort and sort[0].descends))


@lru_cache(maxsize=256)
def _build_statement(
    index: Index,
    tests: tuple[Test, ...],
    order: Order,
    sort: Sort,
    postgres: bool,
    detailed: bool,
    limited: bool,
) -> sa.Select:
    query, terms = index.hits.where(*tests), order(index)
    if detailed:
        details = (index.columns[name].label(name) for name in _DETAILS)
        query = query.add_columns(*details, *(t.label(f"by_{n}") for n, t in enumerate(terms)))
    query = query.order_by(*column_order.build_sort_terms(sort, index, postgres), *terms)
    return query.limit(sa.bindparam("limit", type_=sa.BigInteger)) if limited else query


@lru_cache(maxsize=16)
def _merge_key(order: Order, sort: Sort) -> Callable[[sa.Row], Any]:
    get_terms = itemgetter(slice(-len(order(selects.SINGLE)), None))

    def rank(row: sa.Row) -> tuple:
        ranks = [column_order.rank_value(term, getattr(row, term.column)) for term in sort]
        return ranks, get_terms(row)

    return rank if sort else get_terms


def find_candidates(
    session: Session,
    filters: Filters,
    order: Order,
    limit: int | None = None,
    *,
    sort: Sort = (),
    detailed: bool = True,
) -> Iterator[sa.Row]:
    """Yield rows with the columns of a Hit, before the exact test of any cone.

    They are in order of the columns of `sort`, and then of `order`. If `detailed` is set, they also
    have `id`, `footprint`, `loose`, and the terms of `order` from `by_0` on.
    """
    values: Values = {}
    leading = None
    if limit is not None:
        values["limit"] = limit = min(int(limit), MAX_ROWS)
        if order is order_by_time:
            leading = find_leading_in_time(session, filters, sort, limit)
    found = build_branches(session, filters, values, leading)
    detailed |= len(found) > 1
    statements = [
        _build_statement(
            index, tuple(tests), order, sort, session.postgres, detailed, limit is not None
        )
        for index, tests in found
    ]
    streams = [session.stream(statement, **values) for statement in statements]
    if len(streams) == 1:
        return streams[0]
    return islice(heapq.merge(*streams, key=_merge_key(order, sort)), limit)


def get_position(session: Session, row: sa.Row) -> tuple[float, float] | None:
    return aliases.position_of_observation(session, row.id) if row.ra is None else (row.ra, row.dec)


def get_footprint(row: sa.Row, filters: Filters) -> bytes | None:
    return None if filters.narrow and (row.loose or 0) & LooseMatch.FOOTPRINT else row.footprint


def _keep_within_cone(
    session: Session, filters: Filters, cone: Cone, rows: Iterable[sa.Row]
) -> Iterator[tuple[sa.Row, float]]:
    centre = positions.to_unit_vector(cone.ra, cone.dec)
    for row in rows:
        if place := get_position(session, row):
            distance = positions.degrees_between(centre, positions.to_unit_vector(*place))
            if distance <= cone.radius + ROUNDING_DEGREES or (
                (footprint := get_footprint(row, filters))
                and footprints.touches_footprint(footprint, centre, cone.radius)
            ):
                yield row, distance * 3600


def match_observations(
    session: Session, filters: Filters, order: Order, sort: Sort = ()
) -> Iterator[tuple[sa.Row, float | None]]:
    """Yield detailed rows, each with its separation in arcseconds if there is a cone."""
    rows = find_candidates(session, filters, order, sort=sort)
    if filters.cone:
        return _keep_within_cone(session, filters, filters.cone, rows)
    return ((row, None) for row in rows)


def is_picked(row: sa.Row, picks: Picks) -> bool:
    return picks.includes(row, footprints.read_chips(row.footprint or b""))


def build_hit(
    row: sa.Row, separation: float | None = None, cone: Cone | None = None, *, by_chip: bool = True
) -> Hit:
    """Make the hit of a row that a cone may have found. In a mosaic, it names the chip there."""
    hit = SEARCH_LAYOUT.build_result(row, separation)
    hit.rejected = bool(row[_REJECTED_PLACE])
    if not (cone and (footprint := row.footprint)):
        return hit
    if footprints.unpack_guessed_circle(footprint):
        hit.approximate = (separation or 0) > (cone.radius + ROUNDING_DEGREES) * 3600
    elif by_chip:
        chip = footprints.find_chip(footprint, positions.to_unit_vector(cone.ra, cone.dec))
        hit.part = hit.part if chip is None else chip
    return hit
