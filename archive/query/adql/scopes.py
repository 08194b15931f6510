"""Which column a name in a query means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from archive.errors import UsageError
from archive.query.adql.values import Value


def _named(node: exp.Column, values: Sequence[Value]) -> list[Value]:
    """Case tells columns apart only where a name is in quotes."""
    name = node.name.lower()
    alike = [value for value in values if value.column.name.lower() == name]
    exact = [value for value in alike if value.column.name == node.name]
    return exact if exact and node.this.args.get("quoted") else alike


@dataclass
class Scope:
    outer: Scope | None
    tables: dict[str, list[Value]] = field(default_factory=dict)
    visible: list[Value] = field(default_factory=list)  # what * gives

    def table(self, name: str) -> list[Value] | None:
        found = (
            values for key, values in self.tables.items() if name in (key, key.rpartition(".")[2])
        )
        return next(found, None) or self.tables.get(name.removeprefix("archive."))

    def own(self, node: exp.Column) -> Value | None:
        qualifier = ".".join(part.name.lower() for part in node.parts[:-1])
        found = _named(node, (self.table(qualifier) or ()) if qualifier else self.visible)
        if len(found) > 1:
            raise UsageError(
                f"more than one column has the name {node.name}; give its table, or its exact "
                "name in quotes"
            )
        return found[0] if found else None

    def resolve(self, node: exp.Column) -> Value:
        if found := self.own(node):
            return found
        if self.outer is None:
            raise UsageError(f"there is no column {node.sql()}")
        return self.outer.resolve(node)


def among_selected(node: exp.Expr, selected: Sequence[Value]) -> int | None:
    """A key of ORDER BY or GROUP BY may be the number or the name of a selected column."""
    if node.is_int:
        if not 1 <= node.to_py() <= len(selected):
            raise UsageError(f"there is no column number {node.sql()}")
        return node.to_py() - 1
    named = _named(node, selected) if isinstance(node, exp.Column) and not node.table else []
    return next((n for n, value in enumerate(selected) if named and value is named[0]), None)
