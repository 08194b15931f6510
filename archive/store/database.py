"""Opening an archive, and its transactions."""

from __future__ import annotations

import fcntl
import logging
import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sa
from sqlalchemy import Engine, QueuePool, create_engine
from sqlalchemy.engine.interfaces import ExecutionContext
from sqlalchemy.exc import DBAPIError

from archive.errors import DatabaseError, NotFoundError, UsageError
from archive.store import locations, revisions, schema
from archive.store.session import BINARY_ROWS, Session

if TYPE_CHECKING:
    from psycopg import Cursor
    from psycopg.abc import Params

log = logging.getLogger("archive")

UNFINISHED = "copying"  # stands for the revision until a copy is complete
_WRITERS_LOCK = 0x536B794C  # PostgreSQL advisory lock: shared by writers, exclusive to delete
_PATIENCE = 3600  # seconds to wait for a lock that another program holds on an SQLite file
_HINTS = (
    ("disk is full", "Free some space and run the command again; nothing stored is lost"),
    ("No space left", "Free some space and run the command again; nothing stored is lost"),
    ("disk I/O error", "Is the disk full or failing? Nothing already stored is changed"),
    ("readonly database", "The archive is read-only: check its permissions and its folder's"),
    ("read-only transaction", "The archive is read-only: connect to a server that can write"),
    ("malformed", "The database file itself is damaged: restore it from a copy"),
    ("connection", "Is the server running? Run the command again when it is; nothing is lost"),
)


class ConflictError(DatabaseError):
    """Another writer got there first. The transaction may be tried again."""


class RejectedError(DatabaseError):
    """The database works, but will not take this statement or these values."""


