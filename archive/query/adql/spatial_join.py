"""This module compares shapes in numpy, where SQL cannot do it or would be too slow.

The comparison runs while the query is compiled, and the statement gets the keys of the rows that
match.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from operator import itemgetter

import numpy as np
import sqlalchemy as sa

from archive.errors import UsageError
from archive.query.adql import position_index
from archive.query.adql.tables import TYPES
from archive.query.adql.values import Link, Origin, Sql, Value
from archive.sky import intersections, shapes
from archive.sky.intersections import Finder, Relation
from archive.sky.shapes import Shapes
from archive.store.db import temp_tables
from archive.store.db.session import Session

MOST_HELD = 200_000  # The smaller of two tables is held in memory.
MOST_MATCHES = 1_000_000
_AT_ONCE = 20_000  # The larger table is read in batches.
_MIRRORED: dict[Relation, Relation] = {
    intersections.meet: intersections.meet,
    intersections.lie_in: intersections.hold,
    intersections.hold: intersections.lie_in,
}

Key = tuple[object, ...]
Pairs = list[Key]  # A pair is the key of one operand followed by the key of the other.


class TooMany(UsageError):
    """A comparison of shapes needs more rows or matches than may be held in memory."""


@dataclass
class Operand:
    """An operand is a shape in a query, which is either fixed or made of values from one table.

    `kind` is "point", "circle", "box" or "polygon"; or "text", for a text that spells a shape; or
    "region", for ObsCore's `s_region`, in which case the values are the row's position.
    """

    kind: str
    values: Sequence[Value]
    origin: Origin | None = None
    fixed: Shapes | None = None

    @property
    def index(self) -> position_index.Places | None:
        """Return the table's position index, if it can find these shapes."""
        at_position = [value.role for value in self.values[:2]] == ["ra", "dec"]
        has_fixed_size = self.kind != "polygon" and None not in (
            v.constant for v in self.values[2:]
        )
        return (
            self.origin.position_index if self.origin and at_position and has_fixed_size else None
        )

    @property
    def keys(self) -> list[tuple[Sql, str]]:
        """Return the columns that tell the operand's shapes apart, each with its datatype."""
        if self.origin and self.origin.key is not None:
            return [(self.origin.key, "long")]
        varying = (value for value in self.values if self.origin and value.constant is None)
        return [(value.sql, value.column.datatype) for value in varying]

    @property
    def columns(self) -> list[Sql]:
        """Return the columns to select: the keys, the values, and a region's footprint."""
        footprint = self.origin.footprint if self.origin and self.kind == "region" else None
        columns = [*(sql for sql, _ in self.keys), *(value.sql for value in self.values)]
        return columns if footprint is None else [*columns, footprint]

    def extract_key(self, row: Sequence) -> Key:
        return tuple(row[: self._key_length])

    def read_shapes(self, rows: Sequence[Sequence]) -> Shapes:
        """Return the shapes in rows that were selected with `columns`."""
        value_columns = range(self._key_length, self._key_length + len(self.values))
        if self.kind == "text":
            texts = map(itemgetter(*value_columns), rows)
            return shapes.of_any([shapes.parse(text) if text else None for text in texts])
        numbers = np.array([list(map(itemgetter(n), rows)) for n in value_columns], float).T
        numbers[np.isinf(numbers)] = np.nan
        if self.kind == "region":
            return shapes.of_footprints(numbers, [row[value_columns.stop] for row in rows])
        if self.kind in ("point", "circle"):
            return shapes.of_circles(numbers)
        return shapes.of_any([(self.kind, row) for row in numbers.tolist()])

    @cached_property
    def _key_length(self) -> int:
        return len(self.keys)


def _select(*operands: Operand) -> sa.Select:
    """Return the query for the columns of operands that come from one table."""
    origin = operands[0].origin
    assert origin is not None
    columns = (sql for operand in operands for sql in operand.columns)
    return sa.select(*(sql.label(f"c{n}") for n, sql in enumerate(columns))).select_from(
        origin.rows
    )


def _batches(session: Session, query: sa.Select) -> Iterator[list[sa.Row]]:
    rows = session.stream(query)
    while batch := list(islice(rows, _AT_ONCE)):
        yield batch


def _held(session: Session, operand: Operand) -> tuple[list[Key], Shapes] | None:
    """Return all keys and shapes of an operand, or None if they are too many to hold in memory."""
    if operand.fixed is not None:
        return [()], operand.fixed
    rows = session.all(_select(operand).limit(MOST_HELD + 1))
    return (
        (list(map(operand.extract_key, rows)), operand.read_shapes(rows))
        if len(rows) <= MOST_HELD
        else None
    )


