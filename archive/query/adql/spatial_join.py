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
from archive.query.adql.tables import SQL_TYPES
from archive.query.adql.values import CompiledValue, Origin, PairLink, Sql
from archive.sky import intersections, shapes
from archive.sky.intersections import ShapeIndex, ShapeRelation
from archive.sky.shapes import Shapes
from archive.store.db import temp_tables
from archive.store.db.session import Session

MAX_ROWS_IN_MEMORY = 200_000  # The smaller of two tables is held in memory.
MAX_MATCHES = 1_000_000
_BATCH_ROWS = 20_000  # The larger table is read in batches.
_MIRRORED_RELATIONS: dict[ShapeRelation, ShapeRelation] = {
    intersections.shapes_intersect: intersections.shapes_intersect,
    intersections.shapes_lie_inside: intersections.shapes_contain,
    intersections.shapes_contain: intersections.shapes_lie_inside,
}

RowKey = tuple[object, ...]
KeyPairs = list[RowKey]  # A pair is the key of one operand followed by the key of the other.


class TooManyRowsError(UsageError):
    """A comparison of shapes needs more rows or matches than may be held in memory."""


@dataclass
class ShapeOperand:
    """An operand is a shape in a query, which is either fixed or made of values from one table.

    `kind` is "point", "circle", "box" or "polygon"; or "text", for a text that spells a shape; or
    "region", for ObsCore's `s_region`, in which case the values are the row's position.
    """

    kind: str
    values: Sequence[CompiledValue]
    origin: Origin | None = None
    fixed: Shapes | None = None

    @property
    def index(self) -> position_index.PositionIndex | None:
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

    def extract_key(self, row: Sequence) -> RowKey:
        return tuple(row[: self._key_length])

    def read_shapes(self, rows: Sequence[Sequence]) -> Shapes:
        """Return the shapes in rows that were selected with `columns`."""
        value_columns = range(self._key_length, self._key_length + len(self.values))
        if self.kind == "text":
            texts = map(itemgetter(*value_columns), rows)
            return shapes.shapes_from_numbers(
                [shapes.parse_shape(text) if text else None for text in texts]
            )
        numbers = np.array([list(map(itemgetter(n), rows)) for n in value_columns], float).T
        numbers[np.isinf(numbers)] = np.nan
        if self.kind == "region":
            return shapes.shapes_from_footprints(numbers, [row[value_columns.stop] for row in rows])
        if self.kind in ("point", "circle"):
            return shapes.shapes_from_circles(numbers)
        return shapes.shapes_from_numbers([(self.kind, row) for row in numbers.tolist()])

    @cached_property
    def _key_length(self) -> int:
        return len(self.keys)


def _select_operands(*operands: ShapeOperand) -> sa.Select:
    """Return the query for the columns of operands that come from one table."""
    origin = operands[0].origin
    assert origin is not None
    columns = (sql for operand in operands for sql in operand.columns)
    return sa.select(*(sql.label(f"c{n}") for n, sql in enumerate(columns))).select_from(
        origin.rows
    )


def _read_batches(session: Session, query: sa.Select) -> Iterator[list[sa.Row]]:
    rows = session.stream(query)
    while batch := list(islice(rows, _BATCH_ROWS)):
        yield batch


def _load_shapes(session: Session, operand: ShapeOperand) -> tuple[list[RowKey], Shapes] | None:
    """Return all keys and shapes of an operand, or None if they are too many to hold in memory."""
    if operand.fixed is not None:
        return [()], operand.fixed
    rows = session.all(_select_operands(operand).limit(MAX_ROWS_IN_MEMORY + 1))
    return (
        (list(map(operand.extract_key, rows)), operand.read_shapes(rows))
        if len(rows) <= MAX_ROWS_IN_MEMORY
        else None
    )


