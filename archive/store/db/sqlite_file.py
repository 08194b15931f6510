"""This module manages an SQLite archive's side files, its locks and the free space on its disk.

The side files are SQLite's own (-wal, -shm and -journal) and Skyledger's -lock file. The WAL is
SQLite's write-ahead log, and a checkpoint moves its commits into the main file.
"""

from __future__ import annotations

import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from typing import TypeVar

from archive.errors import DatabaseError
from archive.store.db import driver_errors
from archive.system import disk, durable_files, local_paths, volumes
from archive.system.locks import LockFile
from archive.system.paths import folder_of

log = logging.getLogger("archive")

Result = TypeVar("Result")

# This release brought NULLS LAST, and FILTER on aggregates.
_OLDEST_SQLITE = (3, 30)
CACHE_KB = 32_000
# Once the WAL is this large, an idle reader should give up its snapshot.
WAL_BYTES_TO_RELEASE_READERS = 32 << 20
# Once the WAL is this large, a writer waits for readers so that it can be emptied.
_LARGE_WAL_BYTES = 64 << 20
_MAX_WAL_WAIT_SECONDS = 60
# SQLite's own wait for a lock cannot be interrupted, so it is kept short and repeated.
_BUSY_TIMEOUT_SECONDS = 0.5
_MAX_LOCK_WAIT_SECONDS = 3600
_WARN_AFTER_OTHER_LOCK_SECONDS = 2  # Warn after waiting this long for another program.
_WARN_AFTER_OWN_LOCK_SECONDS = 15  # Warn after waiting this long for another Skyledger command.
# The lock file is padded to this size. On a full disk, `forget` empties it to make room.
_RESERVE_BYTES = 4 << 20
_MARGIN_BYTES = 2 << 20  # An ingest leaves this much of the disk free.
_MAX_CHECKPOINT_TRIES = 4  # Each try to empty the WAL waits briefly for readers.
# With less free space than this, SQLite cannot create its side files.
_MIN_FREE_BYTES = 1 << 18


@cache
def _require_recent_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        problem = f"is older than {'.'.join(map(str, _OLDEST_SQLITE))}"
    else:
        with closing(sqlite3.connect(":memory:")) as probe, suppress(sqlite3.OperationalError):
            probe.execute("SELECT json('1')")
            return
        problem = "was built without its JSON functions"
    raise DatabaseError(
        f"this Python's SQLite ({sqlite3.sqlite_version}) {problem}",
        remedy="Use a Python from python.org or conda-forge, or keep the archive in PostgreSQL",
    )


