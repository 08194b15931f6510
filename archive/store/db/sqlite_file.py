"""An archive as an SQLite file: its side files, the room on its disk, and the others who use it."""

from __future__ import annotations

import fcntl
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import TypeVar

from archive.errors import DatabaseError
from archive.store.db import driver_errors
from archive.store.db.url import on_network

log = logging.getLogger("archive")

Result = TypeVar("Result")

_OLDEST_SQLITE = (3, 30)  # It brought NULLS LAST, and FILTER on aggregates.
CACHE_KB = 32_000
PRESSING_WAL = 32 << 20  # bytes at which a reader that is only waiting should let go
_LARGE_WAL = 64 << 20
_WAL_PATIENCE = 60  # seconds that a writer gives such a reader
_POLL = 0.5  # seconds inside SQLite's own wait for a lock, which nothing can interrupt
_PATIENCE = 3600
_QUIET_WAIT = 2  # seconds before a wait for another program is mentioned
_QUIET_TURN = 15  # and for another Skyledger command
_RESERVE = 4 << 20  # held in the lock file, for `forget` to work with when the disk is full
_MARGIN = 2 << 20  # that no ingest uses
_ROOM_TRIES = 4  # to empty the WAL, each of which waits briefly for readers
_FULL = 1 << 18  # too little for SQLite's side files


@cache
def _require_recent_sqlite() -> None:
    if sqlite3.sqlite_version_info < _OLDEST_SQLITE:
        lack = f"is older than {'.'.join(map(str, _OLDEST_SQLITE))}"
    else:
        with closing(sqlite3.connect(":memory:")) as probe, suppress(sqlite3.OperationalError):
            probe.execute("SELECT json('1')")
            return
        lack = "was built without its JSON functions"
    raise DatabaseError(
        f"this Python's SQLite ({sqlite3.sqlite_version}) {lack}. Use a Python from python.org or "
        "conda-forge, or keep the archive in PostgreSQL"
    )


