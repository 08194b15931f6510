"""One page of a search, with its total and its counts. SQL counts and sorts, where it can."""

from __future__ import annotations

import heapq
import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from operator import attrgetter
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import UsageError
from archive.model.filters import Filters
from archive.model.overviews import COUNTED, ResultPage
from archive.model.results import Hit
from archive.query import conditions, extras, globs, memory, observed, packed, search
from archive.query.cards import Test
from archive.sky import names
from archive.store import listings, sets
from archive.store.listings import Index
from archive.store.observations import SPAN_DAYS
from archive.store.schema import files, runs, sources, versions
from archive.store.session import Session

_TEXTS = ("object", "path", *COUNTED)
_SORTS = ("mjd_start", "exposure", "ra", "dec", "separation", *_TEXTS)
_OF_WHOLE_RUNS = ("path", "instrument", "type", "product")
# Those whose rows have ids of their own, each with the quickest way to them.
_BY_ID = {
    listings.SINGLE: listings.SINGLE,
    listings.PACKED_BY_ID: listings.PACKED_BY_ID,
    listings.PACKED_BY_RUN: listings.PACKED_BY_ID,
}
_MOST_RECALLED = 1000  # rows of one order
_HIT = attrgetter("file_id", "version", "part", "row")

Groups = Counter[tuple[str | None, ...]]  # by the values of COUNTED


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


def _in_python(
    session: Session, filters: Filters, order: Order, wanted: slice
) -> tuple[Groups, list[Hit]]:
    """SQL cannot tell what a cone holds."""
    groups, group_of = Groups(), attrgetter(*COUNTED)

    def keyed() -> Iterator[tuple]:
        for row, separation in search.matches(session, filters, observed.by_time):
            groups[group_of(row)] += 1
            value = separation if order.column == "separation" else getattr(row, order.column)
            if isinstance(value, str):
                value = names.key(value) if order.column == "object" else value.lower()
            yield value, (row, separation)

    found = order.first(max(wanted.stop, 1), keyed())[wanted]
    return groups, list(starmap(observed.hit, (match for _, match in found)))


def _runs(session: Session, filters: Filters) -> Iterator[tuple[sa.Row, Groups]]:
    """Those that have matches, where nothing but the band tells a run's sources apart."""
    values: conditions.Values = {}
    tests = conditions.on_any_index(listings.RUNS, replace(filters, bands=()), values)
    tests += conditions.on_files(filters, values, lookup=False)
    columns = runs.c[(*COUNTED, "first_id", "last_id", "timed", "exposed", "bands")]
    is_wanted = re.compile(globs.any_of(filters.bands or ["*"])).match
    for run in session.all(
        sa.select(*columns).select_from(listings.RUNS.source).where(*tests), **values
    ):
        bands = Counter[str | None](json.loads(run.bands or "{}"))
        bands[run.band] += run.last_id - run.first_id + 1 - bands.total()
        groups = Groups()
        for band, count in (+bands).items():
            if not filters.bands or (band and is_wanted(band)):
                groups[
                    tuple(band if name == "band" else getattr(run, name) for name in COUNTED)
                ] = count
        if groups:
            yield run, groups


def _leading(
    session: Session, found: Iterable[sa.Row], filters: Filters, order: Order, count: int
) -> packed.Candidates:
    """The sources of these runs that can be among the first."""
    ids, whole = list[int](), list[int]()
    for run in {run.first_id: run for run in found}.values():
        is_even = order.column in _OF_WHOLE_RUNS or (order.column == "band" and not run.bands)
        is_even |= order.column == "exposure" and not run.exposed
        first, room = None, packed.MOST_IDS - len(ids)
        if order.column == "mjd_start":
            first = packed.at_one_end(session, run, count, room, latest=order.descends)
        elif is_even and count < room:
            first = list(range(run.first_id, run.last_id + 1)[:count])
        elif order.column in ("object", "ra", "dec") and count < room:  # no join is needed for them
            own = sa.select(sources.c.id).where(sources.c.id.between(run.first_id, run.last_id))
            term = order.directed(order.term(listings.PACKED, session.postgres))
            first = list(session.column(own.order_by(term, sources.c.id).limit(count)))
        if first is None or (filters.bands and run.bands):
            whole.append(run.first_id)
        else:
            ids += first
    return packed.Candidates(ids, whole)


