"""A limit on the reading that a block of code may do, for requests from strangers."""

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

_STEPS = 10_000  # of SQLite's, between two looks at the clock
_CACHE_KB = 1000


class Allowance(NamedTuple):
    seconds: float
    deadline: float
    stop: threading.Event | None
    outer: Allowance | None

    def exceeded(self) -> str | None:
        if self.stop and self.stop.is_set():
            return "it was aborted"
        if time.monotonic() > self.deadline:
            return f"the query passed the limit of {self.seconds:g} s; narrow it"
        return self.outer.exceeded() if self.outer else None

    def check(self) -> None:
        if reason := self.exceeded():
            raise StoppedError(reason) from None


current: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


@contextmanager
def granted(seconds: float, stop: threading.Event | None) -> Iterator[None]:
    token = current.set(Allowance(seconds, time.monotonic() + seconds, stop, current.get()))
    try:
        yield
    finally:
        current.reset(token)


@contextmanager
def _cancelling(cancel: Callable[[], None], allowance: Allowance) -> Iterator[None]:
    done = threading.Event()

    def watch() -> None:
        # A cancel that arrives between two statements is lost, so it is sent until the end.
        while not done.wait(0.1):
            if allowance.exceeded():
                with suppress(Exception):  # the connection may have closed meanwhile
                    cancel()

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()  # a late cancel must not reach the connection's next user


@contextmanager
def _frugal(driver: sqlite3.Connection, allowance: Allowance) -> Iterator[None]:
    (cache,) = driver.execute("PRAGMA cache_size").fetchone()
    driver.execute(f"PRAGMA cache_size=-{_CACHE_KB}")
    driver.set_progress_handler(lambda: bool(allowance.exceeded()), _STEPS)
    try:
        yield
    finally:
        with suppress(sqlite3.Error):
            driver.set_progress_handler(None, 0)
            driver.execute(f"PRAGMA cache_size={cache}")


@contextmanager
def enforced(session: Session) -> Iterator[None]:
    """Hold a snapshot to the current allowance, if there is one."""
    if (allowance := current.get()) is None:
        yield
        return
    session.allowance, driver = allowance, session.driver
    try:
        with (
            _cancelling(driver.cancel, allowance)
            if session.postgres
            else _frugal(driver, allowance)
        ):
            yield
    except Exception:
        allowance.check()
        raise
