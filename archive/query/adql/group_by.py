"""SQLite would answer with an arbitrary row's value for a column that is not grouped."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

from sqlglot import exp

from archive.errors import UsageError
from archive.query.adql.values import AGGREGATES, Value, called

# None for a column of an outer query, which is the same throughout a group.
Resolve = Callable[[exp.Column], Value | None]


def _is_opaque(node: exp.Expr) -> bool:
    return called(node) in AGGREGATES or isinstance(node, exp.Query)


def aggregates(node: exp.Expr) -> bool:
    return any(called(found) in AGGREGATES for found in node.walk(prune=_is_opaque))


class Grouping:
    def __init__(self, keys: Sequence[exp.Expr | Value], resolve: Resolve) -> None:
        self._resolve = resolve
        self._meanings: dict[int, Hashable] = {}  # The key is the id of a node.
        self._keys = set(map(self._meaning, keys))

    def _meaning(self, node: exp.Expr | Value) -> Hashable:
        """Return a value that is the same for all spellings of an expression."""
        if id(node) not in self._meanings:
            self._meanings[id(node)] = self._find_meaning(node)
        return self._meanings[id(node)]

    def _find_meaning(self, node: exp.Expr | Value) -> Hashable:
        if isinstance(node, Value):
            return id(node.sql)
        if isinstance(node, exp.Paren | exp.Alias):
            return self._meaning(node.this)
        if isinstance(node, exp.Column) and (value := self._resolve(node)):
            return id(value.sql)
        if isinstance(node, exp.Query) or not (children := list(node.iter_expressions())):
            return node.sql()
        return node.key, called(node), *map(self._meaning, children)

    def check(self, node: exp.Expr | Value) -> None:
        if not isinstance(node, Value) and _is_opaque(node):
            return
        if self._meaning(node) in self._keys:
            return
        if isinstance(node, Value) or (isinstance(node, exp.Column) and self._resolve(node)):
            name = node.column.name if isinstance(node, Value) else node.sql()
            raise UsageError(f"{name} must stand in GROUP BY, or inside an aggregate")
        for child in node.iter_expressions():
            self.check(child)
