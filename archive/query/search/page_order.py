"""The order of a page of results, and the sources of large tables that can come first in it."""

from __future__ import annotations

import heapq
from collections.abc import Iterable
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import UsageError
from archive.model.filters import Filters
from archive.model.status import COUNTED
from archive.query.filters import large_tables
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index
from archive.store.schema import files, sources

_TEXTS = ("object", "path", *COUNTED)
_SORTS = ("mjd_start", "exposure", "ra", "dec", "separation", *_TEXTS)
_OF_WHOLE_RUNS = ("path", "instrument", "type", "product")


class Order(NamedTuple):
    column: str
    descends: bool

    @classmethod
    def parse(cls, given: str | None, filters: Filters) -> Order:
        name = (given or "mjd_start").strip().lstrip("+-").lower()
        name = "mjd_start" if name == "start" else name
        if name not in _SORTS:
            raise UsageError(
                f"there is no column {name!r} to sort by; choose from {', '.join(_SORTS)}"
            )
        if name == "separation" and not filters.cone:
            name = "mjd_start"
        return cls(name, bool(given) and str(given).strip()[0] == "-")

    def term(self, index: Index, postgres: bool) -> sa.ColumnElement:
        if self.column == "object":  # so that its spellings stand together
            return index.c.name_key
        column = files.c.path if self.column == "path" else index.columns[self.column]
        if self.column not in _TEXTS:
            return column
        return sa.func.lower(column).collate("C") if postgres else sa.func.lower(column)

    def directed(self, term: sa.ColumnElement) -> sa.ColumnElement:
        return (term.desc() if self.descends else term).nulls_last()

    def first(self, count: int, keyed: Iterable[tuple]) -> list[tuple]:
        """Of tuples that begin with the value to sort by. Those without one come last."""
        if self.descends:
            return heapq.nlargest(
                count, keyed, lambda one: (one[0] is not None, one[0] or self._none)
            )
        return heapq.nsmallest(count, keyed, lambda one: (one[0] is None, one[0] or self._none))

    @property
    def _none(self) -> str | int:
        return "" if self.column in _TEXTS else 0


def leading(
    session: Session, found: Iterable[sa.Row], filters: Filters, order: Order, count: int
) -> large_tables.Candidates:
    """The sources of these runs that can be among the first."""
    ids, whole = list[int](), list[int]()
    for run in {run.first_id: run for run in found}.values():
        is_even = order.column in _OF_WHOLE_RUNS or (order.column == "band" and not run.bands)
        is_even |= order.column == "exposure" and not run.exposed
        first, room = None, large_tables.MOST_IDS - len(ids)
        if order.column == "mjd_start":
            first = large_tables.at_one_end(session, run, count, room, latest=order.descends)
        elif is_even and count < room:
            first = list(range(run.first_id, run.last_id + 1)[:count])
        elif order.column in ("object", "ra", "dec") and count < room:  # no join is needed for them
            own = sa.select(sources.c.id).where(sources.c.id.between(run.first_id, run.last_id))
            term = order.directed(order.term(selects.PACKED, session.postgres))
            first = list(session.column(own.order_by(term, sources.c.id).limit(count)))
        if first is None or (filters.bands and run.bands):
            whole.append(run.first_id)
        else:
            ids += first
    return large_tables.Candidates(ids, whole)