@dataclass(eq=False)
class _Branch:
    index: Index
    tests: list[Test]
    values: conditions.Values
    needs_files: bool
    is_whole: bool  # no filter has an index to offer

    def select(self, *columns: sa.ColumnElement) -> sa.Select:
        """The join to the files takes a third of the time."""
        source = self.index.source if self.needs_files else self.index.in_versions
        return sa.select(*columns).select_from(source).where(versions.c.findable, *self.tests)

    def groups(self, session: Session) -> Groups:
        columns = [self.index.columns[name] for name in COUNTED]
        found = session.all(
            self.select(*columns, sa.func.count()).group_by(*columns), **self.values
        )
        return Groups({tuple(group): count for *group, count in found})

    def first(self, session: Session, order: Order, count: int) -> Sequence[sa.Row]:
        term, own = order.term(self.index, session.postgres), self.index.c
        keys = (
            own.id.label("id"),
            *versions.c["file_id", "version"],
            own.part.label("part"),
            own.row.label("row"),
        )
        query = self.select(term, *keys).limit(count)
        ties = keys[:3] if self.index in _BY_ID else keys
        if self.is_whole and self.index is listings.SINGLE and order.column == "mjd_start":
            timed = query.where(term.is_not(None)).order_by(
                term.desc() if order.descends else term, *ties
            )
            classes = (timed.where(own.span == n) for n in range(len(SPAN_DAYS)))  # as in the index
            found = [row for one in classes for row in session.all(one, **self.values)]
            if len(found) >= count:
                return sorted(found, key=attrgetter("id", "file_id", "version"))
        return session.all(query.order_by(order.directed(term), *ties), **self.values)

    def for_hits(self) -> _Branch:
        """Without long lists of candidates, since it may be kept."""
        return replace(self, tests=[], values={}) if self.index in _BY_ID else self

    def hits(self, session: Session, wanted: Sequence[sa.Row]) -> dict[tuple, Hit]:
        if index := _BY_ID.get(self.index):
            tests = [conditions.with_ids(index, session.postgres, "shown")]
            values: conditions.Values = {
                "shown": sets.value(session.postgres, [row.id for row in wanted])
            }
        else:
            index, values = self.index, self.values
            tests = [*self.tests, index.c.row.in_({row.row for row in wanted})]
        query = index.hits.add_columns(index.c.id.label("id"))
        query = query.where(*tests, (files.c.id + 0).in_({row.file_id for row in wanted}))
        return {(row.id, *_HIT(row)): observed.hit(row) for row in session.all(query, **values)}


class _Sql:
    def __init__(self, session: Session, filters: Filters, order: Order, count: int) -> None:
        self._session, self._filters, self._order, self._count = session, filters, order, count
        self._by_runs = not (filters.names or filters.on_time or filters.pixel or filters.rows)

    @cached_property
    def _runs(self) -> list[tuple[sa.Row, Groups]]:
        return list(_runs(self._session, self._filters)) if self._by_runs else []

    @cached_property
    def _branches(self) -> list[_Branch]:
        session, filters, order, leading = self._session, self._filters, self._order, None
        if self._by_runs:
            leading = _leading(session, (run for run, _ in self._runs), filters, order, self._count)
        values: conditions.Values = {}
        on_files = bool(
            conditions.on_files(filters, {}, lookup=False) or filters.pixel or filters.rows
        )
        needs_files, is_whole = on_files or order.column == "path", self._by_runs and not on_files
        found = observed.branches(session, filters, values, leading)
        return [_Branch(index, tests, values, needs_files, is_whole) for index, tests in found]

    def groups(self) -> Groups:
        counted = self._branches[:1] if self._by_runs else self._branches
        found = [branch.groups(self._session) for branch in counted]
        return sum(found + [groups for _, groups in self._runs], Groups())

    def first(self) -> list[tuple]:
        """The value that it is sorted by, its branch and its keys, for each."""
        ranked = []
        for branch in self._branches:
            rows, kept = branch.first(self._session, self._order, self._count), branch.for_hits()
            ranked += [(row[0], kept, row) for row in rows]
        return self._order.first(self._count, ranked)


def _in_sql(
    session: Session, filters: Filters, order: Order, wanted: slice
) -> tuple[Groups, list[Hit]]:
    sql = _Sql(session, filters, order, wanted.stop)
    lasts = not (filters.names or filters.globs or filters.statuses or filters.pixel)
    groups = memory.recalled(session, filters, sql.groups) if lasts else sql.groups()
    if groups.total() <= wanted.start:
        return groups, []
    if lasts and order.column != "path" and wanted.stop <= _MOST_RECALLED:
        shown = memory.recalled(session, (filters, order, wanted.stop), sql.first)[wanted]
    else:
        shown = sql.first()[wanted]
    by_branch, hits = defaultdict(list), dict[tuple, Hit]()
    for _, branch, row in shown:
        by_branch[branch].append(row)
    for branch, rows in by_branch.items():
        hits |= branch.hits(session, rows)
    return groups, [hits[row.id, *_HIT(row)] for _, _, row in shown]


def _counts(groups: Groups, place: int) -> dict[str | None, int]:
    """The commonest first. Filters ignore case, so each is under its commonest spelling."""
    spellings, found = Counter[str | None](), Counter[str | None]()
    for group, count in groups.items():
        spellings[group[place]] += count
    usual: dict[str | None, str | None] = {}
    for text, count in sorted(spellings.items(), key=lambda item: (-item[1], item[0] or "")):
        found[usual.setdefault(text and text.lower(), text)] += count
    return dict(found.most_common())


def page(session: Session, filters: Filters, order: Order, wanted: slice) -> ResultPage:
    find = _in_python if filters.cone or filters.targets else _in_sql
    # A file of a hidden kind has no observations, so the files need not be asked.
    groups, hits = find(session, replace(filters, not_kinds=(), broad=True), order, wanted)
    counts = {name: _counts(groups, place) for place, name in enumerate(COUNTED)}
    advice = None if groups else extras.advice(session, filters)
    return ResultPage(hits, groups.total(), counts, advice)
