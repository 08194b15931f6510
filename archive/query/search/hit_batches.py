"""This module reads the results of a search as batches of columns, which SQL sorts and limits.

It takes the searches that SQL answers alone: those without a cone, targets or picks.
"""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import sqlalchemy as sa

from archive.model.batches import Batch, batch_rows
from archive.model.filters import Filters
from archive.query.filters import large_tables
from archive.query.filters.file_conditions import build_file_tests
from archive.query.filters.header_conditions import Test, Values
from archive.query.filters.to_sql import FOREVER_DAYS, build_id_test
from archive.query.search import column_order, observations
from archive.query.search.column_order import Sort
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index
from archive.store.schema import runs, versions

# These are the terms of `observations.order_by_time`, each with what stands for NULL in it.
_TIES = {"mjd_start": FOREVER_DAYS, "path": "", "version": 0, "part": 0, "row": -1, "id": 0}
# All sources of a run have the same value in these columns, unless they have their own exposures
# or bands.
_OF_WHOLE_RUNS = (
    "file_id", "path", "kind", "part", "exposure", "band", "instrument", "wavelength_min",
    "wavelength_max", "resolving_power", "version", "type", "product", "rejected", "footprint",
    "loose",
)  # fmt: skip
_SELECT_RUNS = sa.select(
    *runs.c["first_id", "exposed", "bands"],
    *(selects.RUNS.expressions[name].label(name) for name in _OF_WHOLE_RUNS),
).select_from(selects.RUNS.source)
_LIMIT = sa.bindparam("limit", type_=sa.BigInteger)
# Up to this limit, it pays to find the ids of each run's first sources before their columns.
_MAX_LIMIT_FOR_IDS = 5000
_LONG_ID_SET_CHARACTERS = 10_000  # A set of ids is sent as text, and this is over 1,000 ids.
_MERGED_BATCH_ROWS = 1000


def _find_constants(found_runs: Sequence[sa.Row]) -> dict[str, Any]:
    """Return the columns in which all sources of these runs have one value, with that value."""
    constants = {}
    for name in _OF_WHOLE_RUNS:
        if len(values := {getattr(run, name) for run in found_runs}) == 1:
            constants[name] = values.pop()
    if any(run.exposed for run in found_runs):
        constants.pop("exposure", None)
    if any(run.bands for run in found_runs):
        constants.pop("band", None)
    return constants


@lru_cache(maxsize=256)
def _build_statement(
    index: Index,
    tests: tuple[Test, ...],
    columns: tuple[str, ...],
    sort: Sort,
    postgres: bool,
    limited: bool,
) -> sa.Select:
    """Return the query for some columns. A column that is left out does not break ties."""
    named_ties = zip(_TIES, observations.order_by_time(index), strict=True)
    query = (
        sa.select(*(index.expressions[name].label(name) for name in columns))
        .select_from(index.source)
        .where(*tests)
        .order_by(*column_order.build_sort_terms(sort, index, postgres))
        .order_by(*(tie for name, tie in named_ties if name in columns))
    )
    return query.limit(_LIMIT) if limited else query


