"""This module orders the pages of `browse` as `search --sort` orders its rows.

Rows that tie stay in order of time, and then of path, version, part and row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import sqlalchemy as sa

from archive.model.columns import SEARCH_LAYOUT
from archive.model.filters import Filters
from archive.model.sort_order import SortTerm, parse_sort_term
from archive.model.status import COUNTED_COLUMNS
from archive.query.filters import large_tables
from archive.query.filters.to_sql import FOREVER_DAYS
from archive.query.search.column_order import apply_direction, build_sort_value
from archive.query.search.observations import replace_null
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.schema import sources

_SORTABLE = (*SEARCH_LAYOUT.positional, "separation", *SEARCH_LAYOUT.added)
SORTED_IN_SQL = ("mjd_start", "exposure", "ra", "dec", "object", "path", *COUNTED_COLUMNS)
# All sources of a run have the same value in these columns.
_OF_WHOLE_RUNS = ("path", "instrument", "type", "product")


def parse_sort(words: Sequence[str], filters: Filters) -> list[SortTerm]:
    """Parse the columns to sort by. Without a cone, a `separation` that a form kept is ignored."""
    terms = (parse_sort_term(word, _SORTABLE) for word in words)
    usable = [term for term in terms if filters.cone or term.column != "separation"]
    return usable or [SortTerm("mjd_start", descends=False)]


def _sort_sources(session: Session, run: sa.Row, order: SortTerm, count: int) -> list[int]:
    """Return the ids of a run's first sources, by a column that needs no join."""
    value = apply_direction(order, build_sort_value(order, selects.PACKED, session.postgres))
    # A source without a time of its own has that of its run, if the run has one.
    start = replace_null(
        sources.c.mjd_start, FOREVER_DAYS if run.mjd_start is None else run.mjd_start
    )
    own = sa.select(sources.c.id).where(sources.c.id.between(run.first_id, run.last_id))
    ties = (start, sources.c.id) if run.timed else (sources.c.id,)
    return list(session.column(own.order_by(value, *ties).limit(count)))


def find_leading_sources(
    session: Session, runs: Iterable[sa.Row], filters: Filters, order: SortTerm, count: int
) -> large_tables.Candidates:
    """Return the sources of these runs that can be among the first `count` rows."""
    ids, whole = list[int](), list[int]()
    for run in {run.first_id: run for run in runs}.values():
        all_tie = order.column in _OF_WHOLE_RUNS or (order.column == "band" and not run.bands)
        all_tie |= order.column == "exposure" and not run.exposed
        first, room = None, large_tables.MAX_IDS - len(ids)
        if order.column == "mjd_start":
            first = large_tables.find_at_one_end(session, run, count, room, latest=order.descends)
        elif all_tie:
            first = large_tables.find_at_one_end(session, run, count, room)
        elif order.column in ("object", "ra", "dec") and count < room:
            first = _sort_sources(session, run, order, count)
        if first is None or (run.bands and (filters.bands or "band" in filters.without)):
            whole.append(run.first_id)
        else:
            ids += first
    return large_tables.Candidates(ids, whole)
