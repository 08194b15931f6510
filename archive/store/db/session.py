"""This module runs SQLAlchemy Core statements within one transaction.

Building a statement takes longer than running it. So one that runs for each file or each search is
built once, with `bindparam`s, and gets its values here, as keyword arguments.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress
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
    from archive.store.db.time_limits import TimeLimit

# Write `column.in_(MEMBERS)` in a statement that `Session.execute_for_members` will run.
MEMBERS: sa.BindParameter[object] = sa.bindparam("members", expanding=True)
# This execution option asks PostgreSQL for binary results. As text, bytes take twice the space and
# floats may be rounded.
BINARY_ROWS = "binary_rows"

# Readers share this PostgreSQL advisory lock, and dropping a table needs it exclusively.
_READERS_LOCK = 0x536B7952
# Every build of SQLite allows this many in one statement.
_MAX_PARAMETERS = 900
_ROWS_PER_FETCH = 1000
_ADVANCE_COUNTER = (
    schema.counters.update()
    .where(schema.counters.c.name == sa.bindparam("counter"))
    .values(last_id=schema.counters.c.last_id + sa.bindparam("step"))
)
_SELECT_LAST_ID = sa.select(schema.counters.c.last_id).where(
    schema.counters.c.name == sa.bindparam("counter")
)


class Session:
    """A session is one transaction, which a `Database` begins for reading or for writing."""

    def __init__(self, connection: Connection, database: Database) -> None:
        self._connection, self.database = connection, database
        self.postgres = connection.dialect.name == "postgresql"
        self._driver: Any = connection.connection.driver_connection
        # Of the blocks of `read_savepoint` that are open, so many have their savepoint.
        self._open_blocks = self._savepoints = 0
        self.cache: dict[object, Any] = {}  # This cache lasts as long as the transaction.
        # These ids were reserved before the transaction began.
        self.reserved_ids: dict[str, range] = {}
        self.time_limit: TimeLimit | None = None
        self._streams: WeakSet[Generator[Any, None, None]] = WeakSet()
        self._options = {BINARY_ROWS: True} if self.postgres else {}

    @property
    def connection(self) -> Connection:
        self._make_savepoints()
        return self._connection

    @property
    def driver(self) -> Any:
        self._make_savepoints()
        return self._driver

    def _make_savepoints(self) -> None:
        """Give the open blocks their savepoints. A block that runs no statement needs none."""
        if missing := self._open_blocks - self._savepoints:
            self._connection.exec_driver_sql("SAVEPOINT apart;" * missing)
            self._savepoints += missing

    def continue_in(self, later: Session) -> None:
        """Let what was loaded in this session, which has ended, read on in a later transaction."""
        self._connection, self._driver = later.connection, later.driver
        self.time_limit = later.time_limit

    def run(self, command: str) -> CursorResult:
        """Run SQL text that Core cannot express, such as a pragma, a lock or a setting."""
        return self.connection.exec_driver_sql(command, execution_options={"no_parameters": True})

    def execute(self, statement: Executable, /, **values: object) -> CursorResult:
        if self.time_limit:
            self.time_limit.check()
        return self.connection.execute(statement, values, execution_options=self._options)

    def all(self, statement: Executable, /, **values: object) -> Sequence[Row]:
        return self.execute(statement, **values).all()

    def first(self, statement: Executable, /, **values: object) -> Row | None:
        return self.execute(statement, **values).first()

    def value(self, statement: Executable, /, **values: object) -> Any:
        """Return the first column of the first row, or None if there is no row."""
        return self.execute(statement, **values).scalar()

    def column(self, statement: Executable, /, **values: object) -> Sequence[Any]:
        return self.execute(statement, **values).scalars().all()

    def count(self, table: sa.FromClause) -> int:
        return self.value(sa.select(sa.func.count()).select_from(table))

    def execute_for_members(
        self, statement: Executable, members: Sequence[object], /, **values: object
    ) -> list[Row]:
        """Run a statement that uses MEMBERS, and return all its rows.

        Any number of members may be given, since the statement runs once for each batch of them.
        """
        rows: list[Row] = []
        for start in range(0, len(members), _MAX_PARAMETERS):
            batch = members[start : start + _MAX_PARAMETERS]
            result = self.execute(statement, members=batch, **values)
            rows += result.all() if result.returns_rows else []
        return rows

    def execute_many(self, statement: Executable, rows: Sequence[Mapping[str, object]]) -> None:
        """Run a statement once for each set of values."""
        if rows:
            self.connection.execute(statement, rows)

    def upsert(self, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
        """Return this dialect's INSERT, which can take an ON CONFLICT clause."""
        if not self.postgres:
            return sqlite.insert(table)
        from sqlalchemy.dialects import postgresql

        return postgresql.insert(table)

    def stream(self, statement: Executable, /, **values: object) -> Iterator[Row]:
        """Yield rows without holding them all in memory. The stream ends with the transaction."""
        rows = self._stream(statement, values)
        self._streams.add(rows)
        return rows

    def stream_batches(self, statement: Executable, /, **values: object) -> Iterator[Sequence[Row]]:
        """Yield the rows of `stream` in the batches in which they are fetched."""
        batches = self._fetch_batches(statement, values)
        self._streams.add(batches)
        return batches

    def _stream(
        self, statement: Executable, values: Mapping[str, object]
    ) -> Generator[Row, None, None]:
        with closing(self._fetch_batches(statement, values)) as batches:
            for rows in batches:
                yield from rows

    def _fetch_batches(
        self, statement: Executable, values: Mapping[str, object]
    ) -> Generator[Sequence[Row], None, None]:
        options = {**self._options, "stream_results": True, "yield_per": _ROWS_PER_FETCH}
        with self.connection.execute(
            statement, values, execution_options=options if self.postgres else None
        ) as result:
            for rows in result.partitions(_ROWS_PER_FETCH):
                if self.time_limit:
                    self.time_limit.check()
                yield rows

    def stream_singly(self, statement: Executable, /, **values: object) -> Iterator[Row]:
        """Yield rows one at a time, so that an unreadable row does not cost a whole batch."""
        options = {**self._options, "stream_results": self.postgres, "max_row_buffer": 16}
        with self.connection.execute(statement, values, execution_options=options) as result:
            while row := result.fetchone():
                yield row

    @contextmanager
    def read_savepoint(self) -> Iterator[None]:
        """Run a block of reads in a savepoint on PostgreSQL, and roll it back afterwards.

        A failure in the block then does not abort the transaction, and the block's locks are
        released.
        """
        if not self.postgres:
            yield
            return
        self._open_blocks += 1
        try:
            yield
        finally:
            self._open_blocks -= 1
            if self._savepoints > self._open_blocks:
                self._savepoints -= 1
                with suppress(SQLAlchemyError):
                    # If the connection is lost, the next statement will report it.
                    self.run("ROLLBACK TO apart; RELEASE apart")

    @contextmanager
    def using_indexes(self) -> Iterator[None]:
        """Make the block's joins look up each row, where PostgreSQL would read whole tables."""
        with self.read_savepoint():
            if self.postgres:
                self.run("SET LOCAL enable_hashjoin = off; SET LOCAL enable_mergejoin = off")
            yield

    @contextmanager
    def _decoding_text(self, decode: Callable[[bytes], str]) -> Iterator[None]:
        if self.postgres:
            yield
            return
        before, self.driver.text_factory = self.driver.text_factory, decode
        try:
            yield
        finally:
            self.driver.text_factory = before

    def lenient_text(self) -> AbstractContextManager[None]:
        """Replace invalid UTF-8 in text that the block reads. SQLite's driver would refuse it."""
        return self._decoding_text(lambda raw: raw.decode(errors="replace"))

    def strict_text(self) -> AbstractContextManager[None]:
        """Undo `lenient_text` during the block. Text is then read several times as fast."""
        return self._decoding_text(str)

    def prevent_table_drops(self) -> None:
        """Keep `forget` from dropping any table that this snapshot may still read."""
        if self.postgres:
            self.run(f"SELECT pg_advisory_xact_lock_shared({_READERS_LOCK})")

    def may_drop_tables(self) -> bool:
        """Return whether no reader forbids dropping tables. If so, make such readers wait."""
        if not self.postgres:
            return True
        return bool(self.run(f"SELECT pg_try_advisory_xact_lock({_READERS_LOCK})").scalar())

    def close_streams(self) -> None:
        """Close the open streams, whose cursors would disturb the connection's next transaction."""
        for rows in list(self._streams):
            with suppress(Exception):
                # The connection may be lost already.
                rows.close()

    def allocate(self, counter: str, count: int) -> int:
        """Take `count` consecutive new ids, and return the first. Ids are never used twice.

        On PostgreSQL, the counter stays locked until the commit, unless the ids were reserved.
        """
        if not count:
            return 0
        reserved = self.reserved_ids.get(counter, range(0))
        if count <= len(reserved):
            self.reserved_ids[counter] = reserved[count:]
            return reserved.start
        self.execute(_ADVANCE_COUNTER, counter=counter, step=count)
        return self.value(_SELECT_LAST_ID, counter=counter) - count + 1
