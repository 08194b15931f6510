"""ADQL queries, compiled to SQLAlchemy Core. No text of a query reaches the database as SQL."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar

import sqlalchemy as sa
import sqlglot
from sqlglot import exp, parser, tokens
from sqlglot.dialects.dialect import Dialect

from archive.errors import UsageError
from archive.model.vo import Column
from archive.query.adql.expressions import (
    AGGREGATES,
    Expressions,
    Value,
    allow,
    total_length,
    unsupported,
    widest,
)
from archive.query.adql.functions import Sql
from archive.query.adql.tables import HIDDEN_ID, REGION, Source

logging.getLogger("sqlglot").setLevel(logging.ERROR)
_LONGEST = 200_000


class Adql(Dialect):
    NULL_ORDERING = "nulls_are_last"

    class Tokenizer(tokens.Tokenizer):
        KEYWORDS = {**tokens.Tokenizer.KEYWORDS, "TOP": tokens.TokenType.TOP}

    class Parser(parser.Parser):
        # Every function stays a plain call, since sqlglot would give them other dialects' meanings.
        FUNCTIONS: ClassVar[Any] = {}
        FUNCTION_PARSERS: ClassVar[Any] = {"CAST": parser.Parser.FUNCTION_PARSERS["CAST"]}

        def _parse_limit_options(self) -> None:
            """ADQL has none, and the column `row` may follow TOP."""


@dataclass
class _Scope:
    outer: _Scope | None
    tables: dict[str, list[Value]] = field(default_factory=dict)
    visible: list[Value] = field(default_factory=list)  # what * gives

    def table(self, name: str) -> list[Value] | None:
        found = (
            values for key, values in self.tables.items() if name in (key, key.rpartition(".")[2])
        )
        return next(found, None) or self.tables.get(name.removeprefix("archive."))

    def resolve(self, node: exp.Column) -> Value:
        *qualifier, name = (part.name.lower() for part in node.parts)
        values = self.table(".".join(qualifier)) if qualifier else self.visible
        found = [value for value in values or () if value.column.name.lower() == name]
        if len(found) > 1:
            raise UsageError(f"more than one table has the column {name}; say which is meant")
        if found:
            return found[0]
        if self.outer is None:
            raise UsageError(f"there is no column {node.sql()}")
        return self.outer.resolve(node)


def _count(node: exp.Expr | None) -> int | None:
    if node is None:
        return None
    allow(node, "expression")
    if not node.expression.is_int or not 0 <= node.expression.to_py() < 2**62:
        raise UsageError("TOP and OFFSET take a whole number")
    return int(node.expression.to_py())


def _check_grouping(node: exp.Select) -> None:
    """SQLite would answer with an arbitrary row's value for a column that is not grouped."""

    def is_aggregate(found: exp.Expr) -> bool:
        return isinstance(found, exp.Anonymous) and found.name.lower() in AGGREGATES

    def own(item: exp.Expr) -> list[exp.Expr]:
        return list(
            item.walk(prune=lambda found: is_aggregate(found) or isinstance(found, exp.Query))
        )

    keys = node.args["group"].expressions if node.args.get("group") else []
    if not keys and not any(
        is_aggregate(found) for item in node.expressions for found in own(item)
    ):
        return
    names = {column.name.lower() for key in keys for column in key.find_all(exp.Column)}
    numbers = {key.to_py() for key in keys if key.is_int}
    for n, item in enumerate(node.expressions, 1):
        for found in own(item) if n not in numbers and item.alias.lower() not in names else ():
            if isinstance(found, exp.Column | exp.Star) and found.name.lower() not in names:
                raise UsageError(f"{found.sql()} must stand in GROUP BY, or inside an aggregate")


def _through(inner: sa.Subquery, values: Sequence[Value]) -> list[Value]:
    return [
        Value(sql, value.column, length=value.length)
        for sql, value in zip(inner.c, values, strict=True)
    ]


