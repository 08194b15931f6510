"""This module refuses a column that is neither in GROUP BY nor inside an aggregate.

SQLite would accept such a column, and answer with the value of an arbitrary row.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence

from sqlglot import exp

from archive.errors import UsageError
from archive.query.adql.values import AGGREGATES, CompiledValue, get_function_name

# A resolver gives None for a column of an outer query, which is constant within a group.
ColumnResolver = Callable[[exp.Column], CompiledValue | None]


def _is_aggregate_or_subquery(node: exp.Expr) -> bool:
    return get_function_name(node) in AGGREGATES or isinstance(node, exp.Query)


def has_aggregate(node: exp.Expr) -> bool:
    """Return whether an expression calls an aggregate outside its subqueries."""
    return any(
        get_function_name(inner) in AGGREGATES
        for inner in node.walk(prune=_is_aggregate_or_subquery)
    )


class GroupByChecker:
    def __init__(self, keys: Sequence[exp.Expr | CompiledValue], resolve: ColumnResolver) -> None:
        self._resolve = resolve
        self._identities: dict[int, Hashable] = {}  # The key is the id of a node.
        self._keys = set(map(self._identify, keys))

    def _identify(self, node: exp.Expr | CompiledValue) -> Hashable:
        """Return a value that is the same for all spellings of an expression."""
        if id(node) not in self._identities:
            self._identities[id(node)] = self._compute_identity(node)
        return self._identities[id(node)]

    def _compute_identity(self, node: exp.Expr | CompiledValue) -> Hashable:
        if isinstance(node, CompiledValue):
            return id(node.sql)
        if isinstance(node, exp.Paren | exp.Alias):
            return self._identify(node.this)
        if isinstance(node, exp.Column) and (value := self._resolve(node)):
            return id(value.sql)
        if isinstance(node, exp.Query) or not (children := list(node.iter_expressions())):
            return node.sql()
        return node.key, get_function_name(node), *map(self._identify, children)

    def check_grouped(self, node: exp.Expr | CompiledValue) -> None:
        """Raise a UsageError if the expression may have several values within one group."""
        if not isinstance(node, CompiledValue) and _is_aggregate_or_subquery(node):
            return
        if self._identify(node) in self._keys:
            return
        if isinstance(node, CompiledValue) or (
            isinstance(node, exp.Column) and self._resolve(node)
        ):
            name = node.column.name if isinstance(node, CompiledValue) else node.sql()
            raise UsageError(f"{name} must be in GROUP BY, or inside an aggregate")
        for child in node.iter_expressions():
            self.check_grouped(child)
