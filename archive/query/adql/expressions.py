"""ADQL's values and conditions, as SQLAlchemy expressions. What is not listed here is refused."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.vo import Column
from archive.query.adql import functions, geometry
from archive.query.adql.budget import TermBudget
from archive.query.adql.tables import TYPES
from archive.query.adql.values import (
    AGGREGATES,
    Sql,
    Value,
    allow,
    total_length,
    unsupported,
    widest,
)
from archive.store.db.session import Session

_COMPARISONS: dict[type, str] = {
    exp.EQ: "=",
    exp.NEQ: "<>",
    exp.LT: "<",
    exp.LTE: "<=",
    exp.GT: ">",
    exp.GTE: ">=",
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_THAT_IT_HOLDS = (("=", 1), (">", 0), ("<>", 0))
_ARITHMETIC = {
    exp.Add: operator.add,
    exp.Sub: operator.sub,
    exp.Mul: operator.mul,
    exp.Div: operator.truediv,
}
_CASTS = {
    "SMALLINT": "int",
    "INT": "int",
    "BIGINT": "long",
    "FLOAT": "double",
    "DOUBLE": "double",
    "CHAR": "char",
    "VARCHAR": "char",
}


def _whole(number: int) -> Value:
    sql = sa.cast(sa.literal_column(str(number)), sa.BigInteger)
    return Value(sql, Column("number", "long"), number)


class Expressions:
    def __init__(
        self,
        session: Session,
        resolve: Callable[[exp.Column], Value],
        subquery: Callable[[exp.Expr], tuple[sa.Select, list[Value]]],
        texts: dict[str, Sql],
        budget: TermBudget,
    ) -> None:
        self._budget = budget
        self._postgres, self._resolve, self._subquery = session.postgres, resolve, subquery
        self._texts = texts  # one parameter for each text, or GROUP BY would not match its column
        self.geometry = geometry.Geometry(session, self.value)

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
            return _whole(int(node.this))
        if not math.isfinite(number := float(node.this)):
            raise UsageError(f"{node.this[:40]} is too large")
        return Value(functions.real(number), Column("number", "double"), number)

    def value(self, node: exp.Expr) -> Value:
        spent_before = self._budget.spent
        value = self._value(node)
        self._budget.settle(value.sql, spent_before)
        return value

    def _value(self, node: exp.Expr) -> Value:
        if isinstance(node, exp.Paren):
            return self.value(node.this)
        if isinstance(node, exp.Column) and not node.is_star:
            return self._resolve(node)
        if isinstance(node, exp.Literal):
            return self._literal(node)
        if isinstance(node, exp.HexString) and int(node.this, 16) < 2**63:
            return _whole(int(node.this, 16))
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
            return self._cast(node, datatype)
        if isinstance(node, exp.Subquery):
            spent_before = self._budget.spent
            query, (only, *others) = self._subquery(node)
            if not others:
                scalar = query.scalar_subquery()
                self._budget.assign(scalar, self._budget.spent - spent_before)
                return Value(scalar, only.column, length=only.length)
        if isinstance(node, exp.Anonymous):
            return self._call(node.name.lower(), node)
        raise unsupported(node)

    def _cast(self, node: exp.Cast, datatype: str) -> Value:
        allow(node, "this", "to")
        inner = self.value(node.this)
        truncates = inner.column.datatype == "double" and datatype in ("int", "long")
        sql: Sql = sa.cast(sa.func.trunc(inner.sql) if truncates else inner.sql, TYPES[datatype])
        if datatype == "char" and node.to.expressions:
            length = min(int(node.to.expressions[0].name), 2**31 - 1)
            sql = sa.func.substr(sql, sa.literal_column("1"), sa.literal_column(str(length)))
        return Value(sql, Column("value", datatype), length=inner.length)

    def _arithmetic(self, node: exp.Expr) -> Value:
        a, b = self._numbers([node.this, node.expression])
        datatype, apply, constant = widest([a, b]), _ARITHMETIC[type(node)], None  # type: ignore[index]
        if (
            a.constant is not None
            and b.constant is not None
            and (b.constant or apply is not operator.truediv)
        ):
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
            if name in ("round", "truncate") and values[1:] and values[1].constant == 0:
                values.pop()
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
        if name in geometry.FUNCTIONS:
            return self.geometry.call(name, node)
        raise unsupported(node)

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

    def _comparison(self, node: exp.Expr, *, required: bool) -> Sql:
        symbol, sides = _COMPARISONS[type(node)], (node.this, node.expression)
        first, second = (side.unnest() if isinstance(side, exp.Paren) else side for side in sides)
        ways = ((first, symbol, second), (second, _MIRRORED.get(symbol, symbol), first))
        lookups = []
        for call, said, other in ways if required else ():
            if other.is_int and (said, other.to_py()) in _THAT_IT_HOLDS:
                if (holds := self.geometry.holding(call)) is not None:
                    return holds
            if said in ("<", "<="):
                lookups.append(self.geometry.within(call, other))
        left, right = self.value(first), self.value(second)
        widest([left, right])
        return sa.and_(*lookups, left.sql.bool_op(symbol, precedence=5)(right.sql))

    def condition(self, node: exp.Expr, *, required: bool = True) -> Sql:
        """`required` says that rows which fail it are dropped, so that an index may serve."""
        spent_before = self._budget.spent
        test = self._condition(node, required=required)
        self._budget.settle(test, spent_before)
        return test

    def _condition(self, node: exp.Expr, *, required: bool) -> Sql:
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
            return self._comparison(node, required=required)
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
            # PostgreSQL makes two comparisons of it.
            self._budget.spend(self._budget.terms(values[0].sql))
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
            # PostgreSQL makes a comparison of its own for each member that names a column.
            copies = sum(member.find(exp.Column) is not None for member in node.expressions)
            self._budget.spend(copies * self._budget.terms(left.sql))
            return left.sql.in_([member.sql for member in members])
        raise unsupported(node)
