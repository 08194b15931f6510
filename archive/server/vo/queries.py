"""Running one TAP query, within its limits."""

from __future__ import annotations

import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice
from typing import IO, Any

from sqlalchemy.exc import SQLAlchemyError

from archive.errors import DatabaseError, UsageError
from archive.model.results import plain
from archive.present import output
from archive.present.listing import Field, Listing
from archive.server.vo import adql, functions, tables, votable
from archive.store.database import Database, RejectedError

USUAL_ROWS = 100_000
MOST_ROWS = 2_000_000
MOST_BYTES = 1 << 30
SYNC_SECONDS = 30
ASYNC_SECONDS = 600
_FORMATS = {
    **dict.fromkeys(("votable", "votable/td", "text/xml", votable.MEDIA_TYPE), votable.MEDIA_TYPE),
    f"{votable.MEDIA_TYPE};serialization=tabledata": votable.MEDIA_TYPE,
    **dict.fromkeys(("csv", "text/csv", "text/csv;header=present"), "text/csv"),
}


def row_limit(parameters: Mapping[str, str]) -> int:
    given = parameters.get("MAXREC", str(USUAL_ROWS)).strip()
    if not (given.isascii() and given.isdigit() and len(given) < 20):
        raise UsageError(f"MAXREC must be a whole number, not {given!r}")
    return min(int(given), MOST_ROWS)


class Query:
    def __init__(self, parameters: Mapping[str, str], base: str) -> None:
        if parameters.get("LANG", "").upper() not in ("ADQL", "ADQL-2.0", "ADQL-2.1"):
            raise UsageError("LANG must be ADQL")
        if parameters.get("REQUEST", "doQuery").lower() != "doquery":
            raise UsageError("REQUEST must be doQuery")
        if "QUERY" not in parameters or "UPLOAD" in parameters:
            raise UsageError("give a QUERY; this service takes no UPLOAD")
        asked = parameters.get("RESPONSEFORMAT") or parameters.get("FORMAT") or "votable"
        if (media_type := _FORMATS.get(asked.lower().replace(" ", ""))) is None:
            raise UsageError(f"the formats are votable and csv, not {asked!r}")
        self.media_type = media_type
        self._text, self._most, self._base = parameters["QUERY"], row_limit(parameters), base
        self._stopped: str | None = None
        self._server: Any = None

    def stop(self, reason: str) -> None:
        """From any thread."""
        self._stopped = reason

    def _supervise(self, done: threading.Event, seconds: float) -> None:
        """A cancel that arrives between two statements is lost, so it is sent until the end."""
        deadline = time.monotonic() + seconds
        while not done.wait(0.1):
            if not self._stopped and time.monotonic() > deadline:
                self.stop(f"the query passed the limit of {seconds:g} s; narrow it")
            if self._stopped and (server := self._server):
                with suppress(Exception):  # it may have closed meanwhile
                    server.cancel()

    def run(self, database: Database, target: IO[bytes], seconds: float) -> None:
        done = threading.Event()
        threading.Thread(target=self._supervise, args=(done, seconds), daemon=True).start()
        try:
            self._run(database, target, seconds)
        except (DatabaseError, SQLAlchemyError, RecursionError) as error:
            if not self._stopped and type(error) is DatabaseError:
                raise
            cause = (
                str(error).removeprefix(f"{database.name}: ")
                if isinstance(error, RejectedError)
                else "it is too complex"
            )
            raise UsageError(self._stopped or f"the query failed: {cause}") from None
        finally:
            done.set()
            self._server = None

    def _run(self, database: Database, target: IO[bytes], seconds: float) -> None:
        with database.read() as session:
            statement, columns = adql.compile_query(
                self._text, tables.published(session, self._base), session.postgres
            )
            session.connection.detach()  # its settings, and a late cancel, must not reach the pool
            if session.postgres:
                session.run(f"SET LOCAL statement_timeout = {int(1000 * seconds) + 1000}")
                self._server = session.driver
            else:
                functions.install(session.driver)
                session.run("PRAGMA query_only=ON")
                session.driver.set_progress_handler(lambda: self._stopped is not None, 10_000)
            if statement._limit is None or statement._limit > self._most:
                statement = statement.limit(self._most + 1)
            options = {"stream_results": session.postgres, "compiled_cache": None}
            with session.connection.execute(statement, execution_options=options) as rows:
                if self.media_type == "text/csv":
                    listing = Listing(
                        [Field(c.name) for c in columns],
                        ([*map(plain, row)] for row in islice(rows, self._most)),
                    )
                    pieces = output.render(listing, "csv")
                else:
                    pieces = (text.encode() for text in votable.table(columns, rows, self._most))
                written = 0
                for piece in pieces:
                    written += target.write(piece)
                    if self._stopped or written > MOST_BYTES:
                        raise UsageError(self._stopped or "the result passes the limit of 1 GiB")
