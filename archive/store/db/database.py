"""This module opens an archive's database, checks its revision, and begins its transactions."""

from __future__ import annotations

import logging
import os
import secrets
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import sqlalchemy as sa
from sqlalchemy import Engine, NullPool, QueuePool, create_engine
from sqlalchemy.engine.interfaces import ExecutionContext

from archive.errors import DatabaseError, NotFoundError, UsageError
from archive.store import revisions, schema
from archive.store.db import driver_errors, settings, time_limits
from archive.store.db.session import BINARY_ROWS, Session
from archive.store.db.sqlite_file import WAL_BYTES_TO_RELEASE_READERS, SqliteFile
from archive.store.db.url import describe_database_url, resolve_database_url
from archive.system import disk, volumes

if TYPE_CHECKING:
    from psycopg import Cursor
    from psycopg.abc import Params

log = logging.getLogger("archive")

_COPYING = "copying"
# A first copy stores this in place of the revision until it is finished.
UNFINISHED_COPY = f"{_COPYING} {revisions.REVISIONS[-1]}"
_SELECT_REVISION = schema.revision.select()
# On PostgreSQL, a reader should give up a snapshot that has been idle for this long.
_MAX_IDLE_SNAPSHOT_SECONDS = 30
# Writers share this PostgreSQL advisory lock. One that must run alone, as to delete, excludes them.
_WRITERS_LOCK = 0x536B794C
_MAX_READER_WAIT_SECONDS = 3
_SELECT_OPEN_SNAPSHOTS = """
    SELECT virtualxid FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'virtualxid' AND datname = current_database() AND usename IS NOT NULL
    AND backend_xmin IS NOT NULL AND pid <> pg_backend_pid()
"""


