"""This module defines what the parts of a query are compiled to, and their shared checks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.vo import VoColumn

if TYPE_CHECKING:
    from archive.query.adql.position_index import PositionIndex

Sql = sa.ColumnElement
PositionRole = Literal["ra", "dec", "region"]

_ASSUMED_TEXT_CHARACTERS = 100
MAX_ROW_CHARACTERS = 250_000  # Each || may double a text, and each subquery may double it again.
AGGREGATES = ("count", "min", "max", "sum", "avg")


@dataclass(eq=False)
class Origin:
    """An origin is one table or subquery of a FROM clause."""

    rows: sa.FromClause
    key: Sql | None = None  # This integer column tells the rows apart.
    position_index: PositionIndex | None = None
    position: Sequence[CompiledValue] = ()
    footprint: Sql | None = None


class CompiledValue(NamedTuple):
    """A value is a compiled expression, with the description that it has as a result column."""

    sql: Sql
    column: VoColumn
    constant: float | None = None  # A number that is the same in every row is known here.
    length: int = (
        _ASSUMED_TEXT_CHARACTERS  # This estimates the most characters that a text may have.
    )
    origin: Origin | None = None  # Only a plain column has an origin.
    role: PositionRole | None = None  # This is the column's role in the position index.

    @property
    def is_text(self) -> bool:
        return self.column.datatype == "char"


class PairLink(NamedTuple):
    """A link is a condition on two tables, in the form of a third that lists the matching pairs.

    Each test ties the pairs to one of the two tables.
    """

    pairs: sa.FromClause
    tests: list[tuple[Origin, Sql]]


def make_unsupported_error(node: exp.Expr) -> UsageError:
    return UsageError(f"this service does not support {node.sql()[:80]}")


def refuse_other_clauses(node: exp.Expr, *names: str) -> None:
    """Refuse a node that has any clause but the named ones, which the compiler would ignore."""
    if any(value for name, value in node.args.items() if name not in names):
        raise make_unsupported_error(node)


def get_function_name(node: exp.Expr) -> str:
    """Return the name of the function that a node calls, in lower case, or "" if it is no call."""
    return node.name.lower() if isinstance(node, exp.Anonymous) else ""


def find_common_datatype(values: Sequence[CompiledValue]) -> str:
    """Return the datatype that can hold all the values. Refuse a mix of text and numbers."""
    kinds = {value.column.datatype for value in values if not isinstance(value.sql, sa.Null)}
    if "char" in kinds and len(kinds) > 1:
        raise UsageError("text and numbers cannot be compared or mixed")
    return next((kind for kind in ("char", "double") if kind in kinds), "long")


def check_text_length(values: Sequence[CompiledValue]) -> int:
    """Return the estimated length of the texts among the values. Refuse one over the limit."""
    length = sum(value.length for value in values if value.is_text)
    if length > MAX_ROW_CHARACTERS:
        raise UsageError(f"the texts of one row may have at most {MAX_ROW_CHARACTERS:,} characters")
    return length
