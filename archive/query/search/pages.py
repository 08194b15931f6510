"""This module is `browse`: one page of a search, with its total and its counts.

SQL counts and sorts, where it can.
"""

from __future__ import annotations

import heapq
import json
import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import attrgetter

import sqlalchemy as sa

from archive.model.filters import FIELDS_BY_SCOPE, Filters, Scope
from archive.model.results import Hit
from archive.model.sort_order import SortTerm, rank_cell
from archive.model.status import COUNTED_COLUMNS, ResultPage
from archive.query.filters import file_conditions, globs, large_tables, to_sql
from archive.query.filters.header_conditions import Test, Values
from archive.query.search import column_order, no_match, observations, page_order, result_cache
from archive.query.search.files import find_matches
from archive.sky import bands
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.observations import SPAN_DAYS
from archive.store.index.selects import Index
from archive.store.schema import files, runs, versions

# Each index whose rows have ids maps to the index that fetches a row by its id fastest.
_BY_ID = {
    selects.SINGLE: selects.SINGLE,
    selects.PACKED_BY_ID: selects.PACKED_BY_ID,
    selects.PACKED_BY_RUN: selects.PACKED_BY_ID,
}
_MAX_CACHED_ROWS = 1000  # At most this many rows of one order are cached.
_TIE_COUNT = len(observations.order_by_time(selects.SINGLE))
_HIT = attrgetter("file_id", "version", "part", "row")

# The shortcuts below name the fields of the filters that they are right for. Any other field, and
# so any new filter, takes the general way.
# A run (a batch of a large table's rows) has these in its own row, so its sources are not read.
_KNOWN_FOR_RUNS = ("bands", "instruments", "types", "products", "wavelengths", "without")
# These test nothing but the observation's own row.
_NEED_NO_FILES = (*_KNOWN_FOR_RUNS, "names", "added_names", "after", "before", "night", "broad")
# What these select changes only with a change that `result_cache` notices.
_CACHEABLE = (
    *_KNOWN_FOR_RUNS, "after", "before", "night", "kinds", "conditions", "lacks", "rows", "broad",
)  # fmt: skip

Groups = Counter[tuple[str | None, ...]]  # The keys are the values of COUNTED_COLUMNS.


def _page_in_python(
    session: Session, filters: Filters, orders: Sequence[SortTerm], wanted: slice
) -> tuple[Groups, list[Hit]]:
    """Count and sort every match here, for a cone or an order that SQL does not handle."""
    groups, group_of = Groups(), attrgetter(*COUNTED_COLUMNS)

    def count_and_rank(match: tuple[sa.Row, float | None]) -> list[tuple]:
        row, separation = match
        groups[group_of(row)] += 1
        return [
            column_order.rank_value(
                order, separation if order.column == "separation" else getattr(row, order.column)
            )
            for order in orders
        ]

    # This ranks each match once, and keeps ties in their order.
    found = find_matches(session, filters, observations.order_by_time)
    first = heapq.nsmallest(max(wanted.stop, 1), found, count_and_rank)
    return groups, [observations.build_hit(*match, filters.cone) for match in first[wanted]]


def _count_runs(session: Session, filters: Filters) -> Iterator[tuple[sa.Row, Groups]]:
    """Yield each run that has matches, with its counts. Only the band may tell sources apart."""
    values: Values = {}
    without = tuple(column for column in filters.without if column != "band")
    of_whole_runs = replace(filters, bands=(), without=without)
    tests = to_sql.build_observation_tests(session.postgres, selects.RUNS, of_whole_runs, values)
    tests += file_conditions.build_file_tests(filters, values, lookup=False)
    columns = runs.c[
        (*COUNTED_COLUMNS, "first_id", "last_id", "timed", "mjd_start", "exposed", "bands")
    ]
    is_wanted = re.compile(globs.build_band_regex(filters.bands)).match
    query = sa.select(*columns).select_from(selects.RUNS.source).where(*tests)
    for run in session.all(query, **values):
        by_band = Counter[str | None](json.loads(run.bands or "{}"))
        by_band[run.band] += run.last_id - run.first_id + 1 - by_band.total()
        groups = Groups()
        for band, count in (+by_band).items():
            if band is not None and "band" in filters.without:
                continue
            if not filters.bands or (band and is_wanted(band)):
                shared = run._asdict() | {"band": band}
                groups[tuple(shared[name] for name in COUNTED_COLUMNS)] = count
        if groups:
            yield run, groups


