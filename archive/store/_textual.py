"""One transaction, with the fast paths that go straight to the driver."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress
from typing import Any
from weakref import WeakSet

from sqlalchemy import Connection

_MOST_PARAMETERS = 900  # what every SQLite allows
_MOST_VALUES = 4000  # in one multi-row INSERT; beyond this, longer statements gain nothing
_cursors = itertools.count()


def quoted(names: Sequence[str]) -> str:
    """Identifiers that this package made, so that they hold no quote."""
    return ", ".join(f'"{name}"' for name in names)


class Session:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self.postgres = connection.dialect.name == "postgresql"
        self.driver: Any = connection.connection.driver_connection
        self._streams: WeakSet[Generator[Any, None, None]] = WeakSet()
        self.cache: dict[object, Any] = {}  # lasts as long as the transaction's snapshot

    def run(self, sql: str, *values: object) -> Any:
        """Execute SQL that both databases understand, with `?` for each value."""
        if self.postgres:
            return self.driver.execute(sql.replace("?", "%s"), values or None, binary=bool(values))
        return self.driver.execute(sql, values)

    def all(self, sql: str, *values: object) -> list[Any]:
        return self.run(sql, *values).fetchall()

    def value(self, sql: str, *values: object) -> Any:
        rows = self.all(sql, *values)
        return rows[0][0] if rows else None

    def among(self, sql: str, members: Sequence[object], *values: object) -> list[Any]:
        """Run SQL whose last condition is `IN (*)`, for any number of members."""
        found: list[Any] = []
        for start in range(0, len(members), _MOST_PARAMETERS):
            some = members[start : start + _MOST_PARAMETERS]
            marks = ",".join("?" * len(some))
            cursor = self.run(sql.replace("IN (*)", f"IN ({marks})"), *values, *some)
            found += cursor.fetchall() if cursor.description else []
        return found

    def each(self, sql: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            self.driver.cursor().executemany(sql.replace("?", "%s") if self.postgres else sql, rows)

    def stream(self, sql: str, *values: object) -> Iterator[Any]:
        """Rows, without holding them all. They end with the transaction."""
        rows = self._stream(sql, values)
        self._streams.add(rows)
        return rows

    def close_streams(self) -> None:
        """A cursor that outlived its transaction would disturb the connection's next one."""
        for rows in list(self._streams):
            with suppress(Exception):  # the connection may be lost already
                rows.close()

    def _stream(self, sql: str, values: Sequence[object]) -> Generator[Any, None, None]:
        if not self.postgres:
            cursor = self.run(sql, *values)
            while rows := cursor.fetchmany(500):
                yield from rows
            return
        with self.driver.cursor(name=f"rows_{next(_cursors)}", binary=True) as cursor:
            cursor.itersize = 2000
            yield from cursor.execute(sql.replace("?", "%s"), values or None)

    def insert(self, table: str, names: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        if not rows:
            return
        if self.postgres:
            with self.driver.cursor().copy(f"COPY {table} ({quoted(names)}) FROM STDIN") as copy:
                for row in rows:
                    copy.write_row(row)
        else:
            self._insert_flat(table, names, list(itertools.chain.from_iterable(rows)))

    def insert_columns(
        self, table: str, names: Sequence[str], columns: Sequence[Sequence[object]]
    ) -> None:
        if self.postgres:
            self.insert(table, names, list(zip(*columns, strict=True)))
            return
        flat: list[object] = [None] * (len(columns) * len(columns[0]))
        for index, column in enumerate(columns):
            flat[index :: len(columns)] = column
        self._insert_flat(table, names, flat)

    def _insert_flat(self, table: str, names: Sequence[str], flat: list[object]) -> None:
        """Many rows to a statement cost SQLite about half as much as one."""
        width = len(names)
        start = f"INSERT INTO {table} ({quoted(names)}) VALUES "
        marks = f"({','.join('?' * width)})"
        most = min(_MOST_VALUES, self.driver.getlimit(9))  # SQLITE_LIMIT_VARIABLE_NUMBER
        done = 0
        for rows in (max(most // width, 1), 1):
            step = rows * width
            end = len(flat) - (len(flat) - done) % step
            if end > done:
                groups = (flat[i : i + step] for i in range(done, end, step))
                self.driver.executemany(start + ",".join([marks] * rows), groups)
            done = end

    def allocate(self, counter: str, count: int) -> int:
        """The first of `count` new ids. Ids are never used twice."""
        sql = "UPDATE store_counters SET value = value + ? WHERE name = ?"
        read = "SELECT value FROM store_counters WHERE name = ?"
        if not count:
            return 0
        if not self.postgres:
            self.run(sql, count, counter)
            return self.value(read, counter) - count + 1
        # In this transaction, the counter's row lock would let only one writer work at a time.
        with self.connection.engine.begin() as connection:
            aside = Session(connection)
            aside.run("SET LOCAL synchronous_commit = off")
            return aside.value(sql + " RETURNING value", count, counter) - count + 1