class SqliteFile:
    def __init__(self, path: str) -> None:
        _require_recent_sqlite()
        self.path = path
        self._lock_path = f"{path}-lock"
        # This is set once a wait for a long reader has timed out.
        self._has_given_up_on_reader = False
        self._status_when_opened: os.stat_result | None = None

    def _file_size(self, suffix: str = "") -> int:
        try:
            return disk.read_status(self.path + suffix).st_size
        except OSError:
            return 0

    @property
    def wal_size(self) -> int:
        return self._file_size("-wal")

    @property
    def free_bytes(self) -> int:
        return volumes.free_disk_bytes(folder_of(self.path))

    @property
    def is_writable(self) -> bool:
        if not volumes.may_write(folder_of(self.path)):
            return False
        return volumes.may_write(self.path) or not disk.exists(self.path)

    @property
    def must_avoid_side_files(self) -> bool:
        """Return whether a reader must leave no side files.

        That is so if it cannot create them, or if files that it owns would lock out the archive's
        owner.
        """
        return not self.is_writable or self.free_bytes < _MIN_FREE_BYTES

    def _is_self_contained(self) -> bool:
        """Return whether the main file holds every commit, and no program has a WAL open."""
        is_open = disk.exists(f"{self.path}-wal") and self._file_size("-shm")
        return not (is_open or self.wal_size or self._file_size("-journal"))

    def note_opened(self) -> None:
        """Remember which file is at the path, for `require_in_place`."""
        self._status_when_opened = disk.read_status(self.path)

    def require_in_place(self) -> None:
        """Raise if the file was moved or replaced since it was opened.

        SQLite would go on committing to the WAL under the old name, which nothing reads again.
        """
        opened = self._status_when_opened
        with suppress(OSError):
            if opened is None or os.path.samestat(opened, disk.read_status(self.path)):
                return
        raise driver_errors.DatabaseChangedError(
            f"{self.path} was moved, replaced or deleted while this command was running, so "
            "nothing more is written",
            remedy="Start the command again",
        )

    def flush_wal(self) -> None:
        """Move all commits from the WAL into the file, unless a reader is in the way.

        SQLite does that only when the last program closes the file. Until then, a `mv` or `cp` of
        the file alone leaves them behind.
        """
        self.require_in_place()
        if self.wal_size and not self.must_avoid_side_files:
            with closing(self.connect()) as connection:
                connection.execute("PRAGMA busy_timeout=0")
                self._checkpoint(connection)

    def connect(self, mode: str = "rw") -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{local_paths.to_sqlite_uri(self.path)}?mode={mode}",
            uri=True,
            timeout=_BUSY_TIMEOUT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        settings = (
            # With a rollback journal, FULL does not sync the journal's removal.
            "synchronous=EXTRA",
            "fullfsync=ON",
            f"cache_size=-{CACHE_KB}",
            "secure_delete=OFF",
            f"journal_size_limit={WAL_BYTES_TO_RELEASE_READERS // 2}",
        )
        try:
            self.retry_while_busy(
                lambda: connection.executescript("".join(f"PRAGMA {s};" for s in settings))
            )
        except BaseException:
            connection.close()
            raise
        return connection

    def connect_read_only(self) -> sqlite3.Connection:
        """Connect without creating side files. The caller must be inside `read_lock`."""
        return self.connect("ro&immutable=1" if self._is_self_contained() else "ro")

    @contextmanager
    def read_lock(self) -> Iterator[None]:
        """Make writers wait during the block, if the main file will be read as immutable.

        Such a reader takes none of SQLite's own locks.
        """
        lock = None
        with suppress(OSError):
            lock = LockFile(self._lock_path, create=False)
        try:
            if lock is not None and self._is_self_contained():
                self._take_lock(lock, exclusive=False)
            yield
        finally:
            if lock is not None:
                lock.close()

    def _take_lock(self, lock: LockFile, *, exclusive: bool) -> None:
        """Wait for the lock file. On a file system without locks, only SQLite's locks apply."""
        message = "%s: waiting for another Skyledger command that is using it"
        warn = partial(log.warning, message, self.path)
        lock.lock(exclusive=exclusive, warn=warn, warn_after_seconds=_WARN_AFTER_OWN_LOCK_SECONDS)

    @contextmanager
    def write_lock(self) -> Iterator[None]:
        """Hold the writers' lock during the block, which includes the checkpoint after a commit.

        SQLite's own lock is not enough. It is polled, so a busy writer can starve the rest, and it
        does not cover the checkpoint, where releases up to 3.51.2 have a race.
        """
        if not self.is_writable:
            raise DatabaseError(f"{self.path} is read-only: check its permissions and its folder's")
        try:
            lock = LockFile(self._lock_path, create=True)
        except OSError as error:
            raise DatabaseError(
                f"{self.path} is read-only, or its disk is full: {error.strerror}"
            ) from None
        try:
            self._take_lock(lock, exclusive=True)
            yield
        finally:
            lock.close()

    def retry_while_busy(
        self, attempt: Callable[[], Result], stop: threading.Event | None = None
    ) -> Result:
        """Call `attempt` until no other program's lock stops it. Ctrl-C and `stop` end the wait."""
        started, has_warned = time.monotonic(), False
        while True:
            try:
                return attempt()
            except Exception as error:
                waited = time.monotonic() - started
                given_up = waited > _MAX_LOCK_WAIT_SECONDS or (stop and stop.is_set())
                if given_up or not driver_errors.driver_error_code(error).startswith("SQLITE_BUSY"):
                    raise
                if waited > _WARN_AFTER_OTHER_LOCK_SECONDS and not has_warned:
                    has_warned = True
                    log.warning(
                        "%s is locked by another program, such as a database browser with unsaved "
                        "changes. Waiting for it",
                        self.path,
                    )
                time.sleep(0.01)

    def choose_journal(self) -> None:
        """Use a WAL, or a rollback journal on a network file system, where a WAL is unsafe."""
        wanted = "delete" if volumes.is_on_network(self.path) else "wal"
        with closing(self.connect()) as connection:
            (mode,) = self.retry_while_busy(
                lambda: connection.execute("PRAGMA journal_mode").fetchone()
            )
            if mode != wanted:
                with self.write_lock():
                    self.retry_while_busy(
                        lambda: connection.execute(f"PRAGMA journal_mode={wanted}")
                    )

    def create(self) -> None:
        """Create the file, with the settings that must be made before its first table."""
        if self.wal_size and not disk.exists(self.path):
            raise DatabaseError(
                f"{self.path} is gone, but {self.path}-wal still holds its last changes",
                remedy="If you moved the database, rename that file to match it; otherwise "
                "delete that file",
            )
        try:
            durable_files.make_folders_durably(folder_of(self.path))
        except OSError as error:
            raise DatabaseError(f"{self.path} cannot be made: {error.strerror}") from None
        with self.write_lock(), closing(self.connect("rwc")) as connection:
            if connection.execute("PRAGMA schema_version").fetchone() == (0,):
                connection.execute("PRAGMA page_size=16384")
                connection.execute("PRAGMA auto_vacuum=INCREMENTAL")

    def _has_room(self, size: int) -> bool:
        """Return whether the disk has room for a commit of `size` bytes.

        A commit is written twice: to the WAL, and from there to the main file. What is already in
        the WAL may still have to be written that second time.
        """
        return self.free_bytes >= self.wal_size + 2 * size + _MARGIN_BYTES

    def require_room(self, size: int) -> None:
        """Raise NoRoomError if a commit of `size` bytes would not fit, even with an empty WAL."""
        if not size or self._has_room(size):
            return
        with closing(self.connect()) as connection:
            for _ in range(_MAX_CHECKPOINT_TRIES):
                if self._checkpoint(connection):
                    break
        if not self._has_room(size):
            raise driver_errors.no_room_error(self.path, "its disk is too full")

    def keep_reserve(self) -> None:
        """Fill the lock file with the reserve of disk space, if there is room to spare."""
        if self._file_size("-lock") < _RESERVE_BYTES and self.free_bytes > 4 * _RESERVE_BYTES:
            with suppress(OSError), open(self._lock_path, "r+b") as lock:
                lock.write(os.urandom(1 << 16) * (_RESERVE_BYTES >> 16))

    def spend_reserve(self) -> None:
        """Free the reserve of disk space, if the disk is nearly full."""
        if self.free_bytes < _RESERVE_BYTES:
            with suppress(OSError):
                os.truncate(self._lock_path, 0)

    def remove_lock(self) -> None:
        with suppress(OSError):
            durable_files.remove_file(self._lock_path)

    def _checkpoint(self, connection: sqlite3.Connection) -> bool:
        """Try once to empty the WAL into the main file, and return whether that succeeded."""
        with self.write_lock():
            blocked, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        return not blocked

    def empty_wal(self, deadline: float) -> bool:
        """Try to empty the WAL until the deadline, and return whether that succeeded.

        It succeeds only when no reader has a snapshot from before the last commit.
        """
        with closing(self.connect()) as connection:
            while not self._checkpoint(connection):
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.01)
        return True

    def keep_wal_small(self, stop: threading.Event | None) -> None:
        """Wait for readers to let a large WAL be emptied.

        A paused listing gives up its snapshot when it sees the WAL's size. If some reader outlasts
        the wait, warn, and do not wait again until the WAL has shrunk.
        """
        if self.wal_size < _LARGE_WAL_BYTES:
            self._has_given_up_on_reader = False
        elif not self._has_given_up_on_reader:
            deadline = time.monotonic() + _MAX_WAL_WAIT_SECONDS
            with closing(self.connect()) as connection:
                while not self._checkpoint(connection) and not (stop and stop.is_set()):
                    if time.monotonic() > deadline:
                        self._has_given_up_on_reader = True
                        log.warning("%s-wal will grow until a long reader ends", self.path)
                        return
                    time.sleep(_BUSY_TIMEOUT_SECONDS)

    def shrink(self) -> None:
        """Return free pages to the file system, in steps that fit into the free space."""
        with closing(self.connect()) as connection:
            (page_bytes,) = connection.execute("PRAGMA page_size").fetchone()
            free_pages = 2**62
            while self._checkpoint(connection) or self.free_bytes > _LARGE_WAL_BYTES:
                before = free_pages
                (free_pages,) = connection.execute("PRAGMA freelist_count").fetchone()
                if not 0 < free_pages < before:
                    break
                step_pages = max(min(self.free_bytes, 8 * _LARGE_WAL_BYTES) // page_bytes // 4, 8)
                with self.write_lock():
                    script = f"PRAGMA incremental_vacuum({step_pages})"
                    self.retry_while_busy(partial(connection.executescript, script))
        self.keep_reserve()