class SqliteFile:
    def __init__(self, path: str) -> None:
        _require_recent_sqlite()
        self.path = path
        self._lock = f"{path}-lock"
        self._pinned = False  # a reader has already been waited for in vain
        self._opened: os.stat_result | None = None

    def _size(self, ending: str = "") -> int:
        try:
            return os.path.getsize(self.path + ending)
        except OSError:
            return 0

    @property
    def wal_size(self) -> int:
        return self._size("-wal")

    @property
    def free(self) -> int:
        try:
            status = os.statvfs(os.path.dirname(self.path))
        except OSError:
            return 2**62
        blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
        return blocks * status.f_frsize if status.f_blocks else 2**62

    @property
    def writable(self) -> bool:
        folder = os.access(os.path.dirname(self.path), os.W_OK)
        return folder and (os.access(self.path, os.W_OK) or not os.path.exists(self.path))

    @property
    def only_as_guest(self) -> bool:
        """Whether a reader could not make side files, or would lock the owner out with its own."""
        return not self.writable or self.free < _FULL

    def _is_alone(self) -> bool:
        """Whether the file itself holds every commit, and no program has it open with a WAL."""
        is_open = os.path.exists(f"{self.path}-wal") and self._size("-shm")
        return not (is_open or self.wal_size or self._size("-journal"))

    def note_opened(self) -> None:
        self._opened = os.stat(self.path)

    def require_in_place(self) -> None:
        """Raise if the file was moved or replaced since it was opened.

        SQLite would go on committing to the WAL under the old name, which nothing reads again.
        """
        with suppress(OSError):
            if self._opened is None or os.path.samestat(self._opened, os.stat(self.path)):
                return
        raise driver_errors.DatabaseChangedError(
            f"{self.path} was moved, replaced or deleted while this command was running, so "
            "nothing more is written. Start the command again"
        )

    def flush_wal(self) -> None:
        """Move all commits from the WAL into the file, unless a reader is in the way.

        SQLite does that only when the last program closes the file. Until then, a `mv` or `cp` of
        the file alone leaves them behind.
        """
        self.require_in_place()
        if self.wal_size and not self.only_as_guest:
            with closing(self.connect()) as connection:
                connection.execute("PRAGMA busy_timeout=0")
                self._checkpoint(connection)

    def connect(self, mode: str = "rw") -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{Path(self.path).as_uri()}?mode={mode}",
            uri=True,
            timeout=_POLL,
            isolation_level=None,
            check_same_thread=False,
        )
        settings = (
            "synchronous=EXTRA",  # with a rollback journal, FULL does not sync its removal
            "fullfsync=ON",
            f"cache_size=-{CACHE_KB}",
            "secure_delete=OFF",
            f"journal_size_limit={PRESSING_WAL // 2}",
        )
        try:
            self.patiently(
                lambda: connection.executescript("".join(f"PRAGMA {s};" for s in settings))
            )
        except BaseException:
            connection.close()
            raise
        return connection

    def connect_as_guest(self) -> sqlite3.Connection:
        """Only inside `visit`."""
        return self.connect("ro&immutable=1" if self._is_alone() else "ro")

    @contextmanager
    def visit(self) -> Iterator[None]:
        """A guest that reads the bare file takes no SQLite lock, so writers must wait for it."""
        lock = None
        with suppress(OSError):
            lock = os.open(self._lock, os.O_RDONLY)
        try:
            if lock is not None and self._is_alone():
                self._take(lock, fcntl.LOCK_SH)
            yield
        finally:
            if lock is not None:
                os.close(lock)

    def _take(self, lock: int, kind: int) -> None:
        try:
            fcntl.flock(lock, kind | fcntl.LOCK_NB)
        except BlockingIOError:
            message = "%s: waiting for another Skyledger command that is using it"
            notice = threading.Timer(_QUIET_TURN, log.warning, (message, self.path))
            notice.start()
            try:
                fcntl.flock(lock, kind)
            finally:
                notice.cancel()
        except OSError:
            pass  # a file system without flock leaves SQLite's own lock

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Queue behind other writers, through the checkpoint that ends a commit.

        SQLite's own lock is polled, so a busy writer can starve the rest, and it does not cover
        the checkpoint, where releases up to 3.51.2 have a race.
        """
        if not self.writable:
            raise DatabaseError(f"{self.path} is read-only: check its permissions and its folder's")
        try:
            lock = os.open(self._lock, os.O_RDONLY | os.O_CREAT, 0o666)
        except OSError as error:
            raise DatabaseError(
                f"{self.path} is read-only, or its disk is full: {error.strerror}"
            ) from None
        try:
            self._take(lock, fcntl.LOCK_EX)
            yield
        finally:
            os.close(lock)

    def patiently(
        self, attempt: Callable[[], Result], stop: threading.Event | None = None
    ) -> Result:
        """Try until another program lets go of its lock. Ctrl-C and `stop` end the wait."""
        started, told = time.monotonic(), False
        while True:
            try:
                return attempt()
            except Exception as error:
                waited = time.monotonic() - started
                given_up = waited > _PATIENCE or (stop and stop.is_set())
                if given_up or not driver_errors.code(error).startswith("SQLITE_BUSY"):
                    raise
                if waited > _QUIET_WAIT and not told:
                    told = True
                    log.warning(
                        "%s is locked by another program, such as a database browser with unsaved "
                        "changes. Waiting for it",
                        self.path,
                    )
                time.sleep(0.01)

    def choose_journal(self) -> None:
        wanted = "delete" if on_network(self.path) else "wal"
        with closing(self.connect()) as connection:
            (mode,) = self.patiently(lambda: connection.execute("PRAGMA journal_mode").fetchone())
            if mode != wanted:
                with self.turn():
                    self.patiently(lambda: connection.execute(f"PRAGMA journal_mode={wanted}"))

    def create(self) -> None:
        """With the settings that must precede its first table."""
        if self.wal_size and not os.path.exists(self.path):
            raise DatabaseError(
                f"{self.path} is gone, but {self.path}-wal still holds its last changes. If you "
                "moved the database, rename that file to match it; otherwise delete that file"
            )
        try:
            os.makedirs(os.path.dirname(self.path), exist_ok=True)
        except OSError as error:
            raise DatabaseError(f"{self.path} cannot be made: {error.strerror}") from None
        with self.turn(), closing(self.connect("rwc")) as connection:
            if connection.execute("PRAGMA schema_version").fetchone() == (0,):
                connection.execute("PRAGMA page_size=16384")
                connection.execute("PRAGMA auto_vacuum=INCREMENTAL")

    def _has_room(self, size: int) -> bool:
        """A commit is written twice: to the WAL, and from there to the file.

        All that is in the WAL now may still have that second step ahead of it.
        """
        return self.free >= self.wal_size + 2 * size + _MARGIN

    def require_room(self, size: int) -> None:
        if not size or self._has_room(size):
            return
        with closing(self.connect()) as connection:
            for _ in range(_ROOM_TRIES):
                if self._checkpoint(connection):
                    break
        if not self._has_room(size):
            raise driver_errors.no_room(self.path, "its disk is too full")

    def keep_reserve(self) -> None:
        if self._size("-lock") < _RESERVE and self.free > 4 * _RESERVE:
            with suppress(OSError), open(self._lock, "r+b") as lock:
                lock.write(os.urandom(1 << 16) * (_RESERVE >> 16))

    def spend_reserve(self) -> None:
        if self.free < _RESERVE:
            with suppress(OSError):
                os.truncate(self._lock, 0)

    def remove_lock(self) -> None:
        with suppress(OSError):
            os.unlink(self._lock)

    def _checkpoint(self, connection: sqlite3.Connection) -> bool:
        """Whether the WAL is now empty."""
        with self.turn():
            blocked, _, _ = connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()
        return not blocked

    def empty_wal(self, deadline: float) -> bool:
        """It succeeds only when no reader has an earlier snapshot."""
        with closing(self.connect()) as connection:
            while not self._checkpoint(connection):
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.01)
        return True

    def keep_wal_small(self, stop: threading.Event | None) -> None:
        """A reader keeps the WAL from being emptied. A paused listing lets go when it sees this."""
        if self.wal_size < _LARGE_WAL:
            self._pinned = False
        elif not self._pinned:
            deadline = time.monotonic() + _WAL_PATIENCE
            with closing(self.connect()) as connection:
                while not self._checkpoint(connection) and not (stop and stop.is_set()):
                    if time.monotonic() > deadline:
                        self._pinned = True
                        log.warning("%s-wal will grow until a long reader ends", self.path)
                        return
                    time.sleep(_POLL)

    def shrink(self) -> None:
        """Give free pages back, in steps that the room on the disk allows."""
        with closing(self.connect()) as connection:
            (page,) = connection.execute("PRAGMA page_size").fetchone()
            left = 2**62
            while self._checkpoint(connection) or self.free > _LARGE_WAL:
                before, (left,) = left, connection.execute("PRAGMA freelist_count").fetchone()
                if not 0 < left < before:
                    break
                step = max(min(self.free, 8 * _LARGE_WAL) // page // 4, 8)
                with self.turn():
                    script = f"PRAGMA incremental_vacuum({step})"
                    self.patiently(partial(connection.executescript, script))
        self.keep_reserve()
