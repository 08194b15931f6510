"""This module finds which rows of one file match some filters, as arrays of their numbers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import sqlalchemy as sa

from archive.model.filters import Filters
from archive.query.filters import large_tables, table_cells
from archive.query.filters.header_conditions import Values
from archive.query.search import files, observations
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.schema import runs

# Each match is a part's number, and some of its rows. The row _WHOLE_PART stands for no row.
_Match = tuple[int, np.ndarray]
_WHOLE_PART = -1
_MATCHES_PER_BATCH = 50_000


def _group_by_part(pairs: Iterable[Iterable[int | None]]) -> Iterator[_Match]:
    """Turn pairs of a part and a row into arrays."""
    remaining = iter(pairs)
    while True:
        by_part = defaultdict(list)
        for part, row in islice(remaining, _MATCHES_PER_BATCH):
            by_part[part].append(_WHOLE_PART if row is None else row)
        if not by_part:
            return
        yield from ((part or 0, np.array(rows, np.int64)) for part, rows in by_part.items())


def _read_integers(session: Session, query: sa.Select, **values: object) -> np.ndarray:
    """Return the one column of a query. Fetching it as one text is several times faster."""
    as_text = sa.cast(query.selected_columns[0], sa.Text)
    joined = query.with_only_columns(sa.func.aggregate_strings(as_text, ","))
    return np.fromstring(session.value(joined, **values) or "", np.int64, sep=",")


def _match_whole_runs(
    session: Session, filters: Filters, passing: dict[sa.Row, sa.Select | None]
) -> Iterator[_Match]:
    """Yield the matches in the runs that must be read whole, given the rows that pass in each.

    One pass over the sources and one over the cells are quicker than a lookup for each source.
    """
    values: Values = {}
    others = replace(filters, rows=())
    for index, tests in large_tables.build_source_branches(session, others, values, None):
        if index is not selects.PACKED_BY_RUN:
            continue
        query = sa.select(index.c.row).select_from(index.source).where(*tests)
        for run, cells in passing.items():
            rows = _read_integers(session, query.where(runs.c.first_id == run.first_id), **values)
            if cells is not None and len(rows):
                nearby = cells.selected_columns[0].between(int(rows.min()), int(rows.max()))
                rows = rows[np.isin(rows, _read_integers(session, cells.where(nearby)))]
            yield run.part, rows


def _find_matches(session: Session, filters: Filters) -> Iterator[_Match]:
    if filters.cone or filters.picks or filters.targets is not None:
        hits = files.find_hits(session, filters, order=observations.order_by_file)
        yield from _group_by_part((hit.part, hit.row) for hit in hits)
        return
    values: Values = {}
    for index, tests in observations.build_branches(session, filters, values):
        if index is selects.PACKED_BY_RUN:
            passing = {
                run: table_cells.select_passing_rows(session, filters.rows, run)
                for run in large_tables.list_runs_of_files(session, filters)
            }
            if all(is_exact for _, is_exact in passing.values()):
                queries = {run: rows for run, (rows, _) in passing.items()}
                yield from _match_whole_runs(session, filters, queries)
                continue
        query = sa.select(index.c.part, index.c.row).select_from(index.source).where(*tests)
        yield from _group_by_part(session.stream(query, **values))


def find_matching_rows(
    session: Session, filters: Filters
) -> tuple[dict[int, np.ndarray], set[int]]:
    """Return the matching rows of each part in order, and the parts that match as a whole.

    The filters must name one version of one file.
    """
    batches = defaultdict(list)
    for part, rows in _find_matches(session, filters):
        batches[part].append(rows)
    by_part, whole = {}, set()
    for part in sorted(batches):
        rows = np.sort(np.concatenate(batches.pop(part)))
        if _WHOLE_PART in rows[:1]:
            whole.add(part)
        # This drops each repeated row, and _WHOLE_PART too.
        if len(rows := rows[np.diff(rows, prepend=_WHOLE_PART) > 0]):
            by_part[part] = rows
    return by_part, whole