class _BatchReader:
    """A batch reader reads some columns of each branch of one search, and merges the branches."""

    def __init__(
        self,
        session: Session,
        filters: Filters,
        columns: Sequence[str],
        sort: Sort,
        limit: int | None,
    ) -> None:
        self._session, self._filters, self._sort, self._limit = session, filters, sort, limit
        self._columns = list(dict.fromkeys([*columns, *_TIES]))
        self._values: Values = {} if limit is None else {"limit": limit}

    def _read_runs(self, index: Index) -> Sequence[sa.Row]:
        """Return a row for each run that a branch may read, once for each version that has it."""
        values = dict(self._values)
        tests = build_file_tests(self._filters, values, lookup=False)
        if index is selects.PACKED_BY_RUN and "whole_runs" in values:
            tests = [*tests, large_tables.build_whole_runs_test(self._session.postgres)]
        return self._session.all(_SELECT_RUNS.where(*tests), **values)

    def _find_first_ids(self, run: sa.Row, tests: Sequence[Test]) -> Sequence[int]:
        """Return the ids of a run's first matching sources. Its ids are in order of row."""
        index, constants = selects.PACKED_BY_RUN, _find_constants([run])
        varying = tuple(term for term in self._sort if term.column not in constants)
        query = (
            sa.select(index.c.id)
            .select_from(index.source)
            .where(*tests, runs.c.first_id == run.first_id)
            .where(versions.c.file_id == run.file_id, versions.c.version == run.version)
            .order_by(*column_order.build_sort_terms(varying, index, self._session.postgres))
            .order_by(observations.replace_null(index.c.mjd_start, FOREVER_DAYS), index.c.id)
        )
        return self._session.column(query.limit(_LIMIT), **self._values)

    def _narrow_to_first(self, index: Index, tests: list[Test]) -> tuple[Index, list[Test]]:
        """Return a branch with only those sources of whole runs that can be within the limit."""
        limit = self._limit
        if index is not selects.PACKED_BY_RUN or not limit or limit > _MAX_LIMIT_FOR_IDS:
            return index, tests
        if limit * len(found_runs := self._read_runs(index)) > large_tables.MAX_IDS:
            return index, tests
        ids = [first for run in found_runs for first in self._find_first_ids(run, tests)]
        index, postgres = selects.PACKED_BY_ID, self._session.postgres
        self._values["first_ids"] = set_parameters.encode_integer_set(postgres, ids)
        return index, [build_id_test(index, postgres, "first_ids"), *tests]

    def _read_branch(self, index: Index, tests: list[Test]) -> Iterator[Batch]:
        """Yield the matches of one index in order."""
        has_many_ids = len(str(self._values.get("source_ids"))) > _LONG_ID_SET_CHARACTERS
        is_long = index is selects.PACKED_BY_RUN or (index is selects.PACKED_BY_ID and has_many_ids)
        # Each column costs time in each row, so the constant ones are left out of a long result.
        constants = _find_constants(self._read_runs(index)) if is_long else {}
        varying = tuple(name for name in self._columns if name not in constants)
        statement = _build_statement(
            index,
            tuple(tests),
            varying,
            self._sort,
            self._session.postgres,
            "limit" in self._values,
        )
        for rows in self._session.stream_batches(statement, **self._values):
            found = dict(zip(varying, zip(*rows, strict=True), strict=True))
            found |= {name: (value,) * len(rows) for name, value in constants.items()}
            yield Batch(len(rows), [found[name] for name in self._columns])

    def _rank_rows(self, batch: Batch) -> Iterator[tuple[tuple, tuple]]:
        """Yield each row after a key, by which Python sorts as SQL does."""
        columns = dict(zip(self._columns, batch.columns, strict=True))
        terms: list[Sequence[Any]] = [
            [column_order.rank_value(term, value) for value in columns[term.column]]
            for term in self._sort
        ]
        for name, stand_in in _TIES.items():
            cells = columns[name]
            terms.append([stand_in if c is None else c for c in cells] if None in cells else cells)
        return zip(zip(*terms, strict=True), batch.rows(), strict=True)

    def read(self) -> Iterator[Batch]:
        """Yield the columns that were asked for, and after them those that break ties."""
        session, filters, limit = self._session, self._filters, self._limit
        leading = observations.find_leading_in_time(session, filters, self._sort, limit)
        filled = []
        for branch in observations.build_branches(session, filters, self._values, leading):
            batches = self._read_branch(*self._narrow_to_first(*branch))
            if first := next(batches, None):
                filled.append(chain([first], batches))
        if len(filled) == 1:
            return filled[0]
        ranked = (chain.from_iterable(map(self._rank_rows, batches)) for batches in filled)
        rows = map(itemgetter(1), heapq.merge(*ranked, key=itemgetter(0)))
        return batch_rows(islice(rows, limit), _MERGED_BATCH_ROWS)


def find_hit_batches(
    session: Session,
    filters: Filters,
    columns: Sequence[str],
    sort: Sort = (),
    limit: int | None = None,
) -> Iterator[Batch]:
    """Yield some columns of the matching observations, in order of `sort` and then of time."""
    limit = None if limit is None else min(int(limit), observations.MAX_ROWS)
    for batch in _BatchReader(session, filters, columns, sort, limit).read():
        yield Batch(batch.size, batch.columns[: len(columns)])
