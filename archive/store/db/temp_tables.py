"""Rows that a query brings with it, as a table. The archive is not written to."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import count

import sqlalchemy as sa

from archive.store.db import bulk
from archive.store.db.session import Session

_numbers = count()


def table(
    session: Session,
    types: Sequence[sa.types.TypeEngine],
    rows: Sequence[Sequence[object]],
    indexes: Sequence[Sequence[int]] = (),
) -> sa.FromClause:
    """For a session that `readonly.confine` has prepared. An index is some numbers of columns."""
    name, titles = f"lent_{next(_numbers)}", [f"c{n}" for n in range(len(types))]
    columns = [sa.Column(title, kind) for title, kind in zip(titles, types, strict=True)]
    if session.postgres:  # whose read-only transactions can make no table
        arrays = (
            sa.cast(sa.bindparam(None, [row[n] for row in rows]), sa.ARRAY(kind))
            for n, kind in enumerate(types)
        )
        return sa.func.unnest(*arrays).table_valued(*columns, name=name).render_derived()
    made = sa.Table(name, sa.MetaData(), *columns, prefixes=["TEMPORARY"])
    session.run("PRAGMA query_only=OFF")
    session.execute(sa.schema.CreateTable(made))
    bulk.insert(session, name, titles, rows)
    for n, numbers in enumerate(indexes):
        index = sa.Index(f"{name}_{n}", *(columns[number] for number in numbers))
        session.execute(sa.schema.CreateIndex(index))
    session.run("PRAGMA query_only=ON")
    return made
