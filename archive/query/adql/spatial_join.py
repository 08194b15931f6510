"""Geometry that SQL cannot do, or not in time. It is worked out first, and SQL gets the result."""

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

MOST_HELD = 200_000  # rows of the smaller of two tables
MOST_MATCHES = 1_000_000
_AT_ONCE = 20_000  # rows of the larger
_MIRRORED: dict[Relation, Relation] = {
    intersections.meet: intersections.meet,
    intersections.lie_in: intersections.hold,
    intersections.hold: intersections.lie_in,
}

Key = tuple[object, ...]
Pairs = list[Key]  # the keys of one operand, and then those of the other


class TooMany(UsageError):
    pass


@dataclass
class Operand:
    """A shape in a query. It is fixed, or else its values come from one table."""

    kind: str  # point, circle, box or polygon; text that spells one; or region, with its position
    values: Sequence[Value]
    origin: Origin | None = None
    fixed: Shapes | None = None

    @property
    def places(self) -> position_index.Places | None:
        """The index, if it can find these shapes."""
        at_position = [value.role for value in self.values[:2]] == ["ra", "dec"]
        is_even = self.kind != "polygon" and None not in (v.constant for v in self.values[2:])
        return self.origin.places if self.origin and at_position and is_even else None

    @property
    def keys(self) -> list[tuple[Sql, str]]:
        """What tells its shapes apart, each with its datatype."""
        if self.origin and self.origin.key is not None:
            return [(self.origin.key, "long")]
        varying = (value for value in self.values if self.origin and value.constant is None)
        return [(value.sql, value.column.datatype) for value in varying]

    @property
    def columns(self) -> list[Sql]:
        footprint = self.origin.footprint if self.origin and self.kind == "region" else None
        found = [*(sql for sql, _ in self.keys), *(value.sql for value in self.values)]
        return found if footprint is None else [*found, footprint]

    def key(self, row: Sequence) -> Key:
        return tuple(row[: self._width])

    def read(self, rows: Sequence[Sequence]) -> Shapes:
        """From rows of `columns`."""
        given = range(self._width, self._width + len(self.values))
        if self.kind == "text":
            texts = map(itemgetter(*given), rows)
            return shapes.of_any([shapes.parse(text) if text else None for text in texts])
        numbers = np.array([list(map(itemgetter(n), rows)) for n in given], float).T
        numbers[np.isinf(numbers)] = np.nan
        if self.kind == "region":
            return shapes.of_footprints(numbers, [row[given.stop] for row in rows])
        if self.kind in ("point", "circle"):
            return shapes.of_circles(numbers)
        return shapes.of_any([(self.kind, row) for row in numbers.tolist()])

    @cached_property
    def _width(self) -> int:
        return len(self.keys)


def _select(*operands: Operand) -> sa.Select:
    origin = operands[0].origin
    assert origin is not None
    columns = (sql for operand in operands for sql in operand.columns)
    return sa.select(*(sql.label(f"c{n}") for n, sql in enumerate(columns))).select_from(
        origin.rows
    )


def _batches(session: Session, query: sa.Select) -> Iterator[list[sa.Row]]:
    rows = session.stream(query)
    while some := list(islice(rows, _AT_ONCE)):
        yield some


def _held(session: Session, operand: Operand) -> tuple[list[Key], Shapes] | None:
    if operand.fixed is not None:
        return [()], operand.fixed
    rows = session.all(_select(operand).limit(MOST_HELD + 1))
    return (list(map(operand.key, rows)), operand.read(rows)) if len(rows) <= MOST_HELD else None


def _against(
    session: Session, relation: Relation, keys: list[Key], own: Shapes, other: Operand
) -> Iterator[Pairs]:
    finder, query = Finder(own), _select(other)
    if other.places:
        margin = sum(value.constant or 0 for value in other.values[2:])
        wider = Finder(shapes.widened(own, margin)) if margin else finder
        if (ids := other.places.near(wider, by_footprint=other.kind == "region")) is not None:
            query = query.where(position_index.among(other.columns[0], ids))
    for rows in _batches(session, query):
        for i, j in finder.pairs(relation, other.read(rows)):
            yield [
                keys[a] + other.key(rows[b]) for a, b in zip(i.tolist(), j.tolist(), strict=True)
            ]


def _row_by_row(session: Session, relation: Relation, a: Operand, b: Operand) -> Iterator[Pairs]:
    width = len(a.columns)
    for rows in _batches(session, _select(a, b)):
        theirs, numbers = [row[width:] for row in rows], np.arange(len(rows))
        for i, _ in intersections.kept(relation, a.read(rows), numbers, b.read(theirs), numbers):
            yield [a.key(rows[n]) + b.key(theirs[n]) for n in i.tolist()]


def _distinct(session: Session, pieces: Iterable[Pairs]) -> Pairs:
    found: set[Key] = set()
    for piece in pieces:
        found.update(piece)
        if session.allowance:
            session.allowance.check()
        if len(found) > MOST_MATCHES:
            raise TooMany(f"over {MOST_MATCHES:,} rows or pairs of rows meet a condition on shapes")
    return list(found)


def _likely_size(operand: Operand) -> int:
    """Fixed, uploaded, any other table, or the index."""
    origin = operand.origin
    return 0 if origin is None else 3 if origin.places else 1 if origin.key is not None else 2


class Matches:
    """The keys for which two operands have a relation. One at least is not fixed."""

    def __init__(self, session: Session, relation: Relation, a: Operand, b: Operand) -> None:
        self._session = session
        if a.origin is b.origin:
            self._operands, self._pairs = (
                (a, b),
                _distinct(session, _row_by_row(session, relation, a, b)),
            )
            return
        ways = sorted(
            [(relation, a, b), (_MIRRORED[relation], b, a)], key=lambda w: _likely_size(w[1])
        )
        for chosen, smaller, larger in ways:
            if held := _held(session, smaller):
                self._operands = smaller, larger
                self._pairs = _distinct(session, _against(session, chosen, *held, larger))
                return
        raise TooMany(
            f"to compare shapes, one of the two tables may have {MOST_HELD:,} rows; narrow it "
            "in a subquery"
        )

    def _table(self) -> sa.FromClause:
        first, second = (operand.keys for operand in self._operands)
        numbers = range(len(first) + len(second))
        indexes = filter(None, (numbers[: len(first)], numbers[len(first) :]))
        types = [TYPES[datatype]() for _, datatype in first + second]
        return temp_tables.table(self._session, types, self._pairs, list(indexes))

    def _listed(self, operand: Operand, place: int) -> Sql | None:
        """A test on the ids in one column of the pairs, which the database can look up."""
        if operand.origin is None or operand.origin.key is None:
            return None
        ids: list = sorted({pair[place] for pair in self._pairs})
        return (
            position_index.among(operand.origin.key, ids)
            if len(ids) <= position_index.MOST_LISTED
            else None
        )

    def test(self) -> Sql:
        first, second = self._operands
        if first.origin is None and (listed := self._listed(second, 0)) is not None:
            return listed
        keys = [sql for sql, _ in first.keys + second.keys]
        return sa.tuple_(*keys).in_(sa.select(self._table()))

    def link(self) -> Link:
        """For operands from two tables."""
        table, tests, place = self._table(), [], 0
        for operand in self._operands:
            assert operand.origin is not None
            if operand.origin.places and (listed := self._listed(operand, place)) is not None:
                tests.append((operand.origin, listed))
            for sql, _ in operand.keys:
                tests.append((operand.origin, sql == table.c[place]))
                place += 1
        return Link(table, tests)
