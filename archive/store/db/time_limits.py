"""This module limits how long a block of code may read the database, as a public server must."""

from __future__ import annotations

import sqlite3
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import TYPE_CHECKING, NamedTuple

from archive.errors import StoppedError

if TYPE_CHECKING:
    from archive.store.db.session import Session

# SQLite checks the limit after this many steps of its virtual machine.
_SQLITE_STEPS_PER_CHECK = 10_000
# A limited query gets a small page cache, since a server runs many at once.
_CACHE_KB = 1000


class TimeLimit(NamedTuple):
    """A time limit is a deadline, with an event that ends the work early. Limits can be nested."""

    seconds: float
    deadline: float
    stop: threading.Event | None
    outer: TimeLimit | None

    def reason_to_stop(self) -> str | None:
        """Return why the work must stop, or None if it may go on."""
        if self.stop and self.stop.is_set():
            return "the query was aborted"
        if time.monotonic() > self.deadline:
            return f"the query passed the limit of {self.seconds:g} s; narrow it"
        return self.outer.reason_to_stop() if self.outer else None

    def check(self) -> None:
        """Raise StoppedError if the work must stop."""
        if reason := self.reason_to_stop():
            raise StoppedError(reason) from None


current_time_limit: ContextVar[TimeLimit | None] = ContextVar("allowance", default=None)


@contextmanager
def limit_query_time(seconds: float, stop: threading.Event | None) -> Iterator[None]:
    """Limit the snapshots that begin in the block to a total time, or until `stop` is set."""
    token = current_time_limit.set(
        TimeLimit(seconds, time.monotonic() + seconds, stop, current_time_limit.get())
    )
    try:
        yield
    finally:
        current_time_limit.reset(token)


@contextmanager
def _limit_postgresql(cancel: Callable[[], None], limit: TimeLimit) -> Iterator[None]:
    """Call `cancel` from another thread once the limit is exceeded."""
    done = threading.Event()

    def watch() -> None:
        # A cancel that arrives between two statements is lost, so it is repeated.
        while not done.wait(0.1):
            if limit.reason_to_stop():
                with suppress(Exception):
                    # The connection may have closed meanwhile.
                    cancel()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()  # A late cancel must not reach the connection's next user.


@contextmanager
def _limit_sqlite(driver: sqlite3.Connection, limit: TimeLimit) -> Iterator[None]:
    """Interrupt SQLite once the limit is exceeded, and keep its cache small meanwhile."""
    (cache,) = driver.execute("PRAGMA cache_size").fetchone()
    driver.execute(f"PRAGMA cache_size=-{_CACHE_KB}")
    driver.set_progress_handler(lambda: bool(limit.reason_to_stop()), _SQLITE_STEPS_PER_CHECK)
    try:
        yield
    finally:
        with suppress(sqlite3.Error):
            driver.set_progress_handler(None, 0)
            driver.execute(f"PRAGMA cache_size={cache}")


@contextmanager
def enforce_time_limit(session: Session) -> Iterator[None]:
    """Apply the current time limit, if there is one, to a session during the block."""
    if (limit := current_time_limit.get()) is None:
        yield
        return
    session.time_limit, driver = limit, session.driver
    try:
        with (
            _limit_postgresql(driver.cancel, limit)
            if session.postgres
            else _limit_sqlite(driver, limit)
        ):
            yield
    except Exception:
        limit.check()
        raise
