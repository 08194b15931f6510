"""This module compiles ADQL's values and conditions. It refuses whatever it does not list."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence

import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.vo import VoColumn
from archive.query.adql import functions, geometry
from archive.query.adql.budget import TermBudget
from archive.query.adql.tables import SQL_TYPES
from archive.query.adql.values import (
    AGGREGATES,
    CompiledValue,
    Sql,
    check_text_length,
    find_common_datatype,
    make_unsupported_error,
    refuse_other_clauses,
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
_MIRRORED_COMPARISONS = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
# These comparisons say that CONTAINS or INTERSECTS is true.
_COMPARISONS_FOR_TRUE = (("=", 1), (">", 0), ("<>", 0))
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


def _make_integer(number: int) -> CompiledValue:
    sql = sa.cast(sa.literal_column(str(number)), sa.BigInteger)
    return CompiledValue(sql, VoColumn("number", "long"), number)


class ExpressionCompiler:
    """This class compiles the expressions of one scope.

    `resolve` finds the column that a name means, and `subquery` compiles a nested SELECT.
    """

    def __init__(
        self,
        session: Session,
        resolve: Callable[[exp.Column], CompiledValue],
        subquery: Callable[[exp.Expr], tuple[sa.Select, list[CompiledValue]]],
        texts: dict[str, Sql],
        budget: TermBudget,
    ) -> None:
        self._budget = budget
        self._postgres, self._resolve, self._subquery = session.postgres, resolve, subquery
        # Equal texts share one parameter, or GROUP BY would not match the selected expression.
        self._texts = texts
        self.geometry = geometry.GeometryCompiler(session, self.compile_value)

    def _compile_numbers(self, nodes: Sequence[exp.Expr]) -> list[CompiledValue]:
        values = [self.compile_value(node) for node in nodes]
        for node, value in zip(nodes, values, strict=True):
            if value.is_text:
                raise UsageError(f"{node.sql()} is text, where a number is needed")
        return values

    def _compile_literal(self, node: exp.Literal) -> CompiledValue:
        if node.is_string:
            return CompiledValue(
                self._texts.setdefault(node.this, sa.literal(node.this.replace("\0", ""), sa.Text)),
                VoColumn("text"),
                length=len(node.this),
            )
        if node.this.isdecimal() and len(node.this) < 20 and int(node.this) < 2**63:
            return _make_integer(int(node.this))
        if not math.isfinite(number := float(node.this)):
            raise UsageError(f"{node.this[:40]} is too large")
        return CompiledValue(functions.make_double(number), VoColumn("number", "double"), number)

    def compile_value(self, node: exp.Expr) -> CompiledValue:
        """Compile an expression that gives a value, and charge its size to the budget."""
        spent_before = self._budget.spent
        value = self._dispatch_value(node)
        self._budget.spend_remainder(value.sql, spent_before)
        return value

    def _dispatch_value(self, node: exp.Expr) -> CompiledValue:
        if isinstance(node, exp.Paren):
            return self.compile_value(node.this)
        if isinstance(node, exp.Column) and not node.is_star:
            return self._resolve(node)
        if isinstance(node, exp.Literal):
            return self._compile_literal(node)
        if isinstance(node, exp.HexString) and int(node.this, 16) < 2**63:
            return _make_integer(int(node.this, 16))
        if isinstance(node, exp.Null):
            return CompiledValue(sa.null(), VoColumn("nothing", "long"))
        if isinstance(node, exp.Neg):
            (inner,) = self._compile_numbers([node.this])
            return CompiledValue(
                -inner.sql,
                VoColumn("value", find_common_datatype([inner])),
                inner.constant and -inner.constant,
            )
        if type(node) in _ARITHMETIC:
            return self._compile_arithmetic(node)
        if isinstance(node, exp.DPipe):
            sides = [self.compile_value(side) for side in (node.this, node.expression)]
            left, right = (sa.cast(side.sql, sa.Text) for side in sides)
            return CompiledValue(
                left.concat(right), VoColumn("text"), length=check_text_length(sides)
            )
        if type(node) is exp.Cast and (datatype := _CASTS.get(node.to.this.name)):
            return self._compile_cast(node, datatype)
        if isinstance(node, exp.Subquery):
            spent_before = self._budget.spent
            query, (only, *others) = self._subquery(node)
            if not others:
                scalar = query.scalar_subquery()
                self._budget.record_size(scalar, self._budget.spent - spent_before)
                return CompiledValue(scalar, only.column, length=only.length)
        if isinstance(node, exp.Anonymous):
            return self._compile_call(node.name.lower(), node)
        raise make_unsupported_error(node)

    def _compile_cast(self, node: exp.Cast, datatype: str) -> CompiledValue:
        refuse_other_clauses(node, "this", "to")
        inner = self.compile_value(node.this)
        truncates = inner.column.datatype == "double" and datatype in ("int", "long")
        sql: Sql = sa.cast(
            sa.func.trunc(inner.sql) if truncates else inner.sql, SQL_TYPES[datatype]
        )
        if datatype == "char" and node.to.expressions:
            length = min(int(node.to.expressions[0].name), 2**31 - 1)
            sql = sa.func.substr(sql, sa.literal_column("1"), sa.literal_column(str(length)))
        return CompiledValue(sql, VoColumn("value", datatype), length=inner.length)

    def _compile_arithmetic(self, node: exp.Expr) -> CompiledValue:
        a, b = self._compile_numbers([node.this, node.expression])
        datatype, apply, constant = find_common_datatype([a, b]), _ARITHMETIC[type(node)], None  # type: ignore[index]
        if (
            a.constant is not None
            and b.constant is not None
            and (b.constant or apply is not operator.truediv)
        ):
            constant = apply(a.constant, b.constant)
            constant = math.trunc(constant) if datatype == "long" else constant
        sql = (
            functions.divide_or_null(a.sql, b.sql)
            if isinstance(node, exp.Div)
            else apply(sa.type_coerce(a.sql, SQL_TYPES[datatype]), b.sql)
        )
        return CompiledValue(sql, VoColumn("value", datatype), constant)

    def _compile_call(self, name: str, node: exp.Expr) -> CompiledValue:
        arguments = node.expressions
        if name in AGGREGATES and len(arguments) == 1:
            return self._compile_aggregate(name, arguments[0])
        if name in functions.MATH_ARGUMENT_COUNTS:
            min_count, max_count = functions.MATH_ARGUMENT_COUNTS[name]
            if not min_count <= len(arguments) <= max_count:
                raise UsageError(f"{name.upper()} does not take {len(arguments)} arguments")
            values = self._compile_numbers(arguments)
            if name in ("round", "truncate") and values[1:] and values[1].constant == 0:
                values.pop()
            sql, is_integer = functions.compile_math_call(
                name, [v.sql for v in values], find_common_datatype(values) == "long"
            )
            return CompiledValue(sql, VoColumn(name, "long" if is_integer else "double"))
        if name in ("lower", "upper") and len(arguments) == 1:
            text = self.compile_value(arguments[0])
            return CompiledValue(
                getattr(sa.func, name)(sa.cast(text.sql, sa.Text)),
                VoColumn(name),
                length=text.length,
            )
        if name == "coalesce" and len(arguments) > 1:
            values = [self.compile_value(argument) for argument in arguments]
            return CompiledValue(
                sa.func.coalesce(*(v.sql for v in values)),
                VoColumn(name, find_common_datatype(values)),
                length=max(v.length for v in values),
            )
        if name in geometry.GEOMETRY_FUNCTIONS:
            return self.geometry.compile_call(name, node)
        raise make_unsupported_error(node)

    def _compile_aggregate(self, name: str, argument: exp.Expr) -> CompiledValue:
        if name == "count" and isinstance(argument, exp.Star):
            return CompiledValue(sa.func.count(), VoColumn("count_all", "long", ucd="meta.number"))
        distinct = isinstance(argument, exp.Distinct) and len(argument.expressions) == 1
        inner = argument.expressions[0] if distinct else argument
        value = (
            self._compile_numbers([inner])[0]
            if name in ("sum", "avg")
            else self.compile_value(inner)
        )
        datatype = {"count": "long", "avg": "double"}.get(name, find_common_datatype([value]))
        call = getattr(sa.func, name)(sa.distinct(value.sql) if distinct else value.sql)
        unit = "" if name == "count" else value.column.unit
        return CompiledValue(
            sa.cast(call, SQL_TYPES[datatype]),
            VoColumn(f"{name}_{value.column.name}", datatype, unit),
            length=value.length,
        )

    def _compile_comparison(self, node: exp.Expr, *, required: bool) -> Sql:
        """Compile a comparison. A required one on shapes or a DISTANCE may use an index."""
        symbol, sides = _COMPARISONS[type(node)], (node.this, node.expression)
        first, second = (side.unnest() if isinstance(side, exp.Paren) else side for side in sides)
        readings = (
            (first, symbol, second),
            (second, _MIRRORED_COMPARISONS.get(symbol, symbol), first),
        )
        prefilters = []
        for call, relation, other in readings if required else ():
            if other.is_int and (relation, other.to_py()) in _COMPARISONS_FOR_TRUE:
                if (holds := self.geometry.compile_required_relation(call)) is not None:
                    return holds
            if relation in ("<", "<="):
                prefilters.append(self.geometry.prefilter_distance(call, other))
        left, right = self.compile_value(first), self.compile_value(second)
        find_common_datatype([left, right])
        return sa.and_(*prefilters, left.sql.bool_op(symbol, precedence=5)(right.sql))

    def compile_condition(self, node: exp.Expr, *, required: bool = True) -> Sql:
        """Compile a condition, and charge its size to the budget.

        `required` says that every row of the result must meet it, so an index may narrow the rows
        first. That is not so under OR or NOT.
        """
        spent_before = self._budget.spent
        test = self._dispatch_condition(node, required=required)
        self._budget.spend_remainder(test, spent_before)
        return test

    def _dispatch_condition(self, node: exp.Expr, *, required: bool) -> Sql:
        if isinstance(node, exp.Paren):
            return self.compile_condition(node.this, required=required)
        if isinstance(node, exp.And | exp.Or):
            is_and = isinstance(node, exp.And)
            terms = (
                self.compile_condition(term, required=required and is_and)
                for term in node.flatten(unnest=False)
            )
            return (sa.and_ if is_and else sa.or_)(*terms)
        if isinstance(node, exp.Not):
            return sa.not_(self.compile_condition(node.this, required=False))
        if type(node) in _COMPARISONS:
            return self._compile_comparison(node, required=required)
        predicate = self._compile_predicate(node)
        return sa.not_(predicate) if node.args.get("negate") else predicate

    def _compile_predicate(self, node: exp.Expr) -> Sql:
        """Compile EXISTS, IS NULL, BETWEEN, LIKE, ILIKE or IN."""
        if isinstance(node, exp.Exists):
            return self._subquery(node.this)[0].exists()
        if isinstance(node, exp.Is) and isinstance(node.expression, exp.Null):
            return self.compile_value(node.this).sql.is_(None)
        if isinstance(node, exp.Between):
            refuse_other_clauses(node, "this", "low", "high", "negate")
            values = [self.compile_value(node.args[name]) for name in ("this", "low", "high")]
            find_common_datatype(values)
            # PostgreSQL turns BETWEEN into two comparisons, which repeats the value.
            self._budget.spend(self._budget.count_terms(values[0].sql))
            return values[0].sql.between(values[1].sql, values[2].sql)
        if isinstance(node, exp.Like | exp.ILike):
            text, pattern = (
                sa.cast(self.compile_value(side).sql, sa.Text)
                for side in (node.this, node.expression)
            )
            # ADQL has no escape character, but PostgreSQL's default is the backslash.
            pattern = sa.func.replace(pattern, "\\", "\\\\") if self._postgres else pattern  # type: ignore[assignment]
            return text.like(pattern) if isinstance(node, exp.Like) else text.ilike(pattern)
        if isinstance(node, exp.In):
            refuse_other_clauses(node, "this", "expressions", "query", "negate")
            left = self.compile_value(node.this)
            if node.args.get("query"):
                query, members = self._subquery(node.args["query"])
                find_common_datatype([left, *members])
                return left.sql.in_(query)
            members = [self.compile_value(member) for member in node.expressions]
            find_common_datatype([left, *members])
            # PostgreSQL makes a comparison of its own for each member that names a column.
            copies = sum(member.find(exp.Column) is not None for member in node.expressions)
            self._budget.spend(copies * self._budget.count_terms(left.sql))
            return left.sql.in_([member.sql for member in members])
        raise make_unsupported_error(node)
