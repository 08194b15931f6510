"""This module runs one ADQL query in a read-only transaction."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import sqlalchemy as sa
from sqlalchemy.exc import SQLAlchemyError

from archive.errors import UsageError
from archive.model.results import Cell, plain
from archive.model.vo import Answer
from archive.query.adql import compiler, functions, tables
from archive.store.db import user_sql
from archive.store.db.database import Database
from archive.store.db.driver_errors import RejectedError
from archive.store.db.session import Session

_BUFFERED_ROWS = 200


def _checked(session: Session, rows: Iterable[sa.Row]) -> Iterator[Sequence[Cell]]:
    """Yield each row as plain values, and stop if the query is out of time or was abandoned."""
    for row in rows:
        if session.allowance:
            session.allowance.check()
        yield [plain(value) for value in row]


@contextmanager
def run(
    database: Database,
    text: str,
    service: tables.Service,
    uploads: Mapping[str, Answer] | None,
    limit: int | None,
) -> Iterator[Answer]:
    """Run a query, and give its columns and rows. The rows can be read only inside the block."""
    try:
        with database.read() as session:
            user_sql.confine(session)
            if not session.postgres:
                functions.install(session.driver)
            published = tables.Published(session, service, uploads)
            statement, columns = compiler.compile_query(text, published, session)
            if limit is not None and (statement._limit is None or statement._limit > limit):
                statement = statement.limit(limit)
            options = {
                "stream_results": session.postgres,
                "max_row_buffer": _BUFFERED_ROWS,
                "compiled_cache": None,
            }
            with session.connection.execute(statement, execution_options=options) as rows:
                yield Answer(columns, _checked(session, rows))
    except RejectedError as error:
        raise UsageError(f"the query failed: {error.cause}") from None
    except (SQLAlchemyError, RecursionError):
        raise UsageError("the query failed: it is too complex") from None
