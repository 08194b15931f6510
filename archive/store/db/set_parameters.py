"""This module passes a set as one parameter, so that one cached statement serves any size."""

from __future__ import annotations

import json
from collections.abc import Sequence

import sqlalchemy as sa


def _integer_array_parameter(name: str) -> sa.ColumnElement:
    """Return a parameter that is sent as text and cast to PostgreSQL's array of integers.

    The driver sends text much faster than a list. The parameter is declared without a type, since
    the server would parse one of the type text again for each row.
    """
    return sa.cast(sa.bindparam(name, type_=sa.types.NullType()), sa.ARRAY(sa.BigInteger))


def encode_integer_set(postgres: bool, members: Sequence[int]) -> str:
    """Return the value to bind to a parameter that is a set of integers."""
    text = json.dumps(members, separators=(",", ":"))
    return f"{{{text[1:-1]}}}" if postgres else text


def encode_text_set(postgres: bool, members: Sequence[str]) -> str | list[str]:
    """Return the value to bind to a parameter that is a set of strings."""
    return list(members) if postgres else json.dumps(members)


def integer_set_table(postgres: bool, name: str) -> sa.TableValuedAlias:
    """Return a table of the integers in the parameter `name`. Its one column is "value"."""
    if postgres:
        return sa.func.unnest(_integer_array_parameter(name)).table_valued("value").render_derived()
    return sa.func.json_each(sa.bindparam(name, type_=sa.Text)).table_valued("value")


def is_in_set(postgres: bool, name: str, column: sa.ColumnElement) -> sa.ColumnElement[bool]:
    """Return the SQL condition that a column's value is in the set parameter `name`."""
    if not postgres:
        return column.in_(sa.select(integer_set_table(False, name).c.value))
    if isinstance(column.type, sa.String):
        return column == sa.any_(sa.bindparam(name, type_=sa.ARRAY(sa.Text)))
    return column == sa.any_(_integer_array_parameter(name))


def integer_tuple_table(
    postgres: bool, name: str, width: int
) -> tuple[sa.TableValuedAlias, list[sa.ColumnElement[int]]]:
    """Return a table and its columns, for a parameter that is a JSON list of lists of integers."""
    given = sa.bindparam(name, type_=sa.Text)
    if postgres:
        rows = sa.func.json_array_elements(sa.cast(given, sa.JSON)).table_valued("value")
        texts = (rows.c.value.op("->>")(sa.literal_column(str(n))) for n in range(width))
        return rows, [sa.cast(text, sa.BigInteger) for text in texts]
    rows = sa.func.json_each(given).table_valued("value")
    return rows, [sa.func.json_extract(rows.c.value, f"$[{n}]") for n in range(width)]