class Database:
    """A database is an archive's SQLite file or PostgreSQL database. It connects on first use."""

    def __init__(self, location: str | os.PathLike[str] | None) -> None:
        self.url = resolve_database_url(location)
        self.name = describe_database_url(self.url)
        self.postgres = self.url.drivername != "sqlite"
        self.read_only = False
        self.file = None if self.postgres else SqliteFile(self.name)
        # Setting this event ends any wait for another program's lock.
        self.stop: threading.Event | None = None
        self.cache: dict[str, Any] = {}  # `close` empties this cache.
        self._engine: Engine | None = None
        self._read_only_engine: Engine | None = None
        self._is_revision_checked = self._has_written = False
        self._open_lock = threading.RLock()

    @property
    def address(self) -> str:
        """Return the location, with its password, for another process to open."""
        return self.url.render_as_string(hide_password=False) if self.postgres else self.name

    def flush_wal(self) -> None:
        """Make an SQLite file hold all that was committed, so that it can be moved by itself."""
        if self.file and not self.read_only:
            with (
                suppress(driver_errors.NoRoomError, driver_errors.CorruptError),
                self.translate_errors(),
            ):
                self.file.flush_wal()
        self._has_written = False

    def close(self) -> None:
        if self._has_written:
            with suppress(DatabaseError):
                self.flush_wal()
        if self._engine is not None:
            self._engine.dispose()
        self._engine, self._is_revision_checked, self.cache = None, False, {}

    @property
    def engine(self) -> Engine:
        with self._open_lock:
            self._engine = self._engine or self._make_engine()
            return self._engine

    def _make_engine(self) -> Engine:
        pool = {"poolclass": QueuePool, "pool_size": 4, "max_overflow": -1}
        if self.file:
            return create_engine("sqlite://", creator=self.file.connect, **pool)
        # A prepared statement would keep a plan that was made while the tables were empty.
        arguments: dict[str, object] = {"client_encoding": "utf8", "prepare_threshold": None}
        if "connect_timeout" not in self.url.query:
            arguments["connect_timeout"] = 15
        try:
            engine = create_engine(self.url, pool_pre_ping=True, connect_args=arguments, **pool)
        except ImportError:
            raise UsageError(
                "PostgreSQL needs the postgres extra",
                remedy="In the checkout, run pip install '.[postgres]'",
            ) from None
        sa.event.listen(engine, "do_execute", _execute_in_binary)
        return engine

    @contextmanager
    def translate_errors(self) -> Iterator[None]:
        """Raise the drivers' exceptions in the block as DatabaseErrors."""
        try:
            yield
        except Exception as raised:
            if (error := driver_errors.find_driver_error(raised)) is None:
                raise
            raise driver_errors.translate_driver_error(
                error, self.name, self.url.password
            ) from None

    @contextmanager
    def _transaction(self, engine: Engine, begin: Callable[[Session], object]) -> Iterator[Session]:
        with self.translate_errors(), engine.begin() as connection:
            session = Session(connection, self)
            begin(session)
            try:
                yield session
            finally:
                session.close_streams()

    def _begin_reading(self, session: Session) -> None:
        if self.file:
            session.run("BEGIN")
            # The first read takes the snapshot, and is the only one that may have to wait.
            self.file.retry_while_busy(
                lambda: session.run("PRAGMA schema_version").all(), self.stop
            )
        else:
            session.run(
                "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY; "
                "SET LOCAL cursor_tuple_fraction = 1; SET LOCAL jit = off"
            )

    @contextmanager
    def snapshot(self) -> Iterator[Session]:
        """Begin a read-only transaction like `read`, but without checking the revision."""
        with ExitStack() as stack:
            engine = self.engine
            if self.file and self.file.must_avoid_side_files:
                stack.enter_context(self.file.read_lock())
                # An immutable connection would not notice a later change to the file, so each
                # snapshot gets a new one.
                engine = self._read_only_engine = self._read_only_engine or create_engine(
                    "sqlite://", creator=self.file.connect_read_only, poolclass=NullPool
                )
            session = stack.enter_context(self._transaction(engine, self._begin_reading))
            with time_limits.enforce_time_limit(session):
                yield session
            # SQLite refuses to commit once it has met a damaged page.
            session.close_streams()
            session.connection.rollback()

    @contextmanager
    def read(self) -> Iterator[Session]:
        """Begin a read-only transaction, which sees the archive as it was at that moment."""
        self.open()
        with self.snapshot() as session:
            yield session

    @contextmanager
    def write(
        self,
        *,
        alone: bool = False,
        ids: Mapping[str, int] | None = None,
        stop: threading.Event | None = None,
    ) -> Iterator[Session]:
        """Begin a transaction that is synced to disk when it commits.

        `alone` keeps out all other writers. `ids` says how many ids the transaction may take from
        each counter, so that they can be reserved beforehand. `stop` ends a wait for a lock.
        """
        self.open()
        if self.file:
            self.file.require_in_place()
        self._has_written = True
        reserved_ids = self._reserve_ids(ids) if ids and self.postgres else {}
        with self.write_any_revision(alone=alone, stop=stop) as session:
            self._require_own_revision(session)
            session.reserved_ids = reserved_ids
            yield session

    def _require_own_revision(self, session: Session) -> None:
        """Refuse to write to an archive that was upgraded or replaced since it was opened."""
        revision = session.value(_SELECT_REVISION)
        if revision not in (revisions.REVISIONS[-1], UNFINISHED_COPY):
            self._is_revision_checked = False
            raise driver_errors.DatabaseChangedError(
                f"{self.name} was changed to another format (revision {revision}) while this "
                "command was running",
                remedy="Start the command again, with the newest Skyledger",
            )

    def _reserve_ids(self, ids: Mapping[str, int]) -> dict[str, range]:
        """Reserve ranges of ids in a transaction of their own, and return them by counter.

        This must precede the transaction that uses them. Opening a second connection in the middle
        of that one would deadlock behind PgBouncer.
        """
        with self._transaction(
            self.engine, lambda s: s.run("SET LOCAL synchronous_commit = off")
        ) as session:
            self._require_own_revision(session)
            firsts = {name: session.allocate(name, ids[name]) for name in sorted(ids)}
        return {name: range(first, first + ids[name]) for name, first in firsts.items()}

    @contextmanager
    def write_any_revision(
        self, *, alone: bool = True, stop: threading.Event | None = None
    ) -> Iterator[Session]:
        """Begin a transaction like `write`, but without checking the revision."""
        if self.read_only:
            raise DatabaseError(f"{self.name} is being served read-only")
        if (file := self.file) is None:
            start = (
                f"SELECT pg_advisory_xact_lock{'' if alone else '_shared'}({_WRITERS_LOCK}), "
                "CASE current_setting('synchronous_commit') WHEN 'off' "
                "THEN set_config('synchronous_commit', 'on', true) END"
            )
            with self._transaction(self.engine, lambda session: session.run(start)) as session:
                yield session
            return
        stop = stop or self.stop

        def begin(session: Session) -> None:
            file.retry_while_busy(lambda: session.run("BEGIN EXCLUSIVE"), stop)

        if file.is_writable:
            with self.translate_errors():
                file.keep_wal_small(stop)
        with file.write_lock(), self._transaction(self.engine, begin) as session:
            yield session

    @contextmanager
    def outside_transaction(self) -> Iterator[Session]:
        with self.translate_errors(), self.engine.connect() as connection:
            yield Session(connection.execution_options(isolation_level="AUTOCOMMIT"), self)

    def wait_for_readers(self) -> bool:
        """Wait briefly for the snapshots that are open, and return whether all have ended."""
        deadline = time.monotonic() + _MAX_READER_WAIT_SECONDS
        if self.file:
            with self.translate_errors():
                return self.file.empty_wal(deadline)
        with self.outside_transaction() as session:
            waited_for = set(session.run(_SELECT_OPEN_SNAPSHOTS).scalars())
            while waited_for and time.monotonic() < deadline:
                time.sleep(0.05)
                waited_for &= set(session.run(_SELECT_OPEN_SNAPSHOTS).scalars())
        return not waited_for

    def require_room(self, size: int) -> None:
        """Raise NoRoomError rather than fill a disk, which would leave no room to tidy up."""
        if self.file:
            with self.translate_errors():
                self.file.require_room(size)

    def is_idle_snapshot_costly(self, seconds: float) -> bool:
        """Return whether a snapshot that has been idle for this long is hindering writers."""
        return (
            self.file.wal_size > WAL_BYTES_TO_RELEASE_READERS
            if self.file
            else seconds > _MAX_IDLE_SNAPSHOT_SECONDS
        )

    def revision(self) -> str | None:
        """Return the archive's revision, or None if the database is missing or empty."""
        if not self.postgres:
            if disk.is_folder(self.name):
                raise UsageError(f"{self.name} is a folder; name the database file")
            if not disk.exists(self.name):
                return None
            # SQLite would take a file of one byte for an empty database, and wait on a pipe.
            if not disk.is_file(self.name) or 0 < disk.read_status(self.name).st_size < 512:
                raise driver_errors.not_an_archive_error(self.name)
        with self.snapshot() as session:
            return self.revision_in(session)

    def revision_in(self, session: Session) -> str | None:
        """Return the revision that a session sees, or None if the database is empty.

        Raise DatabaseError if the database is no archive, or one that this release cannot upgrade.
        """
        names = _select_table_names(session)
        revision = None
        if session.value(names.where(names.selected_columns.name == schema.revision.name)):
            revision = session.value(_SELECT_REVISION)
        elif session.value(names.limit(1)) is None:
            return None
        if revision is None:
            raise driver_errors.not_an_archive_error(self.name)
        if revision != UNFINISHED_COPY and str(revision).startswith(_COPYING):
            raise DatabaseError(
                f"{self.name} is a copy that another release of Skyledger began and did not finish",
                remedy="Delete it and its arrays, and run `archive copy` again",
            )
        if revision not in (*revisions.REVISIONS, UNFINISHED_COPY):
            raise driver_errors.DatabaseChangedError(
                f"{self.name} was written by a newer Skyledger (revision {revision}) and was left "
                "untouched",
                remedy="Install the newer release",
            )
        return str(revision)

    def open(self, *, create: bool = False) -> None:
        """Require an archive of the current revision. With `create`, make one if there is none."""
        with self._open_lock:
            if not self._is_revision_checked:
                revision = self.revision() or (self.create() if create else None)
                if revision is None:
                    raise NotFoundError(
                        f"there is no archive at {self.name}",
                        remedy="Make one with `archive ingest FOLDER`, or name another with --db",
                    )
                if revision == UNFINISHED_COPY:
                    raise NotFoundError(
                        f"{self.name} is a copy that is not finished",
                        remedy="Run `archive copy` again",
                    )
                if revision != revisions.REVISIONS[-1]:
                    raise driver_errors.DatabaseChangedError(
                        f"{self.name} was written by an older Skyledger",
                        remedy="Run `archive upgrade` on it",
                    )
                self._is_revision_checked = True
                if self.file:
                    self.file.note_opened()
            if create and self.file:
                self._prepare_for_ingest(self.file)

    def _prepare_for_ingest(self, file: SqliteFile) -> None:
        if volumes.is_on_network(self.name):
            log.warning(
                "%s is on a network file system, so it uses a rollback journal: readers and "
                "writers wait for each other. A local disk or PostgreSQL is faster and safer",
                self.name,
            )
        if not file.must_avoid_side_files:
            with self.translate_errors():
                file.choose_journal()
            file.keep_reserve()

    def make_self_contained(self) -> None:
        """Close a finished copy, give it its usual journal mode, and remove its lock file.

        The copy was written with a rollback journal, so it leaves no WAL behind.
        """
        self.close()
        if self.file and self.file.is_writable:
            with suppress(DatabaseError), self.translate_errors():
                self.file.choose_journal()
            self.file.remove_lock()

    def accept_unfinished(self) -> None:
        """Let `read` and `write` use this database although it is an unfinished copy."""
        self._is_revision_checked = True

    def prepare_file(self, *, wal: bool = True) -> None:
        """Create the SQLite file, if this database is one.

        Without a WAL, new pages are written only once, but readers and writers wait for each other.
        """
        if self.file:
            with self.translate_errors():
                self.file.create()
                if wal:
                    self.file.choose_journal()

    def create(self, begin: Callable[[Session], object] = lambda _: None) -> str:
        """Create the archive unless it exists, and return its revision.

        `begin` runs in the transaction that creates it.
        """
        self.prepare_file()
        with self.write_any_revision() as session:
            if (revision := self.revision_in(session)) is None:
                revision = create_schema(session)
                begin(session)
            return revision