class Database:
    def __init__(self, location: str | os.PathLike[str] | None) -> None:
        self.url = locations.resolve(location)
        self.name = locations.describe(self.url)
        self.postgres = self.url.drivername != "sqlite"
        self.read_only = False
        self._engine: Engine | None = None
        self._checked = False
        self._opening = threading.RLock()

    @property
    def address(self) -> str:
        """What another process needs to open this archive, password and all."""
        return self.url.render_as_string(hide_password=False) if self.postgres else self.name

    def close(self) -> None:
        if self._engine is not None:
            self._engine.dispose()
        self._engine, self._checked = None, False

    @property
    def engine(self) -> Engine:
        with self._opening:
            self._engine = self._engine or self._make_engine()
            return self._engine

    def _make_engine(self) -> Engine:
        pool = {"poolclass": QueuePool, "pool_size": 4, "max_overflow": -1}
        if not self.postgres:
            return create_engine("sqlite://", creator=self.connect_sqlite, **pool)
        # A prepared statement would keep a plan that was made while the tables were empty.
        arguments: dict[str, object] = {"client_encoding": "utf8", "prepare_threshold": None}
        if "connect_timeout" not in self.url.query:
            arguments["connect_timeout"] = 15
        try:
            engine = create_engine(self.url, pool_pre_ping=True, connect_args=arguments, **pool)
        except ImportError:
            raise UsageError(
                "PostgreSQL needs the postgres extra: in the checkout, pip install '.[postgres]'"
            ) from None
        sa.event.listen(engine, "do_execute", _execute_in_binary)
        return engine

    def connect_sqlite(self, mode: str = "rw") -> sqlite3.Connection:
        path = Path(self.name)
        if not os.access(path.parent, os.W_OK) and not os.path.exists(f"{path}-wal"):
            mode = "ro&immutable=1"  # WAL would need to make files beside the database
        connection = sqlite3.connect(
            f"{path.as_uri()}?mode={mode}",
            uri=True,
            timeout=_PATIENCE,
            isolation_level=None,
            check_same_thread=False,
        )
        for pragma in (
            "synchronous=FULL",
            "fullfsync=ON",
            "cache_size=-32000",
            "secure_delete=OFF",
        ):
            connection.execute(f"PRAGMA {pragma}")
        connection.execute(f"PRAGMA journal_size_limit={64 << 20}")
        return connection

    @contextmanager
    def errors(self) -> Iterator[None]:
        """Turn the drivers' exceptions into ours, which hold no SQL and no password."""
        try:
            yield
        except Exception as raised:
            error = raised.orig if isinstance(raised, DBAPIError) else raised
            if not isinstance(error, sqlite3.Error) and not hasattr(error, "sqlstate"):
                raise
            raise self._translated(error) from None

    def _foreign(self) -> DatabaseError:
        return DatabaseError(f"{self.name} is not a Skyledger archive; it was left untouched")

    def _translated(self, error: object) -> DatabaseError:
        cause = " ".join(str(error).partition("\nLINE ")[0].split())
        if self.url.password:
            cause = cause.replace(self.url.password, "***")
        state = getattr(error, "sqlstate", None) or ""
        name = getattr(error, "sqlite_errorname", "")
        if name == "SQLITE_NOTADB":
            return self._foreign()
        if state in ("23505", "40001", "40P01"):
            return ConflictError(f"{self.name}: {cause}")
        rejected = state[:2] in ("22", "42", "54", "0A") and state != "42501"
        if rejected or name in ("SQLITE_ERROR", "SQLITE_TOOBIG", "SQLITE_AUTH"):
            return RejectedError(f"{self.name}: {cause}")
        hint = next((f". {hint}" for sign, hint in _HINTS if sign in cause), "")
        return DatabaseError(f"{self.name}: {cause.rstrip('.')}{hint}")

    @contextmanager
    def _transaction(self, *statements: str) -> Iterator[Session]:
        with self.errors(), self.engine.begin() as connection:
            session = Session(connection)
            for statement in statements:
                session.run(statement)
            try:
                yield session
            finally:
                session.close_streams()

    @contextmanager
    def _snapshot(self) -> Iterator[Session]:
        start = (
            "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; "
            "SET LOCAL cursor_tuple_fraction = 1; SET LOCAL jit = off"
        )
        with self._transaction(start if self.postgres else "BEGIN") as session:
            yield session

    @contextmanager
    def read(self) -> Iterator[Session]:
        """A snapshot, which no writer disturbs or waits for."""
        self.open()
        with self._snapshot() as session:
            yield session

    @contextmanager
    def write(self, *, alone: bool = False) -> Iterator[Session]:
        """A transaction that is synced when it ends. `alone` keeps out all other writers."""
        self.open()
        with self.change(alone=alone) as session:
            yield session

    @contextmanager
    def change(self, *, alone: bool = True) -> Iterator[Session]:
        """As `write`, whatever the revision of the database."""
        if self.read_only:
            raise DatabaseError(f"{self.name} is being served read-only")
        start = ["BEGIN IMMEDIATE"]
        if self.postgres:
            start = [
                f"SELECT pg_advisory_xact_lock{'' if alone else '_shared'}({_WRITERS_LOCK}), "
                "CASE current_setting('synchronous_commit') WHEN 'off' "
                "THEN set_config('synchronous_commit', 'on', true) END"
            ]
        with nullcontext() if self.postgres else self.turn(), self._transaction(*start) as session:
            yield session

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Queue behind other writers of an SQLite file, through the checkpoint that ends a commit.

        SQLite's own lock is polled, so a busy writer can starve the rest, and it does not cover
        the checkpoint, where releases up to 3.51.2 have a race.
        """
        try:
            lock = os.open(f"{self.name}-lock", os.O_RDONLY | os.O_CREAT, 0o666)
        except OSError as error:
            raise DatabaseError(
                f"{self.name} is read-only, or its disk is full: {error.strerror}"
            ) from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError:
                pass  # a file system without flock leaves SQLite's own lock
            yield
        finally:
            os.close(lock)

    def revision(self) -> str | None:
        """The revision of an archive, or None where there is no database or an empty one."""
        if not self.postgres:
            if os.path.isdir(self.name):
                raise UsageError(f"{self.name} is a folder; name the database file")
            if not os.path.exists(self.name):
                return None
            # SQLite would take a file of one byte for an empty database, and wait on a pipe.
            if not os.path.isfile(self.name) or 0 < os.path.getsize(self.name) < 512:
                raise self._foreign()
        with self._snapshot() as session:
            return self.revision_in(session)

    def revision_in(self, session: Session) -> str | None:
        names = _table_names(session)
        found = None
        if session.value(names.where(names.selected_columns.name == schema.revision.name)):
            found = session.value(schema.revision.select())
        elif session.value(names.limit(1)) is None:
            return None
        if found is None:
            raise self._foreign()
        if found not in (*revisions.REVISIONS, UNFINISHED):
            raise DatabaseError(
                f"{self.name} was written by a newer Skyledger (revision {found}) and was left "
                "untouched. Install the newer release"
            )
        return str(found)

    def open(self, *, create: bool = False) -> None:
        with self._opening:
            if not self._checked:
                revision = self.revision() or (self._create() if create else None)
                if revision is None:
                    raise NotFoundError(
                        f"there is no archive at {self.name}. Make one with "
                        "`archive ingest FOLDER`, or name another with --db"
                    )
                if revision == UNFINISHED:
                    raise NotFoundError(
                        f"{self.name} is a copy that is not finished. Run `archive copy` again"
                    )
                if revision != revisions.REVISIONS[-1]:
                    raise DatabaseError(
                        f"{self.name} was written by an older Skyledger. Run `archive upgrade`"
                    )
                self._checked = True
            if create and not self.postgres:
                self._choose_journal()

    def accept_unfinished(self) -> None:
        self._checked = True

    def prepare_file(self) -> None:
        """Make an SQLite file with the settings that must precede its first table."""
        try:
            os.makedirs(os.path.dirname(self.name), exist_ok=True)
        except OSError as error:
            raise DatabaseError(f"{self.name} cannot be made: {error.strerror}") from None
        with self.errors(), self.turn():
            connection = self.connect_sqlite("rwc")
            try:
                if not connection.execute("SELECT 1 FROM sqlite_master").fetchone():
                    connection.execute("PRAGMA page_size=16384")
                    connection.execute("PRAGMA auto_vacuum=INCREMENTAL")
            finally:
                connection.close()
        self._choose_journal()

    def _choose_journal(self) -> None:
        wanted = "delete" if locations.on_network(self.name) else "wal"
        if wanted == "delete":
            log.warning(
                "%s is on a network file system, so it uses a rollback journal: readers and "
                "writers wait for each other. A local disk or PostgreSQL is faster and safer",
                self.name,
            )
        with self.errors(), self.engine.connect() as connection:
            session = Session(connection)
            if session.run("PRAGMA journal_mode").scalar() != wanted:
                with self.turn():
                    session.run(f"PRAGMA journal_mode={wanted}").all()

    def _create(self) -> str:
        if not self.postgres:
            self.prepare_file()
        with self.change() as session:
            return self.revision_in(session) or create_schema(session)


def _execute_in_binary(
    cursor: Cursor, statement: str, values: Params, context: ExecutionContext
) -> bool:
    """In place of SQLAlchemy's own call, where a statement asks for BINARY_ROWS."""
    asked = context.execution_options.get(BINARY_ROWS, False)
    if asked:
        cursor.execute(statement.encode(), values, binary=True)
    return asked


def _table_names(session: Session) -> sa.Select:
    if not session.postgres:
        return sa.select(sa.table("sqlite_master", sa.column("name")).c.name)
    tables = sa.table("pg_tables", sa.column("tablename"), sa.column("schemaname")).c
    own = tables.schemaname == sa.func.current_schema()
    return sa.select(tables.tablename.label("name")).where(own)


def create_schema(session: Session) -> str:
    """What the migrations make, without the cost of importing Alembic."""
    metadata = schema.for_creation() if session.postgres else schema.metadata
    metadata.create_all(session.connection, checkfirst=False)
    if session.postgres:
        session.run("ALTER TABLE store_chunks ALTER COLUMN data SET STORAGE EXTERNAL")
    counters = [{"name": name, "value": 0} for name in ("file", "item", "observation")]
    session.each(schema.counters.insert(), counters)
    schema.revision.create(session.connection)
    session.execute(schema.revision.insert(), version_num=revisions.REVISIONS[-1])
    return revisions.REVISIONS[-1]
