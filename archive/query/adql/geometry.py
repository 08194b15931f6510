"""ADQL's geometry. Points and circles are compared in SQL, and other shapes by `matching.py`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.filters import Cone
from archive.model.vo import Column
from archive.query.adql import functions
from archive.query.adql.spatial_join import Matches, Operand, TooMany
from archive.query.adql.values import Link, Origin, Sql, Value, called
from archive.sky import intersections, shapes
from archive.store.db.session import Session

_SHAPES = ("point", "circle", "box", "polygon")
_RELATIONS = {"contains": intersections.lie_in, "intersects": intersections.meet}
FUNCTIONS = (*_SHAPES, *_RELATIONS, "region", "distance", "coord1", "coord2")
_SLACK = 1e-9  # degrees; the exact test is SQL's


class _Term(NamedTuple):
    """A value, and the tables that it depends on. None stands for what is not one table."""

    value: Value
    origins: frozenset[Origin | None]


class _Shape(NamedTuple):
    kind: str
    terms: Sequence[_Term]
    fixed: tuple[str, Sequence[float]] | None = None

    @property
    def origins(self) -> frozenset[Origin | None]:
        return frozenset().union(*(term.origins for term in self.terms))

    @property
    def is_round(self) -> bool:
        return self.kind in ("point", "circle") and bool(self.terms)

    def operand(self) -> Operand:
        if self.fixed:
            return Operand(self.kind, (), fixed=shapes.of_any([self.fixed]))
        if len(self.origins) != 1 or None in self.origins:
            raise UsageError(
                f"the numbers of this {self.kind.upper()} must be plain constants, or come from "
                "one table"
            )
        (origin,) = self.origins
        return Operand(self.kind, [term.value for term in self.terms], origin)


def _made(kind: str, terms: Sequence[_Term]) -> _Shape:
    numbers = [term.value.constant for term in terms if term.value.constant is not None]
    return _Shape(kind, terms, (kind, numbers) if len(numbers) == len(terms) else None)


def _check(kind: str, numbers: Sequence[float]) -> None:
    for dec in numbers[1::2] if kind == "polygon" else numbers[1:2]:
        if abs(dec) > 90:
            raise UsageError(f"a declination of {dec:g} is off the sky")
    if kind == "box" and not all(0 <= size < 180 for size in numbers[2:]):
        raise UsageError("the sides of a BOX must be from 0 to less than 180 degrees")


class Geometry:
    def __init__(self, session: Session, value: Callable[[exp.Expr], Value]) -> None:
        self._session, self._value = session, value
        self.links: list[Link] = []  # which the FROM clause must join

    def _term(self, node: exp.Expr, *, as_text: bool = False) -> _Term:
        value = self._value(node)
        if value.is_text != as_text:
            raise UsageError(f"{node.sql()[:80]} is not {'a shape' if as_text else 'a number'}")
        if node.find(exp.Query):
            return _Term(value, frozenset([None]))
        columns = map(self._value, node.find_all(exp.Column))
        return _Term(value, frozenset(column.origin for column in columns))

    def _numbers(self, node: exp.Expr) -> list[_Term]:
        given = list(node.expressions)
        if given and (given[0].is_string or isinstance(given[0], exp.Null)):
            system = given.pop(0)
            shapes.check_frame(system.name if system.is_string else "")
        found = []
        for one in given:
            found += self._point(one) if called(one) == "point" else [self._term(one)]
        if not shapes.fits(called(node), len(found)):
            raise UsageError(f"{node.sql()[:80]} has the wrong number of arguments")
        return found

    def _point(self, node: exp.Expr) -> list[_Term]:
        if called(node) != "point":
            raise UsageError(f"this service needs a POINT where it found {node.sql()[:80]}")
        return self._numbers(node)

    def _shape(self, node: exp.Expr) -> _Shape:
        node = node.unnest() if isinstance(node, exp.Paren) else node
        if called(node) == "region" and len(node.expressions) == 1:
            node = node.expressions[0]
        if node.is_string:
            found = _Shape("text", (), shapes.parse(node.name))
        elif called(node) in _SHAPES:
            found = _made(called(node), self._numbers(node))
        else:
            term = self._term(node, as_text=True)
            if term.value.role == "region" and (origin := term.value.origin):
                return _Shape("region", [_Term(value, term.origins) for value in origin.position])
            return _Shape("text", [term])
        if found.fixed:
            _check(*found.fixed)
        return found

    def _ends(self, node: exp.Expr) -> list[_Term]:
        """The two positions of a DISTANCE."""
        if len(node.expressions) == 4:
            return list(map(self._term, node.expressions))
        return [term for end in node.expressions for term in self._point(end)]

    def _distance(self, ends: Sequence[_Term]) -> Sql:
        ra1, dec1, ra2, dec2 = (sa.cast(end.value.sql, sa.Double) for end in ends)
        return functions.distance(ra1, dec1, ra2, dec2, self._session.postgres)

    def _of_round(self, name: str, a: _Shape, b: _Shape) -> Sql:
        inner, outer = (s.terms[2].value.sql if s.terms[2:] else functions.real(0) for s in (a, b))
        room = outer - inner if name == "contains" else outer + inner
        return self._distance([*a.terms[:2], *b.terms[:2]]) <= room

    def _relation(self, name: str, a: _Shape, b: _Shape) -> Sql:
        if a.is_round and b.is_round:
            return self._of_round(name, a, b)
        first, second = a.operand(), b.operand()
        if first.fixed is not None and second.fixed is not None:
            only = np.zeros(1, int)
            (holds,) = _RELATIONS[name](first.fixed, only, second.fixed, only)
            return functions.real(holds) > functions.real(0)
        test = Matches(self._session, _RELATIONS[name], first, second).test()
        given = (value.sql.is_not(None) for value in (*first.values, *second.values))
        return sa.case((sa.and_(*given), test))

    def call(self, name: str, node: exp.Expr) -> Value:
        given = node.expressions
        if name in ("coord1", "coord2") and len(given) == 1:
            coordinate = self._point(given[0])[name == "coord2"]
            return Value(coordinate.value.sql, Column(name, "double", "deg"))
        if name == "distance" and len(given) in (2, 4):
            column = Column(name, "double", "deg", "pos.angDistance")
            return Value(self._distance(self._ends(node)), column)
        if name in _RELATIONS and len(given) == 2:
            test = self._relation(name, *map(self._shape, given))
            return Value(sa.cast(test, sa.Integer), Column(name, "int"))
        if name in (*_SHAPES, "region"):
            raise UsageError(f"{name.upper()} can stand only inside CONTAINS or INTERSECTS")
        raise UsageError(f"{name.upper()} does not take {len(given)} arguments")

    # Conditions that every row of the result meets, so that an index may serve.

    def _in_cone(self, point: _Shape, cone: Cone) -> Sql:
        ra, dec = (term.value for term in point.terms)
        origin = ra.origin
        if (ra.role, dec.role) == ("ra", "dec") and origin and origin is dec.origin:
            assert origin.places and origin.key is not None
            return origin.places.lookup(origin.key, cone)
        reach = cone.radius + _SLACK
        return dec.sql.between(functions.real(cone.dec - reach), functions.real(cone.dec + reach))

    def _narrowed(self, ends: Sequence[_Term], radius: _Term) -> Sql:
        """A test that all pass whose two positions are within the radius of each other."""
        ways = (ends[:2], ends[2:]), (ends[2:], ends[:2])
        for point, circle in ((_made("point", a), _made("circle", [*b, radius])) for a, b in ways):
            if circle.fixed and not point.fixed and math.isfinite(sum(circle.fixed[1])):
                _check(*circle.fixed)
                ra, dec, degrees = circle.fixed[1]
                return self._in_cone(point, Cone(ra, dec, max(degrees, 0)))
            own, theirs = point.origins, circle.origins
            if len(own) == len(theirs) == 1 and own != theirs and None not in own | theirs:
                with suppress(TooMany):  # SQL may still find the first few
                    operands = point.operand(), circle.operand()
                    self.links.append(Matches(self._session, intersections.meet, *operands).link())
                break
        return sa.true()

    def holding(self, node: exp.Expr) -> Sql | None:
        """That a call of CONTAINS or INTERSECTS gives 1."""
        if (name := called(node)) not in _RELATIONS or len(node.expressions) != 2:
            return None
        a, b = map(self._shape, node.expressions)
        if a.is_round and b.is_round:
            exact, radii = self._of_round(name, a, b), [*a.terms[2:], *b.terms[2:]]
            if len(radii) != 1:
                return exact
            return sa.and_(self._narrowed([*a.terms[:2], *b.terms[:2]], radii[0]), exact)
        if a.fixed and b.fixed:
            return None
        first, second = a.operand(), b.operand()
        matches = Matches(self._session, _RELATIONS[name], first, second)
        if first.origin and second.origin and first.origin is not second.origin:
            self.links.append(matches.link())
            return sa.true()
        return matches.test()

    def within(self, node: exp.Expr, limit: exp.Expr) -> Sql:
        """A test that all pass for which a call of DISTANCE gives at most the limit."""
        if called(node) != "distance" or len(node.expressions) not in (2, 4):
            return sa.true()
        return self._narrowed(self._ends(node), self._term(limit))
