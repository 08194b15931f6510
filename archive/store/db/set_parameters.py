"""Any number of values as one parameter, so that one cached statement serves every set."""

from __future__ import annotations

import json
from collections.abc import Sequence

import sqlalchemy as sa


def _numbers(name: str) -> sa.ColumnElement:
    """Spelled, since the driver sends that far sooner than a list.

    The parameter has no type. As text, the server would parse it again for each row.
    """
    return sa.cast(sa.bindparam(name, type_=sa.types.NullType()), sa.ARRAY(sa.BigInteger))


def value(postgres: bool, members: Sequence[int]) -> str:
    text = json.dumps(members, separators=(",", ":"))
    return f"{{{text[1:-1]}}}" if postgres else text


def texts(postgres: bool, members: Sequence[str]) -> str | list[str]:
    return list(members) if postgres else json.dumps(members)


def table(postgres: bool, name: str) -> sa.TableValuedAlias:
    """The whole numbers of a parameter, as the column `value`."""
    if postgres:
        return sa.func.unnest(_numbers(name)).table_valued("value").render_derived()
    return sa.func.json_each(sa.bindparam(name, type_=sa.Text)).table_valued("value")


def holds(postgres: bool, name: str, column: sa.ColumnElement) -> sa.ColumnElement[bool]:
    if not postgres:
        return column.in_(sa.select(table(False, name).c.value))
    if isinstance(column.type, sa.String):
        return column == sa.any_(sa.bindparam(name, type_=sa.ARRAY(sa.Text)))
    return column == sa.any_(_numbers(name))


def tuples(
    postgres: bool, name: str, width: int
) -> tuple[sa.TableValuedAlias, list[sa.ColumnElement[int]]]:
    """A table and its columns, from a parameter that is a JSON list of lists of whole numbers."""
    given = sa.bindparam(name, type_=sa.Text)
    if postgres:
        rows = sa.func.json_array_elements(sa.cast(given, sa.JSON)).table_valued("value")
        texts = (rows.c.value.op("->>")(sa.literal_column(str(n))) for n in range(width))
        return rows, [sa.cast(text, sa.BigInteger) for text in texts]
    rows = sa.func.json_each(given).table_valued("value")
    return rows, [sa.func.json_extract(rows.c.value, f"$[{n}]") for n in range(width)]