def _execute_in_binary(
    cursor: Cursor, statement: str, values: Params, context: ExecutionContext
) -> bool:
    """Run a statement with binary results if it has the option BINARY_ROWS.

    Returning True tells SQLAlchemy not to run the statement itself.
    """
    is_binary = context.execution_options.get(BINARY_ROWS, False)
    if is_binary:
        cursor.execute(statement.encode(), values, binary=True)
    return is_binary


def _select_table_names(session: Session) -> sa.Select:
    if not session.postgres:
        return sa.select(sa.table("sqlite_master", sa.column("name")).c.name)
    tables = sa.table("pg_tables", sa.column("tablename"), sa.column("schemaname")).c
    own = tables.schemaname == sa.func.current_schema()
    return sa.select(tables.tablename.label("name")).where(own)


def _require_unicode(session: Session) -> None:
    encoding = session.run("SHOW server_encoding").scalar()
    if encoding not in ("UTF8", "SQL_ASCII"):
        raise DatabaseError(
            f"{session.database.name} has the encoding {encoding}, which cannot hold every name "
            "and header",
            remedy="Make the database with `createdb -E UTF8 -T template0`",
        )


def create_schema(session: Session) -> str:
    """Create the tables of the current revision, and return that revision.

    The result is what the migrations would make, without the cost of importing Alembic.
    """
    if session.postgres:
        _require_unicode(session)
    metadata = schema.metadata_for_postgresql() if session.postgres else schema.metadata
    metadata.create_all(session.connection, checkfirst=False)
    if session.postgres:
        session.run("ALTER TABLE store_chunks ALTER COLUMN data SET STORAGE EXTERNAL")
    counters = [{"name": name, "last_id": 0} for name in ("file", "item", "observation")]
    session.execute_many(schema.counters.insert(), counters)
    settings.put_setting(session, settings.IDENTITY, secrets.token_hex(16))
    schema.revision.create(session.connection)
    session.execute(schema.revision.insert(), version_num=revisions.REVISIONS[-1])
    return revisions.REVISIONS[-1]
