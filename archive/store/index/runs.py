"""This module writes, compares and deletes the runs that `run_builder.py` builds."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice, zip_longest

import numpy as np
import sqlalchemy as sa

from archive.model.observations import to_list_with_none
from archive.store.db import bulk
from archive.store.db.lookups import Lookup
from archive.store.db.session import Session
from archive.store.index import run_keys, selects
from archive.store.index.run_builder import CELL_COUNT, DAY_COUNT, RunBuilder, SourceBatch
from archive.store.schema import key_blocks, runs, source_names, sources

_INTEGER_COLUMNS = ("row", "cell", "night")
_VALUE_COLUMNS = [column.name for column in sources.c if column.name not in ("id", "content_id")]
_BLOCKS_AT_ONCE = 2000
_FIRST, _LAST = (sa.bindparam(name, type_=sa.BigInteger) for name in ("first", "last"))
RUNS_OF_CONTENT = Lookup(runs.select(), runs.c.content_id, runs.c.first_id)
_SELECT_NAMES = source_names.select().where(source_names.c.source_id.between(_FIRST, _LAST))
_SELECT_BLOCKS = (
    sa.select(*key_blocks.c[("first_id", *run_keys.KeyBlock._fields)])
    .where(key_blocks.c.id.between(_FIRST, _LAST))
    .order_by(key_blocks.c.id)
)
_DELETIONS = [
    key.table.delete().where(key.between(_FIRST, _LAST))
    for key in (sources.c.id, source_names.c.source_id, key_blocks.c.id, runs.c.first_id)
]


def _values_for_driver(session: Session, name: str, values: np.ndarray) -> Sequence[object]:
    if name == "object" and session.postgres:
        return list(map(str, values.tolist()))
    if values.dtype.kind != "f":
        return values.tolist()
    if name not in _INTEGER_COLUMNS:
        # SQLite turns NaN into NULL itself.
        return to_list_with_none(values) if session.postgres else values.tolist()
    if not np.isnan(values).any():
        return values.astype("i8").tolist()
    return [None if value is None else int(value) for value in to_list_with_none(values)]


class RunWriter:
    """This writes runs to the database, batch by batch.

    A run's ids must be consecutive, so nothing else may take ids of observations between its first
    batch and its end.
    """

    def __init__(self, session: Session, content_id: int, label_key: int) -> None:
        self._session, self._content_id, self._label_key = session, content_id, label_key
        self._first_id = 0

    def add(self, batch: SourceBatch) -> None:
        session, first = self._session, self._session.allocate("observation", batch.size)
        self._first_id = first - batch.start
        numbers = batch.numbers.items()
        columns = {
            name: _values_for_driver(session, name, values) for name, values in numbers
        } | batch.texts
        ids = range(first, first + batch.size)
        if session.postgres or not batch.start or not columns:
            # After the first batch, SQLite assigns the next ids itself.
            columns["id"] = ids
        constants = {"content_id": self._content_id}
        bulk.insert_columns(session, sources.name, list(columns), list(columns.values()), constants)
        others = [(self._first_id + place, key) for place, key in batch.other_keys]
        bulk.insert_rows(session, source_names.name, source_names.c.keys(), others)

    def end(self, run: RunBuilder) -> None:
        blocks, count = run.make_blocks(), 0
        while batch := list(islice(blocks, _BLOCKS_AT_ONCE)):
            first = self._session.allocate("observation", len(batch))
            rows = [(first + n, self._first_id, *block) for n, block in enumerate(batch)]
            bulk.insert_rows(self._session, key_blocks.name, key_blocks.c.keys(), rows)
            count += len(batch)
        ids = {"first_id": self._first_id, "last_id": self._first_id + run.size - 1}
        entry = run.make_row() | ids | {"content_id": self._content_id, "blocks": count}
        self._session.execute(runs.insert(), label_key=self._label_key, **entry)


def _column_agrees(batch: SourceBatch, name: str, stored: Sequence[object]) -> bool:
    if name in batch.texts:
        return stored == batch.texts[name]
    if name == "object":
        return stored == list(map(str, batch.numbers[name].tolist()))
    try:
        values = np.array(stored, float)
    except (TypeError, ValueError):
        return False
    return np.allclose(values, batch.numbers[name], 0, 1e-9, equal_nan=True)


def _values_agree(stored: object, fresh: object) -> bool:
    if isinstance(stored, float) and isinstance(fresh, float):
        return math.isclose(stored, fresh, rel_tol=1e-12)
    return stored == fresh


class RunComparer:
    """This stands in for a `RunWriter`, and compares the runs with those that are stored."""

    def __init__(self, session: Session, content_id: int, label_key: int) -> None:
        self._session, self._content_id = session, content_id
        stored = RUNS_OF_CONTENT.read(session, content_id)
        self._unmatched_runs = [run for run in stored if run.label_key == label_key]
        self._agreed = True

    @property
    def matches_stored_runs(self) -> bool:
        """Return whether every run equalled a stored one, and no stored run is left over."""
        return self._agreed and not self._unmatched_runs

    def _batch_agrees(self, first_id: int, batch: SourceBatch) -> bool:
        ids = range(first_id + batch.start, first_id + batch.start + batch.size)
        present = [*batch.numbers, *batch.texts]
        empty = [name for name in _VALUE_COLUMNS if name not in present]
        columns = bulk.read_sources(self._session, present or ["id"], empty, self._content_id, ids)
        others = self._session.all(_SELECT_NAMES, first=ids[0], last=ids[-1])
        return (
            len(columns[0]) == batch.size
            and all(map(partial(_column_agrees, batch), present, columns))
            and {(other.source_id - first_id, other.name_key) for other in others}
            == set(batch.other_keys)
        )

    def _run_agrees(self, stored: sa.Row, run: RunBuilder) -> bool:
        ids = {"first": stored.last_id + 1, "last": stored.last_id + stored.blocks}
        fresh = ((stored.first_id, *block) for block in run.make_blocks())
        return (
            stored.last_id - stored.first_id + 1 == run.size
            and all(
                _values_agree(getattr(stored, name), value)
                for name, value in run.make_row().items()
            )
            and not sum(
                a != b for a, b in zip_longest(self._session.stream(_SELECT_BLOCKS, **ids), fresh)
            )
        )

    def add(self, batch: SourceBatch) -> None:
        self._agreed &= bool(self._unmatched_runs)
        self._agreed = self._agreed and self._batch_agrees(self._unmatched_runs[0].first_id, batch)

    def end(self, run: RunBuilder) -> None:
        self._agreed = self._agreed and self._run_agrees(self._unmatched_runs.pop(0), run)


def delete_runs(session: Session, stored: Iterable[sa.Row]) -> None:
    for run in stored:
        for deletion in _DELETIONS:
            session.execute(deletion, first=run.first_id, last=run.last_id + run.blocks)


def read_run_counts(session: Session) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the counts of sources by sky cell and by day, for each run of a findable version."""
    for run in session.stream_singly(
        sa.select(*runs.c["cells", "days"]).select_from(selects.RUNS.source)
    ):
        yield np.frombuffer(run.cells, CELL_COUNT), np.frombuffer(run.days, DAY_COUNT)
