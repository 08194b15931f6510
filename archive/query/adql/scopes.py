"""This module finds which column a name in a query means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from sqlglot import exp

from archive.errors import UsageError
from archive.query.adql.values import CompiledValue


def _find_by_name(node: exp.Column, values: Sequence[CompiledValue]) -> list[CompiledValue]:
    """Return the values that have the node's name.

    Case is ignored, unless the name is in quotes and some value has exactly that spelling.
    """
    name = node.name.lower()
    alike = [value for value in values if value.column.name.lower() == name]
    exact = [value for value in alike if value.column.name == node.name]
    return exact if exact and node.this.args.get("quoted") else alike


@dataclass
class Scope:
    """A scope holds what one SELECT can name. Other names are sought in its outer query."""

    outer: Scope | None
    tables: dict[str, list[CompiledValue]] = field(default_factory=dict)
    visible: list[CompiledValue] = field(
        default_factory=list
    )  # These are the columns that * selects.

    def find_table(self, name: str) -> list[CompiledValue] | None:
        """Return the columns of the table with this name or alias. The schema may be left out."""
        matching = (
            values for key, values in self.tables.items() if name in (key, key.rpartition(".")[2])
        )
        return next(matching, None) or self.tables.get(name.removeprefix("archive."))

    def find_local(self, node: exp.Column) -> CompiledValue | None:
        """Return the column that a name means in this scope, without looking in outer ones."""
        qualifier = ".".join(part.name.lower() for part in node.parts[:-1])
        matching = _find_by_name(
            node, (self.find_table(qualifier) or ()) if qualifier else self.visible
        )
        if len(matching) > 1:
            raise UsageError(
                f"more than one column has the name {node.name}; give its table, or its exact "
                "name in quotes"
            )
        return matching[0] if matching else None

    def resolve(self, node: exp.Column) -> CompiledValue:
        """Return the column that a name means, in this scope or the nearest outer one."""
        if value := self.find_local(node):
            return value
        if self.outer is None:
            raise UsageError(f"there is no column {node.sql()}")
        return self.outer.resolve(node)


def find_selected_position(node: exp.Expr, selected: Sequence[CompiledValue]) -> int | None:
    """Return the position of the selected column that a key of ORDER BY or GROUP BY refers to.

    The key may give the column's number or its name. Return None for any other key.
    """
    if node.is_int:
        if not 1 <= node.to_py() <= len(selected):
            raise UsageError(f"there is no column number {node.sql()}")
        return node.to_py() - 1
    named = _find_by_name(node, selected) if isinstance(node, exp.Column) and not node.table else []
    return next((n for n, value in enumerate(selected) if named and value is named[0]), None)
