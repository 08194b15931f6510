"""What the parts of a query are compiled to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal, NamedTuple

import sqlalchemy as sa
from sqlglot import exp

from archive.errors import UsageError
from archive.model.vo import Column

if TYPE_CHECKING:
    from archive.query.adql.position_index import Places

Sql = sa.ColumnElement
Role = Literal["ra", "dec", "region"]

_USUAL_LENGTH = 100
LONGEST_ROW = 250_000  # characters; each || may double a text, and each subquery double it again
AGGREGATES = ("count", "min", "max", "sum", "avg")


@dataclass(eq=False)
class Origin:
    """One table or subquery of a FROM clause."""

    rows: sa.FromClause
    key: Sql | None = None  # a whole number that tells its rows apart
    places: Places | None = None  # finds keys by position
    position: Sequence[Value] = ()
    footprint: Sql | None = None


class Value(NamedTuple):
    sql: Sql
    column: Column
    constant: float | None = None
    length: int = _USUAL_LENGTH  # of a text, roughly at most
    origin: Origin | None = None  # of a plain column
    role: Role | None = None  # which that column has in the index of positions

    @property
    def is_text(self) -> bool:
        return self.column.datatype == "char"


class Link(NamedTuple):
    """A condition on two tables, as a third one that lists the pairs which meet it."""

    pairs: sa.FromClause
    tests: list[tuple[Origin, Sql]]


def unsupported(node: exp.Expr) -> UsageError:
    return UsageError(f"this service does not support {node.sql()[:80]}")


def allow(node: exp.Expr, *names: str) -> None:
    """Refuse any clause of a node that the compiler would otherwise drop."""
    if any(value for name, value in node.args.items() if name not in names):
        raise unsupported(node)


def called(node: exp.Expr) -> str:
    """The name of the function that a node calls, or else nothing."""
    return node.name.lower() if isinstance(node, exp.Anonymous) else ""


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
