"""This module computes an observation's night in SQL, as the ISO date of its evening."""

from __future__ import annotations

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement


class _DateOfMjd(FunctionElement[str]):
    type = sa.Text()
    inherit_cache = True


@compiles(_DateOfMjd, "sqlite")
def _compile_for_sqlite(element: _DateOfMjd, compiler: SQLCompiler, **options: object) -> str:
    return f"date(2400000.5 + ({compiler.process(element.clauses, **options)}))"


@compiles(_DateOfMjd)
def _compile_for_postgresql(element: _DateOfMjd, compiler: SQLCompiler, **options: object) -> str:
    days = f"CAST(floor({compiler.process(element.clauses, **options)}) AS INTEGER)"
    return f"to_char(DATE '1858-11-17' + {days}, 'YYYY-MM-DD')"


def night_expression(
    stated: sa.ColumnElement, start: sa.ColumnElement, longitude: sa.ColumnElement
) -> sa.ColumnElement[str]:
    """Return the SQL expression for the night of an observation.

    `stated` is the night that the file names, as yyyymmdd. If that is NULL, the night is the one in
    which `start` falls, counted from local noon to the next.
    """
    literal, digits = sa.literal_column, sa.cast(stated, sa.Text)
    year, month, day = (
        sa.func.substr(digits, literal(first), literal(count), type_=sa.Text)
        for first, count in ("14", "52", "72")
    )
    dash = literal("'-'", sa.Text)
    local_offset_days = sa.func.coalesce(longitude, literal("0")).op("/")(literal("360.0"))
    by_time = _DateOfMjd(start + local_offset_days.self_group() - literal("0.5"))
    return sa.func.coalesce(year + dash + month + dash + day, by_time)