class _Compiler:
    def __init__(self, tables: Sequence[Source], postgres: bool) -> None:
        self._tables = {source.table.name.lower(): source for source in tables}
        self._postgres = postgres
        self._texts: dict[str, Sql] = {}

    def _expressions(self, scope: _Scope) -> Expressions:
        return Expressions(
            self._postgres, scope.resolve, partial(self.query, outer=scope), self._texts
        )

    def query(self, node: exp.Expr, outer: _Scope | None = None) -> tuple[sa.Select, list[Value]]:
        if isinstance(node, exp.Subquery):
            allow(node, "this")
            return self.query(node.this, outer)
        if isinstance(node, exp.SetOperation):
            return self._combined(node, outer)
        if not isinstance(node, exp.Select):
            raise UsageError("this service answers one SELECT, and changes nothing")
        allow(
            node,
            "expressions",
            "distinct",
            "limit",
            "offset",
            "from_",
            "joins",
            "where",
            "group",
            "having",
            "order",
        )
        if not node.args.get("from_") or not node.expressions:
            raise UsageError("a query needs columns to select, and a FROM clause")
        scope = _Scope(outer)
        source = self._from(node.args["from_"].this, node.args.get("joins") or [], scope)
        expressions = self._expressions(scope)
        selected = [value for item in node.expressions for value in self._item(item, scope)]
        total_length(selected)
        labels = [value.sql.label(f"c{n}") for n, value in enumerate(selected)]
        query = sa.select(*labels).select_from(source).correlate_except(source)
        if distinct := node.args.get("distinct"):
            allow(distinct)
            query = query.distinct()
        if where := node.args.get("where"):
            query = query.where(expressions.condition(where.this))
        if group := node.args.get("group"):
            allow(group, "expressions")
            query = query.group_by(
                *(self._key(key, selected, labels, scope) for key in group.expressions)
            )
        _check_grouping(node)
        if having := node.args.get("having"):
            query = query.having(expressions.condition(having.this, required=False))
        return self._ordered(query, node, selected, labels, scope), selected

    def _combined(
        self, node: exp.SetOperation, outer: _Scope | None
    ) -> tuple[sa.Select, list[Value]]:
        allow(node, "this", "expression", "distinct", "order", "offset")
        (left, first), (right, second) = (
            self.query(side, outer) for side in (node.this, node.expression)
        )
        if len(first) != len(second):
            raise UsageError(f"both sides of {node.key.upper()} need the same number of columns")
        combine = {
            "union": sa.union if node.args.get("distinct") else sa.union_all,
            "intersect": sa.intersect,
            "except": sa.except_,
        }
        if node.key != "union" and not node.args.get("distinct"):
            raise unsupported(node)
        inner = combine[node.key](
            *(sa.select(side.subquery()) for side in (left, right))
        ).subquery()
        kinds = [
            a._replace(
                column=a.column._replace(datatype=widest([a, b])), length=max(a.length, b.length)
            )
            for a, b in zip(first, second, strict=True)
        ]
        values = _through(inner, kinds)
        return self._ordered(
            sa.select(inner), node, values, list(inner.c), _Scope(None, visible=values)
        ), values

    def _key(
        self, node: exp.Expr, selected: list[Value], labels: Sequence[Sql], scope: _Scope
    ) -> Sql:
        """A key of ORDER BY or GROUP BY may be the number or the name of a selected column."""
        if node.is_int:
            if not 1 <= node.to_py() <= len(labels):
                raise UsageError(f"there is no column number {node.sql()}")
            return labels[node.to_py() - 1]
        if isinstance(node, exp.Column) and not node.table:
            for value, label in zip(selected, labels, strict=True):
                if value.column.name.lower() == node.name.lower():
                    return label
        return self._expressions(scope).value(node).sql

    def _ordered(
        self,
        query: sa.Select,
        node: exp.Expr,
        selected: list[Value],
        labels: Sequence[Sql],
        scope: _Scope,
    ) -> sa.Select:
        for item in node.args["order"].expressions if node.args.get("order") else ():
            key = self._key(item.this, selected, labels, scope)
            key = key.desc() if item.args.get("desc") else key.asc()
            query = query.order_by(
                key.nulls_first() if item.args.get("nulls_first") else key.nulls_last()
            )
        return query.limit(_count(node.args.get("limit"))).offset(_count(node.args.get("offset")))

    def _item(self, node: exp.Expr, scope: _Scope) -> list[Value]:
        if isinstance(node, exp.Star):
            allow(node)
            return scope.visible
        if isinstance(node, exp.Column) and node.is_star:
            allow(node.this)
            if values := scope.table(".".join(part.name.lower() for part in node.parts[:-1])):
                return values
            raise UsageError(f"there is no table for {node.sql()}")
        value = self._expressions(scope).value(node.unalias())
        return [
            value._replace(column=value.column._replace(name=node.alias))
            if isinstance(node, exp.Alias)
            else value
        ]

    def _source(self, node: exp.Expr, scope: _Scope) -> tuple[sa.FromClause, list[Value]]:
        if alias := node.args.get("alias"):
            allow(alias, "this")
        if isinstance(node, exp.Subquery) and (
            isinstance(node.this, exp.Table)
            or (isinstance(node.this, exp.Subquery) and node.this.args.get("joins"))
        ):  # a join in brackets
            allow(node, "this")
            inner = _Scope(scope.outer)
            joins = node.this.args.pop("joins", None) or []
            source = self._from(node.this, joins, inner)
            scope.tables |= inner.tables
            return source, inner.visible
        name = node.alias.lower()
        if isinstance(node, exp.Subquery):
            allow(node, "this", "alias")
            query, selected = self.query(node.this)
            source = query.subquery()
            values = _through(source, selected)
        elif isinstance(node, exp.Table) and isinstance(node.this, exp.Identifier):
            allow(node, "this", "db", "alias")
            written = ".".join(part.name.lower() for part in node.parts).removeprefix("archive.")
            if written not in self._tables:
                raise UsageError(f"there is no table {written}; TAP_SCHEMA.tables lists them")
            published, name = self._tables[written], name or written
            source = published.select().subquery()
            indexed, regions = {}, {}
            if position := published.position:
                lookup = partial(position.lookup, source.c[HIDDEN_ID])
                indexed = {position.ra: (0, lookup), position.dec: (1, lookup)}
                regions = {REGION: partial(position.touching, source.c[HIDDEN_ID])}
            values = [
                Value(source.c[c.name], c, indexed=indexed.get(c.name), touches=regions.get(c.name))
                for c in published.table.columns
            ]
        else:
            raise unsupported(node)
        if name in scope.tables:
            raise UsageError(f"the name {name} stands for two tables; give each an alias")
        scope.tables[name] = values
        return source, values

    def _from(self, first: exp.Expr, joins: Sequence[exp.Join], scope: _Scope) -> sa.FromClause:
        """A comma binds less tightly than JOIN."""
        for n, join in enumerate(joins):
            if not any(value for name, value in join.args.items() if name != "this"):
                left = self._from(first, joins[:n], scope)
                before = scope.visible
                right = self._from(join.this, joins[n + 1 :], scope)
                scope.visible = before + scope.visible
                return sa.join(left, right, sa.true())
        source, scope.visible = self._source(first, scope)
        for join in joins:
            allow(join, "this", "on", "using", "side", "kind", "method")
            if join.kind not in ("", "INNER", "OUTER", "CROSS") or join.method not in (
                "",
                "NATURAL",
            ):
                raise unsupported(join)
            right, values = self._source(join.this, scope)
            shared = [name.name.lower() for name in join.args.get("using") or ()]
            if join.method:
                shared = [
                    v.column.name
                    for v in scope.visible
                    if any(w.column.name == v.column.name for w in values)
                ]
            pairs = [
                [
                    _Scope(None, visible=side).resolve(exp.column(name))
                    for side in (scope.visible, values)
                ]
                for name in shared
            ]
            merged = [
                Value(sa.func.coalesce(a.sql, b.sql), a.column, length=max(a.length, b.length))
                if join.side == "FULL"
                else b
                if join.side == "RIGHT"
                else a
                for a, b in pairs
            ]
            scope.visible = merged + [
                v for v in (*scope.visible, *values) if v.column.name.lower() not in shared
            ]
            terms = [a.sql == b.sql for a, b in pairs]
            if join.args.get("on"):
                terms.append(self._expressions(scope).condition(join.args["on"]))
            sides = (right, source) if join.side == "RIGHT" else (source, right)
            source = sa.join(
                *sides, sa.and_(sa.true(), *terms), bool(join.side), join.side == "FULL"
            )
        return source


