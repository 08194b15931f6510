"""One page of a search, with its total and its counts. SQL counts and sorts, where it can."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import starmap
from operator import attrgetter

import sqlalchemy as sa

from archive.model.filters import Filters
from archive.model.results import Hit
from archive.model.status import COUNTED, ResultPage
from archive.query.filters import file_conditions, globs, to_sql
from archive.query.filters.header_conditions import Test, Values
from archive.query.search import no_match, observations, page_order, result_cache
from archive.query.search.files import matches
from archive.query.search.page_order import Order
from archive.sky import names
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.observations import SPAN_DAYS
from archive.store.index.selects import Index
from archive.store.schema import files, runs, versions

# Those whose rows have ids of their own, each with the quickest way to them.
_BY_ID = {
    selects.SINGLE: selects.SINGLE,
    selects.PACKED_BY_ID: selects.PACKED_BY_ID,
    selects.PACKED_BY_RUN: selects.PACKED_BY_ID,
}
_MOST_RECALLED = 1000  # rows of one order
_HIT = attrgetter("file_id", "version", "part", "row")

Groups = Counter[tuple[str | None, ...]]  # by the values of COUNTED


def _in_python(
    session: Session, filters: Filters, order: Order, wanted: slice
) -> tuple[Groups, list[Hit]]:
    """SQL cannot tell what a cone holds."""
    groups, group_of = Groups(), attrgetter(*COUNTED)

    def keyed() -> Iterator[tuple]:
        for row, separation in matches(session, filters, observations.by_time):
            groups[group_of(row)] += 1
            value = separation if order.column == "separation" else getattr(row, order.column)
            if isinstance(value, str):
                value = names.key(value) if order.column == "object" else value.lower()
            yield value, (row, separation)

    found = order.first(max(wanted.stop, 1), keyed())[wanted]
    return groups, list(starmap(observations.hit, (match for _, match in found)))


def _runs(session: Session, filters: Filters) -> Iterator[tuple[sa.Row, Groups]]:
    """Those that have matches, where nothing but the band tells a run's sources apart."""
    values: Values = {}
    tests = to_sql.on_any_index(session.postgres, selects.RUNS, replace(filters, bands=()), values)
    tests += file_conditions.on_files(filters, values, lookup=False)
    columns = runs.c[(*COUNTED, "first_id", "last_id", "timed", "exposed", "bands")]
    is_wanted = re.compile(globs.any_of(filters.bands or ["*"])).match
    query = sa.select(*columns).select_from(selects.RUNS.source).where(*tests)
    for run in session.all(query, **values):
        bands = Counter[str | None](json.loads(run.bands or "{}"))
        bands[run.band] += run.last_id - run.first_id + 1 - bands.total()
        groups = Groups()
        for band, count in (+bands).items():
            if not filters.bands or (band and is_wanted(band)):
                shared = run._asdict() | {"band": band}
                groups[tuple(shared[name] for name in COUNTED)] = count
        if groups:
            yield run, groups


@dataclass(eq=False)
class _Branch:
    index: Index
    tests: list[Test]
    values: Values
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
        if self.is_whole and self.index is selects.SINGLE and order.column == "mjd_start":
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
            tests = [to_sql.with_ids(index, session.postgres, "shown")]
            values: Values = {
                "shown": set_parameters.value(session.postgres, [row.id for row in wanted])
            }
        else:
            index, values = self.index, self.values
            tests = [*self.tests, index.c.row.in_({row.row for row in wanted})]
        query = index.hits.add_columns(index.c.id.label("id"))
        query = query.where(*tests, (files.c.id + 0).in_({row.file_id for row in wanted}))
        return {(row.id, *_HIT(row)): observations.hit(row) for row in session.all(query, **values)}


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
            leading = page_order.leading(
                session, (run for run, _ in self._runs), filters, order, self._count
            )
        values: Values = {}
        on_files = bool(
            file_conditions.on_files(filters, {}, lookup=False) or filters.pixel or filters.rows
        )
        needs_files, is_whole = on_files or order.column == "path", self._by_runs and not on_files
        found = observations.branches(session, filters, values, leading)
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
    groups = result_cache.recalled(session, filters, sql.groups) if lasts else sql.groups()
    if groups.total() <= wanted.start:
        return groups, []
    if lasts and order.column != "path" and wanted.stop <= _MOST_RECALLED:
        shown = result_cache.recalled(session, (filters, order, wanted.stop), sql.first)[wanted]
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
    advice = None if groups else no_match.advice(session, filters)
    return ResultPage(hits, groups.total(), counts, advice)