def _match_against_table(
    session: Session,
    relation: ShapeRelation,
    keys: list[RowKey],
    loaded: Shapes,
    other: ShapeOperand,
) -> Iterator[KeyPairs]:
    """Yield the matching pairs between shapes in memory and those of another operand's table.

    If that table has a position index, only the rows near the shapes are read.
    """
    finder, query = ShapeIndex(loaded), _select_operands(other)
    if other.index:
        margin = sum(value.constant or 0 for value in other.values[2:])
        wider = ShapeIndex(shapes.bounding_circles(loaded, margin)) if margin else finder
        if (ids := other.index.find_near(wider, by_footprint=other.kind == "region")) is not None:
            query = query.where(position_index.build_id_test(other.columns[0], ids))
    for rows in _read_batches(session, query):
        for i, j in finder.pairs(relation, other.read_shapes(rows)):
            yield [
                keys[a] + other.extract_key(rows[b])
                for a, b in zip(i.tolist(), j.tolist(), strict=True)
            ]


def _match_within_rows(
    session: Session, relation: ShapeRelation, a: ShapeOperand, b: ShapeOperand
) -> Iterator[KeyPairs]:
    """Yield the matching pairs of two operands from one table, comparing within each row."""
    width = len(a.columns)
    for rows in _read_batches(session, _select_operands(a, b)):
        b_rows, numbers = [row[width:] for row in rows], np.arange(len(rows))
        for i, _ in intersections.filter_related_pairs(
            relation, a.read_shapes(rows), numbers, b.read_shapes(b_rows), numbers
        ):
            yield [a.extract_key(rows[n]) + b.extract_key(b_rows[n]) for n in i.tolist()]


def _collect_pairs(session: Session, pieces: Iterable[KeyPairs]) -> KeyPairs:
    """Return the distinct pairs. Stop if they are too many, or if the query is out of time."""
    pairs: set[RowKey] = set()
    for piece in pieces:
        pairs.update(piece)
        if session.time_limit:
            session.time_limit.check()
        if len(pairs) > MAX_MATCHES:
            raise TooManyRowsError(
                f"over {MAX_MATCHES:,} rows or pairs of rows meet a condition on shapes",
                remedy="Use smaller shapes, or narrow a table in a subquery",
            )
    return list(pairs)


def _rank_by_size(operand: ShapeOperand) -> int:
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


class ShapeMatches:
    """This class finds the pairs of keys for which two operands have a relation.

    At least one of the operands must come from a table.
    """

    def __init__(
        self, session: Session, relation: ShapeRelation, a: ShapeOperand, b: ShapeOperand
    ) -> None:
        self._session = session
        if a.origin is b.origin:
            self._operands = a, b
            self._pairs = _collect_pairs(session, _match_within_rows(session, relation, a, b))
            return
        orders = sorted(
            [(relation, a, b), (_MIRRORED_RELATIONS[relation], b, a)],
            key=lambda order: _rank_by_size(order[1]),
        )
        for oriented, smaller, larger in orders:
            if loaded := _load_shapes(session, smaller):
                self._operands = smaller, larger
                self._pairs = _collect_pairs(
                    session, _match_against_table(session, oriented, *loaded, larger)
                )
                return
        raise TooManyRowsError(
            f"to compare shapes, one of the tables must have at most {MAX_ROWS_IN_MEMORY:,} rows",
            remedy="Narrow it in a subquery",
        )

    def _create_pair_table(self) -> sa.FromClause:
        first, second = (operand.keys for operand in self._operands)
        numbers = range(len(first) + len(second))
        indexes = filter(None, (numbers[: len(first)], numbers[len(first) :]))
        types = [SQL_TYPES[datatype]() for _, datatype in first + second]
        return temp_tables.make_temporary_table(self._session, types, self._pairs, list(indexes))

    def _build_id_filter(self, operand: ShapeOperand, column: int) -> Sql | None:
        """Return a test on the ids in one column of the pairs, which the database can look up.

        Return None if the operand has no ids, or if there are too many to list.
        """
        if operand.origin is None or operand.origin.key is None:
            return None
        ids: list = sorted({pair[column] for pair in self._pairs})
        return (
            position_index.build_id_test(operand.origin.key, ids)
            if len(ids) <= position_index.MAX_LISTED_IDS
            else None
        )

    def build_test(self) -> Sql:
        """Return the condition that a row's keys are among the matching pairs."""
        first, second = self._operands
        if first.origin is None and (listed := self._build_id_filter(second, 0)) is not None:
            return listed
        keys = [sql for sql, _ in first.keys + second.keys]
        return sa.tuple_(*keys).in_(sa.select(self._create_pair_table()))

    def build_link(self) -> PairLink:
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
        return PairLink(table, tests)