def _against(
    session: Session, relation: Relation, keys: list[Key], loaded: Shapes, other: Operand
) -> Iterator[Pairs]:
    """Yield the matching pairs between shapes in memory and those of another operand's table.

    If that table has a position index, only the rows near the shapes are read.
    """
    finder, query = Finder(loaded), _select(other)
    if other.index:
        margin = sum(value.constant or 0 for value in other.values[2:])
        wider = Finder(shapes.widened(loaded, margin)) if margin else finder
        if (ids := other.index.find_near(wider, by_footprint=other.kind == "region")) is not None:
            query = query.where(position_index.among(other.columns[0], ids))
    for rows in _batches(session, query):
        for i, j in finder.pairs(relation, other.read_shapes(rows)):
            yield [
                keys[a] + other.extract_key(rows[b])
                for a, b in zip(i.tolist(), j.tolist(), strict=True)
            ]


def _row_by_row(session: Session, relation: Relation, a: Operand, b: Operand) -> Iterator[Pairs]:
    """Yield the matching pairs of two operands from one table, comparing within each row."""
    width = len(a.columns)
    for rows in _batches(session, _select(a, b)):
        b_rows, numbers = [row[width:] for row in rows], np.arange(len(rows))
        for i, _ in intersections.kept(
            relation, a.read_shapes(rows), numbers, b.read_shapes(b_rows), numbers
        ):
            yield [a.extract_key(rows[n]) + b.extract_key(b_rows[n]) for n in i.tolist()]


def _distinct(session: Session, pieces: Iterable[Pairs]) -> Pairs:
    """Return the distinct pairs. Stop if they are too many, or if the query is out of time."""
    pairs: set[Key] = set()
    for piece in pieces:
        pairs.update(piece)
        if session.allowance:
            session.allowance.check()
        if len(pairs) > MOST_MATCHES:
            raise TooMany(
                f"over {MOST_MATCHES:,} rows or pairs of rows meet a condition on shapes",
                remedy="Use smaller shapes, or narrow a table in a subquery",
            )
    return list(pairs)


def _likely_size(operand: Operand) -> int:
    """Rank an operand by its likely number of rows.

    A fixed shape comes first, then an upload, then any other table, and last the tables of
    observations.
    """
    origin = operand.origin
    if origin is None:
        return 0
    if origin.position_index:
        return 3
    return 1 if origin.key is not None else 2


class Matches:
    """This class finds the pairs of keys for which two operands have a relation.

    At least one of the operands must come from a table.
    """

    def __init__(self, session: Session, relation: Relation, a: Operand, b: Operand) -> None:
        self._session = session
        if a.origin is b.origin:
            self._operands = a, b
            self._pairs = _distinct(session, _row_by_row(session, relation, a, b))
            return
        orders = sorted(
            [(relation, a, b), (_MIRRORED[relation], b, a)],
            key=lambda order: _likely_size(order[1]),
        )
        for oriented, smaller, larger in orders:
            if loaded := _held(session, smaller):
                self._operands = smaller, larger
                self._pairs = _distinct(session, _against(session, oriented, *loaded, larger))
                return
        raise TooMany(
            f"to compare shapes, one of the tables must have at most {MOST_HELD:,} rows",
            remedy="Narrow it in a subquery",
        )

    def _create_pair_table(self) -> sa.FromClause:
        first, second = (operand.keys for operand in self._operands)
        numbers = range(len(first) + len(second))
        indexes = filter(None, (numbers[: len(first)], numbers[len(first) :]))
        types = [TYPES[datatype]() for _, datatype in first + second]
        return temp_tables.table(self._session, types, self._pairs, list(indexes))

    def _build_id_filter(self, operand: Operand, column: int) -> Sql | None:
        """Return a test on the ids in one column of the pairs, which the database can look up.

        Return None if the operand has no ids, or if there are too many to list.
        """
        if operand.origin is None or operand.origin.key is None:
            return None
        ids: list = sorted({pair[column] for pair in self._pairs})
        return (
            position_index.among(operand.origin.key, ids)
            if len(ids) <= position_index.MOST_LISTED
            else None
        )

    def build_test(self) -> Sql:
        """Return the condition that a row's keys are among the matching pairs."""
        first, second = self._operands
        if first.origin is None and (listed := self._build_id_filter(second, 0)) is not None:
            return listed
        keys = [sql for sql, _ in first.keys + second.keys]
        return sa.tuple_(*keys).in_(sa.select(self._create_pair_table()))

    def build_link(self) -> Link:
        """Return the pairs as a table that joins the two operands' tables."""
        table, tests, column = self._create_pair_table(), [], 0
        for operand in self._operands:
            assert operand.origin is not None
            if (
                operand.origin.position_index
                and (listed := self._build_id_filter(operand, column)) is not None
            ):
                tests.append((operand.origin, listed))
            for sql, _ in operand.keys:
                tests.append((operand.origin, sql == table.c[column]))
                column += 1
        return Link(table, tests)
