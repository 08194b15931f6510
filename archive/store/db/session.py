"""One transaction, and the ways in which a Core statement is run in it.

Building a statement takes longer than running it. So one that runs for each file or each search
is built once, with `bindparam`s, and gets its values here, as keywords.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakSet

import sqlalchemy as sa
from sqlalchemy import Connection, CursorResult, Executable, Row
from sqlalchemy.dialects import sqlite
from sqlalchemy.exc import SQLAlchemyError

from archive.store import schema

if TYPE_CHECKING:
    from sqlalchemy.dialects import postgresql

    from archive.store.db.database import Database
    from archive.store.db.time_limits import Allowance

# For `column.in_(MEMBERS)`, in a statement that `Session.among` runs.
MEMBERS: sa.BindParameter[object] = sa.bindparam("members", expanding=True)
# An execution option. As text, PostgreSQL doubles the size of bytes, and may round floats.
BINARY_ROWS = "binary_rows"

_READERS_LOCK = 0x536B7952  # a PostgreSQL advisory lock
_MOST_PARAMETERS = 900  # what every SQLite allows
_STREAMED_ROWS = 1000  # fetched at a time
_ADVANCE = (
    schema.counters.update()
    .where(schema.counters.c.name == sa.bindparam("counter"))
    .values(last_id=schema.counters.c.last_id + sa.bindparam("step"))
)
_LAST_ID = sa.select(schema.counters.c.last_id).where(
    schema.counters.c.name == sa.bindparam("counter")
)


class Session:
    def __init__(self, connection: Connection, database: Database) -> None:
        self.connection, self.database = connection, database
        self.postgres = connection.dialect.name == "postgresql"
        self.driver: Any = connection.connection.driver_connection
        self.cache: dict[object, Any] = {}  # lasts as long as the transaction's snapshot
        self.leases: dict[str, range] = {}  # ids that were set aside before it began
        self.allowance: Allowance | None = None
        self._streams: WeakSet[Generator[Row, None, None]] = WeakSet()
        self._options = {BINARY_ROWS: True} if self.postgres else {}

    def run(self, command: str) -> CursorResult:
        """A pragma, a lock or a setting, which Core cannot express."""
        return self.connection.exec_driver_sql(command, execution_options={"no_parameters": True})

    def execute(self, statement: Executable, /, **values: object) -> CursorResult:
        if self.allowance:
            self.allowance.check()
        return self.connection.execute(statement, values, execution_options=self._options)

    def all(self, statement: Executable, /, **values: object) -> Sequence[Row]:
        return self.execute(statement, **values).all()

    def first(self, statement: Executable, /, **values: object) -> Row | None:
        return self.execute(statement, **values).first()

    def value(self, statement: Executable, /, **values: object) -> Any:
        """The only column of the first row, or None."""
        return self.execute(statement, **values).scalar()

    def column(self, statement: Executable, /, **values: object) -> Sequence[Any]:
        return self.execute(statement, **values).scalars().all()

    def count(self, table: sa.FromClause) -> int:
        return self.value(sa.select(sa.func.count()).select_from(table))

    def among(
        self, statement: Executable, members: Sequence[object], /, **values: object
    ) -> list[Row]:
        """Run a statement that holds MEMBERS, for any number of them."""
        found: list[Row] = []
        for start in range(0, len(members), _MOST_PARAMETERS):
            some = members[start : start + _MOST_PARAMETERS]
            result = self.execute(statement, members=some, **values)
            found += result.all() if result.returns_rows else []
        return found

    def each(self, statement: Executable, rows: Sequence[Mapping[str, object]]) -> None:
        """Run a statement once for each set of values."""
        if rows:
            self.connection.execute(statement, rows)

    def upsert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        """An INSERT that can be told what to do on a conflict."""
        if not self.postgres:
            return sqlite.insert(table)
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table)

    def stream(self, statement: Executable, /, **values: object) -> Iterator[Row]:
        """Rows, without holding them all. They end with the transaction."""
        rows = self._stream(statement, values)
        self._streams.add(rows)
        return rows

    def _stream(
        self, statement: Executable, values: Mapping[str, object]
    ) -> Generator[Row, None, None]:
        options = {**self._options, "stream_results": True, "yield_per": _STREAMED_ROWS}
        with self.connection.execute(
            statement, values, execution_options=options if self.postgres else None
        ) as result:
            for rows in result.partitions(_STREAMED_ROWS):
                if self.allowance:
                    self.allowance.check()
                yield from rows

    def singly(self, statement: Executable, /, **values: object) -> Iterator[Row]:
        """As `stream`, but a row that cannot be read takes no others with it."""
        options = {**self._options, "stream_results": self.postgres, "max_row_buffer": 16}
        with self.connection.execute(statement, values, execution_options=options) as result:
            while row := result.fetchone():
                yield row

    @contextmanager
    def apart(self) -> Iterator[None]:
        """For reading. On PostgreSQL, a failure inside ends nothing, and locks are given back."""
        if not self.postgres:
            yield
            return
        self.run("SAVEPOINT apart")
        try:
            yield
        finally:
            with suppress(SQLAlchemyError):  # the connection may be lost, which the next call shows
                self.run("ROLLBACK TO apart; RELEASE apart")

    @contextmanager
    def lenient(self) -> Iterator[None]:
        """Read text that is no longer UTF-8, where SQLite's driver would refuse the row."""
        if self.postgres:
            yield
            return
        self.driver.text_factory = lambda raw: raw.decode(errors="replace")
        try:
            yield
        finally:
            self.driver.text_factory = str

    def hold_tables(self) -> None:
        """Keep `forget` from dropping any table that this snapshot may still read."""
        if self.postgres:
            self.run(f"SELECT pg_advisory_xact_lock_shared({_READERS_LOCK})")

    def may_drop_tables(self) -> bool:
        if not self.postgres:
            return True
        return bool(self.run(f"SELECT pg_try_advisory_xact_lock({_READERS_LOCK})").scalar())

    def close_streams(self) -> None:
        """A cursor that outlived its transaction would disturb the connection's next one."""
        for rows in list(self._streams):
            with suppress(Exception):  # the connection may be lost already
                rows.close()

    def allocate(self, counter: str, count: int) -> int:
        """The first of `count` new ids. Ids are never used twice.

        On PostgreSQL, unless they were leased, the counter stays locked until the commit.
        """
        if not count:
            return 0
        leased = self.leases.get(counter, range(0))
        if count <= len(leased):
            self.leases[counter] = leased[count:]
            return leased.start
        self.execute(_ADVANCE, counter=counter, step=count)
        return self.value(_LAST_ID, counter=counter) - count + 1