@dataclass(eq=False)
class _Branch:
    """A branch is one index of observations, with the tests and the values that search it."""

    index: Index
    tests: list[Test]
    values: Values
    needs_files: bool
    scans_whole_index: bool  # No filter narrows the rows through an SQL index.

    def count_groups(self, session: Session) -> Groups:
        columns = [self.index.columns[name] for name in COUNTED_COLUMNS]
        # The join to the files takes a third of the time.
        source = self.index.source if self.needs_files else self.index.in_versions
        query = sa.select(*columns, sa.func.count()).select_from(source)
        query = query.where(versions.c.findable, *self.tests).group_by(*columns)
        return Groups({tuple(group): n for *group, n in session.all(query, **self.values)})

    def fetch_first_rows(self, session: Session, order: SortTerm, count: int) -> Sequence[sa.Row]:
        """Return at least the first `count` rows.

        Each has the sort value, the ids of its observation, and the values that break ties.
        """
        value = column_order.build_sort_value(order, self.index, session.postgres)
        own = self.index.c
        ties = observations.order_by_time(self.index)
        query = sa.select(
            value.label("value"),
            own.id.label("id"),
            *versions.c["file_id", "version"],
            own.part.label("part"),
            own.row.label("row"),
            *(tie.label(f"by_{n}") for n, tie in enumerate(ties)),
        )
        query = query.select_from(self.index.source).where(*self.tests).limit(count)
        if self.scans_whole_index and self.index is selects.SINGLE and order.column == "mjd_start":
            # The time index is sorted only within each span, so each is queried by itself.
            timed = query.where(value.is_not(None))
            timed = timed.order_by(value.desc() if order.descends else value, *ties[1:])
            classes = (timed.where(own.span == n) for n in range(len(SPAN_DAYS)))
            found = [row for one in classes for row in session.all(one, **self.values)]
            if len(found) >= count:
                return found
        query = query.order_by(column_order.apply_direction(order, value), *ties)
        return session.all(query, **self.values)

    def for_hits(self) -> _Branch:
        """Return the branch without its long lists of candidates, since the cache may keep it."""
        return replace(self, tests=[], values={}) if self.index in _BY_ID else self

    def fetch_hits(self, session: Session, wanted: Sequence[sa.Row]) -> dict[tuple, Hit]:
        if index := _BY_ID.get(self.index):
            tests = [to_sql.build_id_test(index, session.postgres, "shown")]
            values: Values = {
                "shown": set_parameters.encode_integer_set(
                    session.postgres, [row.id for row in wanted]
                )
            }
        else:
            index, values = self.index, self.values
            tests = [*self.tests, index.c.row.in_({row.row for row in wanted})]
        query = index.hits.add_columns(index.c.id.label("id"))
        query = query.where(*tests, (files.c.id + 0).in_({row.file_id for row in wanted}))
        return {
            (row.id, *_HIT(row)): observations.build_hit(row)
            for row in session.all(query, **values)
        }


class _SqlPager:
    def __init__(self, session: Session, filters: Filters, order: SortTerm, count: int) -> None:
        self._session, self._filters, self._order, self._count = session, filters, order, count
        self._by_runs = not any(
            filters.is_set(field)
            for field in FIELDS_BY_SCOPE[Scope.OBSERVATION]
            if field not in _KNOWN_FOR_RUNS
        )

    @cached_property
    def _runs(self) -> list[tuple[sa.Row, Groups]]:
        return list(_count_runs(self._session, self._filters)) if self._by_runs else []

    @cached_property
    def _branches(self) -> list[_Branch]:
        session, filters, order, leading = self._session, self._filters, self._order, None
        if self._by_runs:
            leading = page_order.find_leading_sources(
                session, (run for run, _ in self._runs), filters, order, self._count
            )
        values: Values = {}
        needs_files = not filters.has_only(*_NEED_NO_FILES)
        scans_whole_index = self._by_runs and not needs_files
        found = observations.build_branches(session, filters, values, leading)
        return [
            _Branch(index, tests, values, needs_files, scans_whole_index) for index, tests in found
        ]

    def count_groups(self) -> Groups:
        counted = self._branches[:1] if self._by_runs else self._branches
        found = [branch.count_groups(self._session) for branch in counted]
        return sum(found + [groups for _, groups in self._runs], Groups())

    def fetch_first_rows(self) -> list[tuple[_Branch, sa.Row]]:
        """Return the first rows of all branches in order, each with its branch."""
        found = []
        for branch in self._branches:
            kept = branch.for_hits()
            found += [
                (kept, row)
                for row in branch.fetch_first_rows(self._session, self._order, self._count)
            ]

        def rank(entry: tuple[_Branch, sa.Row]) -> tuple:
            _, row = entry
            # SQL has folded the text already.
            return rank_cell(row.value, self._order.descends, str), row[-_TIE_COUNT:]

        return heapq.nsmallest(self._count, found, rank)


