"""ADQL's values and conditions, as SQLAlchemy expressions. What is not listed here is refused."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.filters import Cone
from archive.model.vo import Column
from archive.query.adql import functions
from archive.query.adql.functions import Sql
from archive.query.adql.tables import TYPES

_COMPARISONS: dict[type, str] = {
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_ARITHMETIC = {
    exp.Add: operator.add,
    exp.Sub: operator.sub,
    exp.Mul: operator.mul,
    exp.Div: operator.truediv,
}
_USUAL_LENGTH = 100
LONGEST_ROW = 250_000  # characters; each || may double a text, and each subquery double it again
AGGREGATES = ("count", "min", "max", "sum", "avg")
_CASTS = {
    "SMALLINT": "int",
    "INT": "int",
    "BIGINT": "long",
    "FLOAT": "double",
    "DOUBLE": "double",
    "CHAR": "char",
    "VARCHAR": "char",
}


class Value(NamedTuple):
    sql: Sql
    column: Column
    constant: float | None = None
    # 0 for RA or 1 for Dec, and the lookup of a cone.
    indexed: tuple[int, Callable[[Cone], Sql | None]] | None = None
    cone: tuple[Value, ...] | None = None  # for DISTANCE its two points; for CONTAINS, a radius too
    length: int = _USUAL_LENGTH  # of a text, roughly at most
    touches: Callable[[Cone], Sql] | None = None  # of a region: the test that it meets a cone

    @property
    def is_text(self) -> bool:
        return self.column.datatype == "char"


def unsupported(node: exp.Expr) -> UsageError:
    return UsageError(f"this service does not support {node.sql()[:80]}")


def allow(node: exp.Expr, *names: str) -> None:
    """Refuse any clause of a node that the compiler would otherwise drop."""
    if any(value for name, value in node.args.items() if name not in names):
        raise unsupported(node)


def widest(values: Sequence[Value]) -> str:
    kinds = {value.column.datatype for value in values if not isinstance(value.sql, sa.Null)}
    if "char" in kinds and len(kinds) > 1:
        raise UsageError("text and numbers cannot be compared or mixed")
    return next((kind for kind in ("char", "double") if kind in kinds), "long")


def total_length(values: Sequence[Value]) -> int:
    length = sum(value.length for value in values if value.is_text)
    if length > LONGEST_ROW:
        raise UsageError(f"the texts of one row may have {LONGEST_ROW:,} characters")
    return length


class Expressions:
    def __init__(
        self,
        postgres: bool,
        resolve: Callable[[exp.Column], Value],
        subquery: Callable[[exp.Expr], tuple[sa.Select, list[Value]]],
        texts: dict[str, Sql],
    ) -> None:
        self._postgres, self._resolve, self._subquery = postgres, resolve, subquery
        self._texts = texts  # one parameter for each text, or GROUP BY would not match its column

    def _numbers(self, nodes: Sequence[exp.Expr]) -> list[Value]:
        values = [self.value(node) for node in nodes]
        for node, value in zip(nodes, values, strict=True):
            if value.is_text:
                raise UsageError(f"{node.sql()} is text, where a number is needed")
        return values

    def _literal(self, node: exp.Literal) -> Value:
        if node.is_string:
            return Value(
                self._texts.setdefault(node.this, sa.literal(node.this.replace("\0", ""), sa.Text)),
                Column("text"),
                length=len(node.this),
            )
        if node.this.isdecimal() and len(node.this) < 20 and int(node.this) < 2**63:
            return Value(
                sa.cast(sa.literal_column(str(int(node.this))), sa.BigInteger),
                Column("number", "long"),
                int(node.this),
            )
        if not math.isfinite(number := float(node.this)):
            raise UsageError(f"{node.this[:40]} is too large")
        return Value(functions.real(number), Column("number", "double"), number)

    def value(self, node: exp.Expr) -> Value:
        if isinstance(node, exp.Paren):
            return self.value(node.this)
        if isinstance(node, exp.Column) and not node.is_star:
            return self._resolve(node)
        if isinstance(node, exp.Literal):
            return self._literal(node)
        if isinstance(node, exp.Null):
            return Value(sa.null(), Column("nothing", "long"))
        if isinstance(node, exp.Neg):
            (inner,) = self._numbers([node.this])
            return Value(
                -inner.sql, Column("value", widest([inner])), inner.constant and -inner.constant
            )
        if type(node) in _ARITHMETIC:
            return self._arithmetic(node)
        if isinstance(node, exp.DPipe):
            sides = [self.value(side) for side in (node.this, node.expression)]
            left, right = (sa.cast(side.sql, sa.Text) for side in sides)
            return Value(left.concat(right), Column("text"), length=total_length(sides))
        if type(node) is exp.Cast and (datatype := _CASTS.get(node.to.this.name)):
            allow(node, "this", "to")
            inner = self.value(node.this)
            return Value(
                sa.cast(inner.sql, TYPES[datatype]), Column("value", datatype), length=inner.length
            )
        if isinstance(node, exp.Subquery):
            query, (only, *others) = self._subquery(node)
            if not others:
                return Value(query.scalar_subquery(), only.column, length=only.length)
        if isinstance(node, exp.Anonymous):
            return self._call(node.name.lower(), node)
        raise unsupported(node)

    def _arithmetic(self, node: exp.Expr) -> Value:
        a, b = self._numbers([node.this, node.expression])
        datatype, apply, constant = widest([a, b]), _ARITHMETIC[type(node)], None  # type: ignore[index]
        if a.constant is not None and b.constant:
            constant = apply(a.constant, b.constant)
            constant = math.trunc(constant) if datatype == "long" else constant
        sql = (
            functions.divided(a.sql, b.sql)
            if isinstance(node, exp.Div)
            else apply(sa.type_coerce(a.sql, TYPES[datatype]), b.sql)
        )
        return Value(sql, Column("value", datatype), constant)

    def _call(self, name: str, node: exp.Expr) -> Value:
        given = node.expressions
        if name in AGGREGATES and len(given) == 1:
            return self._aggregate(name, given[0])
        if name in functions.MATHEMATICAL:
            least, most = functions.MATHEMATICAL[name]
            if not least <= len(given) <= most:
                raise UsageError(f"{name.upper()} does not take {len(given)} arguments")
            values = self._numbers(given)
            sql, whole = functions.mathematical(
                name, [v.sql for v in values], widest(values) == "long"
            )
            return Value(sql, Column(name, "long" if whole else "double"))
        if name in ("lower", "upper") and len(given) == 1:
            text = self.value(given[0])
            return Value(
                getattr(sa.func, name)(sa.cast(text.sql, sa.Text)), Column(name), length=text.length
            )
        if name == "coalesce" and len(given) > 1:
            values = [self.value(argument) for argument in given]
            return Value(
                sa.func.coalesce(*(v.sql for v in values)),
                Column(name, widest(values)),
                length=max(v.length for v in values),
            )
        if name in ("coord1", "coord2") and len(given) == 1:
            return Value(
                self._shape(given[0], "point")[name == "coord2"].sql, Column(name, "double", "deg")
            )
        if name == "distance" and len(given) in (2, 4):
            ends = (
                self._numbers(given)
                if len(given) == 4
                else [*self._shape(given[0], "point"), *self._shape(given[1], "point")]
            )
            return Value(
                self._distance(ends),
                Column(name, "double", "deg", "pos.angDistance"),
                cone=tuple(ends),
            )
        if name in ("contains", "intersects") and len(given) == 2:
            if (test := self._on_region(name, *given)) is not None:
                return Value(sa.cast(test, sa.Integer), Column(name, "int"))
        if name in ("contains", "intersects") and [g.name.lower() for g in given] == ["circle"] * 2:
            inner, outer = (self._shape(circle, "circle") for circle in given)
            room = (
                outer[2].sql - inner[2].sql if name == "contains" else outer[2].sql + inner[2].sql
            )
            return Value(
                sa.cast(self._distance(inner[:2] + outer[:2]) <= room, sa.Integer),
                Column(name, "int"),
            )
        if name in ("contains", "intersects") and len(given) == 2:
            point, circle = (
                given[::-1] if name == "intersects" and given[0].name.lower() == "circle" else given
            )
            cone = (*self._shape(point, "point"), *self._shape(circle, "circle"))
            return Value(
                sa.cast(self._distance(cone) <= cone[4].sql, sa.Integer),
                Column(name, "int"),
                cone=cone,
            )
        if name in ("point", "circle"):
            raise UsageError(
                f"{name.upper()} can stand only inside CONTAINS, INTERSECTS or DISTANCE"
            )
        raise unsupported(node)

    def _on_region(self, name: str, shape: exp.Expr, region: exp.Expr) -> Sql | None:
        """A fixed point in a region, or a fixed circle that meets one. None if it has no region."""
        if name == "intersects" and isinstance(shape, exp.Column):
            shape, region = region, shape
        if not (isinstance(region, exp.Column) and (touches := self.value(region).touches)):
            return None
        kind = "circle" if name == "intersects" and shape.name.lower() == "circle" else "point"
        ra, dec, radius = [*(value.constant for value in self._shape(shape, kind)), 0][:3]
        if ra is None or dec is None or radius is None or not math.isfinite(ra + dec + radius):
            raise UsageError(f"a {kind.upper()} that is compared with a region must be fixed")
        if abs(dec) > 90:
            raise UsageError(f"a declination of {dec:g} is off the sky")
        return touches(Cone(ra % 360, dec, min(max(radius, 0), 180)))

    def _aggregate(self, name: str, argument: exp.Expr) -> Value:
        if name == "count" and isinstance(argument, exp.Star):
            return Value(sa.func.count(), Column("count_all", "long", ucd="meta.number"))
        distinct = isinstance(argument, exp.Distinct) and len(argument.expressions) == 1
        inner = argument.expressions[0] if distinct else argument
        value = self._numbers([inner])[0] if name in ("sum", "avg") else self.value(inner)
        datatype = {"count": "long", "avg": "double"}.get(name, widest([value]))
        call = getattr(sa.func, name)(sa.distinct(value.sql) if distinct else value.sql)
        unit = "" if name == "count" else value.column.unit
        return Value(
            sa.cast(call, TYPES[datatype]),
            Column(f"{name}_{value.column.name}", datatype, unit),
            length=value.length,
        )

    def _shape(self, node: exp.Expr, name: str) -> list[Value]:
        """The numbers of a POINT or a CIRCLE."""
        if not (isinstance(node, exp.Anonymous) and node.name.lower() == name):
            raise UsageError(
                f"this service needs a {name.upper()} where it found {node.sql()[:80]}"
            )
        given = list(node.expressions)
        if given and (given[0].is_string or isinstance(given[0], exp.Null)):
            system = given.pop(0)
            if system.is_string and system.name.upper().split()[:1] not in (
                [],
                ["ICRS"],
                ["J2000"],
                ["FK5"],
                ["UNKNOWNFRAME"],
            ):
                raise UsageError(f"positions are in the ICRS, not in {system.name}")
        if name == "circle" and len(given) == 2:
            return [*self._shape(given[0], "point"), *self._numbers(given[1:])]
        if len(given) != (2 if name == "point" else 3):
            raise UsageError(f"{node.sql()[:80]} has the wrong number of arguments")
        return self._numbers(given)

    def _distance(self, ends: Sequence[Value]) -> Sql:
        ra1, dec1, ra2, dec2 = (sa.cast(end.sql, sa.Double) for end in ends[:4])
        return functions.distance(ra1, dec1, ra2, dec2, self._postgres)

    def _lookup(self, symbol: str, left: Value, right: Value) -> Sql | None:
        """Where a comparison confines an indexed position to a fixed cone: its candidates."""
        if right.cone:
            left, right, symbol = right, left, _MIRRORED.get(symbol, symbol)
        if left.cone and len(left.cone) == 5 and symbol == "=" and right.constant == 1:
            radius = left.cone[4].constant
        elif left.cone and len(left.cone) == 4 and symbol in ("<", "<="):
            radius = right.constant
        else:
            return None
        for own, fixed in ((left.cone[:2], left.cone[2:4]), (left.cone[2:4], left.cone[:2])):
            (ra, dec), (first, second) = (v.constant for v in fixed), (v.indexed for v in own)
            if first and second and (first[0], second[0]) == (0, 1) and first[1] is second[1]:
                if (
                    ra is not None
                    and dec is not None
                    and radius is not None
                    and math.isfinite(ra + dec + radius)
                ):
                    return first[1](Cone(ra, dec, max(radius, 0)))
        return None

    def condition(self, node: exp.Expr, *, required: bool = True) -> Sql:
        """`required` says that rows which fail it are dropped, so that an index may serve."""
        if isinstance(node, exp.Paren):
            return self.condition(node.this, required=required)
        if isinstance(node, exp.And | exp.Or):
            both = isinstance(node, exp.And)
            terms = (
                self.condition(term, required=required and both)
                for term in node.flatten(unnest=False)
            )
            return (sa.and_ if both else sa.or_)(*terms)
        if isinstance(node, exp.Not):
            return sa.not_(self.condition(node.this, required=False))
        if type(node) in _COMPARISONS:
            left, right = self.value(node.this), self.value(node.expression)
            widest([left, right])
            symbol = _COMPARISONS[type(node)]
            exact = left.sql.bool_op(symbol, precedence=5)(right.sql)
            lookup = self._lookup(symbol, left, right) if required else None
            return exact if lookup is None else sa.and_(lookup, exact)
        found = self._predicate(node)
        return sa.not_(found) if node.args.get("negate") else found

    def _predicate(self, node: exp.Expr) -> Sql:
        if isinstance(node, exp.Exists):
            return self._subquery(node.this)[0].exists()
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            return self.value(node.this).sql.is_(None)
        if isinstance(node, exp.Between):
            allow(node, "this", "low", "high", "negate")
            values = [self.value(node.args[name]) for name in ("this", "low", "high")]
            widest(values)
            return values[0].sql.between(values[1].sql, values[2].sql)
        if isinstance(node, exp.Like | exp.ILike):
            text, pattern = (
                sa.cast(self.value(side).sql, sa.Text) for side in (node.this, node.expression)
            )
            # ADQL has no escape character, but PostgreSQL's default is the backslash.
            pattern = sa.func.replace(pattern, "\\", "\\\\") if self._postgres else pattern  # type: ignore[assignment]
            return text.like(pattern) if isinstance(node, exp.Like) else text.ilike(pattern)
        if isinstance(node, exp.In):
            allow(node, "this", "expressions", "query", "negate")
            left = self.value(node.this)
            if node.args.get("query"):
                query, members = self._subquery(node.args["query"])
                widest([left, *members])
                return left.sql.in_(query)
            members = [self.value(member) for member in node.expressions]
            widest([left, *members])
            return left.sql.in_([member.sql for member in members])
        raise unsupported(node)
