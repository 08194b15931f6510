"""Running one query, until it ends, passes its time or is stopped."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from archive.errors import DatabaseError, UsageError
from archive.model.results import Cell, plain
from archive.model.vo import Answer
from archive.query.adql import compiler, functions, tables
from archive.store import readonly
from archive.store.database import Database, RejectedError


class _Supervisor(threading.Thread):
    def __init__(self, seconds: float, stop: threading.Event) -> None:
        super().__init__(daemon=True)
        self._seconds, self._asked_to_stop = seconds, stop
        self.done = threading.Event()
        self.cancel: Callable[[], None] = lambda: None
        self.reason: str | None = None  # why the query must end

    def run(self) -> None:
        deadline = time.monotonic() + self._seconds
        while not self.done.wait(0.1):
            if self._asked_to_stop.is_set():
                self.reason = "it was aborted"
            elif time.monotonic() > deadline:
                self.reason = f"the query passed the limit of {self._seconds:g} s; narrow it"
            # A cancel that arrives between two statements is lost, so it is sent until the end.
            if self.reason:
                with suppress(Exception):  # the connection may have closed meanwhile
                    self.cancel()

    def watched(self, rows: Iterable[sa.Row]) -> Iterator[Sequence[Cell]]:
        for row in rows:
            if self.reason:
                raise UsageError(self.reason)
            yield [plain(value) for value in row]


@contextmanager
def run(
    database: Database,
    text: str,
    base: str,
    limit: int | None,
    seconds: float,
    stop: threading.Event,
) -> Iterator[Answer]:
    supervisor = _Supervisor(seconds, stop)
    supervisor.start()
    try:
        with database.read() as session:
            sources = tables.published(session, base)
            statement, columns = compiler.compile_query(text, sources, session.postgres)
            supervisor.cancel = readonly.confine(session, seconds, lambda: bool(supervisor.reason))
            if not session.postgres:
                functions.install(session.driver)
            if limit is not None and (statement._limit is None or statement._limit > limit):
                statement = statement.limit(limit)
            options = {"stream_results": session.postgres, "compiled_cache": None}
            with session.connection.execute(statement, execution_options=options) as rows:
                yield Answer(columns, supervisor.watched(rows))
    except (DatabaseError, SQLAlchemyError, RecursionError) as error:
        if not supervisor.reason and type(error) is DatabaseError:
            raise
        cause = "it is too complex"
        if isinstance(error, RejectedError):
            cause = str(error).removeprefix(f"{database.name}: ")
        raise UsageError(supervisor.reason or f"the query failed: {cause}") from None
    finally:
        supervisor.done.set()