def _page_in_sql(
    session: Session, filters: Filters, order: SortTerm, wanted: slice
) -> tuple[Groups, list[Hit]]:
    sql = _SqlPager(session, filters, order, wanted.stop)
    # Counting one night's frames is quicker than checking that the cache is still right.
    is_quick = filters.night is not None and not large_tables.has_large_tables(session)
    is_cacheable = filters.has_only(*_CACHEABLE) and not is_quick
    groups = (
        result_cache.get_or_compute(session, filters, sql.count_groups)
        if is_cacheable
        else sql.count_groups()
    )
    if groups.total() <= wanted.start:
        return groups, []
    if is_cacheable and order.column != "path" and wanted.stop <= _MAX_CACHED_ROWS:
        # Ties go by path, and a file that moves changes nothing else that the cache watches.
        question = filters, order, wanted.stop, session.value(result_cache.LAST_CHANGE)
        shown = result_cache.get_or_compute(session, question, sql.fetch_first_rows)[wanted]
    else:
        shown = sql.fetch_first_rows()[wanted]
    by_branch, hits = defaultdict(list), dict[tuple, Hit]()
    for branch, row in shown:
        by_branch[branch].append(row)
    for branch, rows in by_branch.items():
        hits |= branch.fetch_hits(session, rows)
    return groups, [hits[row.id, *_HIT(row)] for _, row in shown]


def _find_spellings(column: str, value: str, among: Collection[str]) -> Collection[str]:
    """Return those of some texts, in lower case, that a filter with this value finds."""
    wanted = bands.add_other_spellings([value]) if column == "band" else [value]
    if "*" in value:
        return list(filter(re.compile(globs.build_label_regex(wanted)).match, among))
    return {text.lower() for text in wanted if text.lower() in among}


def _count_values(groups: Groups, column: str) -> dict[str | None, int]:
    """Count one column's values, with the commonest first.

    Each value counts all that a filter for it finds, and is shown in its commonest spelling.
    """
    place, spellings, lowered = COUNTED_COLUMNS.index(column), Counter[str](), Counter[str]()
    for group, count in groups.items():
        if (text := group[place]) is not None:
            spellings[text] += count
            lowered[text.lower()] += count
    found, counted = Counter[str | None](), set[str]()
    for text in sorted(spellings, key=lambda text: (-spellings[text], text)):
        if text.lower() not in counted:
            alike = _find_spellings(column, text, lowered)
            found[text] = sum(lowered[spelling] for spelling in alike)
            counted.update(alike)
    if without := groups.total() - spellings.total():
        found[None] = without
    return dict(found.most_common())


def find_page(
    session: Session, filters: Filters, orders: Sequence[SortTerm], wanted: slice
) -> ResultPage:
    # A private file has no observations, so only --rows can find one.
    searched = replace(
        filters, hides_private=filters.hides_private and bool(filters.rows), broad=True
    )
    order, *further = orders
    if filters.cone or filters.targets or further or order.column not in page_order.SORTED_IN_SQL:
        groups, hits = _page_in_python(session, searched, orders, wanted)
    else:
        groups, hits = _page_in_sql(session, searched, order, wanted)
    counts = {column: _count_values(groups, column) for column in COUNTED_COLUMNS}
    advice = None if groups else no_match.explain_no_match(session, filters)
    return ResultPage(hits, groups.total(), counts, advice)