def compile_query(
    text: str, tables: Sequence[Source], postgres: bool
) -> tuple[sa.Select, list[Column]]:
    """The statement, and its columns under distinct names."""
    if len(text) > _LONGEST:
        raise UsageError(f"a query may have {_LONGEST} characters")
    try:
        statements = [
            s for s in sqlglot.parse(text, dialect=Adql) if s and not isinstance(s, exp.Semicolon)
        ]
        if len(statements) != 1:
            raise UsageError("this service answers one SELECT, and changes nothing")
        query, selected = _Compiler(tables, postgres).query(statements[0])
    except sqlglot.errors.ParseError as error:
        found = error.errors[0] if error.errors else {}
        raise UsageError(
            f"the query cannot be read at {found.get('highlight')!r}, line {found.get('line')}, "
            f"column {found.get('col')}"
        ) from None
    except UsageError:
        raise
    except (sqlglot.errors.SqlglotError, RecursionError, ValueError, OverflowError) as error:
        raise UsageError(f"the query cannot be read: {str(error)[:200]}") from None
    columns: dict[str, Column] = {}
    for value in selected:
        name, count = value.column.name, 1
        while name.lower() in columns:
            count += 1
            name = f"{value.column.name}_{count}"
        columns[name.lower()] = value.column._replace(name=name)
    return query, list(columns.values())
