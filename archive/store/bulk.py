"""The only statements that go straight to the driver: writing many rows, and reading a table's.

`make bench ONLY=driver` compares each with Core. Every name here was made by this package, so none
holds a quotation mark.
"""

from __future__ import annotations

import sqlite3
from collections.abc import Sequence
from itertools import chain

from archive.store.session import Session

_MOST_VALUES = 4000  # in one multi-row INSERT; beyond this, longer statements gain nothing


def _quoted(names: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def insert(
    session: Session, table: str, names: Sequence[str], rows: Sequence[Sequence[object]]
) -> None:
    if not rows:
        return
    if session.postgres:
        with session.driver.cursor().copy(f"COPY {table} ({_quoted(names)}) FROM STDIN") as copy:
            for row in rows:
                copy.write_row(row)
    else:
        _insert_flat(session.driver, table, names, list(chain.from_iterable(rows)))


def insert_columns(
    session: Session, table: str, names: Sequence[str], columns: Sequence[Sequence[object]]
) -> None:
    if session.postgres:
        insert(session, table, names, list(zip(*columns, strict=True)))
        return
    flat: list[object] = [None] * (len(columns) * len(columns[0]))
    for index, column in enumerate(columns):
        flat[index :: len(columns)] = column
    _insert_flat(session.driver, table, names, flat)


def _insert_flat(
    driver: sqlite3.Connection, table: str, names: Sequence[str], flat: list[object]
) -> None:
    """Many rows to a statement cost SQLite about half as much as one."""
    width = len(names)
    start = f"INSERT INTO {table} ({_quoted(names)}) VALUES "
    marks = f"({','.join('?' * width)})"
    most = min(_MOST_VALUES, driver.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER))
    done = 0
    for rows in (max(most // width, 1), 1):
        step = rows * width
        end = len(flat) - (len(flat) - done) % step
        if end > done:
            groups = (flat[i : i + step] for i in range(done, end, step))
            driver.executemany(start + ",".join([marks] * rows), groups)
        done = end


def read_columns(
    session: Session, table: str, names: Sequence[str], data_id: int, rows: range
) -> list[tuple[object, ...]]:
    """Columns of a table of rows, for those of one part's rows whose numbers lie in a range."""
    mark = "%s" if session.postgres else "?"
    query = (
        f"SELECT {_quoted(names)} FROM {table} "
        f"WHERE _data = {mark} AND _row >= {mark} AND _row < {mark} ORDER BY _row"
    )
    options = {"binary": True} if session.postgres else {}
    fetched = session.driver.execute(query, (data_id, rows.start, rows.stop), **options).fetchall()
    return list(zip(*fetched, strict=True)) or [()] * len(names)
