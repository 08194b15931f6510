"""This module makes a table of the rows that come with a query, without writing to the archive."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import sqlalchemy as sa

from archive.store.db import bulk
from archive.store.db.session import Session

_table_numbers = count()


def make_temporary_table(
    session: Session,
    types: Sequence[sa.types.TypeEngine],
    rows: Sequence[Sequence[object]],
    indexes: Sequence[Sequence[int]] = (),
) -> sa.FromClause:
    """Return a table of these rows, whose columns are named c0, c1 and so on.

    The session must have been prepared by `user_sql.restrict_to_reading`. Each of `indexes`
    lists the numbers of the columns of one index, which only SQLite creates.
    """
    name, column_names = f"lent_{next(_table_numbers)}", [f"c{n}" for n in range(len(types))]
    columns = [sa.Column(title, kind) for title, kind in zip(column_names, types, strict=True)]
    if session.postgres:
        # A read-only transaction cannot create even a temporary table there.
        arrays = (
            sa.cast(sa.bindparam(None, [row[n] for row in rows]), sa.ARRAY(kind))
            for n, kind in enumerate(types)
        )
        return sa.func.unnest(*arrays).table_valued(*columns, name=name).render_derived()
    temporary = sa.Table(name, sa.MetaData(), *columns, prefixes=["TEMPORARY"])
    session.run("PRAGMA query_only=OFF")
    session.execute(sa.schema.CreateTable(temporary))
    bulk.insert_rows(session, name, column_names, rows)
    for n, numbers in enumerate(indexes):
        index = sa.Index(f"{name}_{n}", *(columns[number] for number in numbers))
        session.execute(sa.schema.CreateIndex(index))
    session.run("PRAGMA query_only=ON")
    return temporary
