"""Users' own SQL, which may read everything and change nothing."""

from __future__ import annotations

import re
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

from archive.errors import UsageError
from archive.store.database import Database

_READS = {
    sqlite3.SQLITE_SELECT,
    sqlite3.SQLITE_READ,
    sqlite3.SQLITE_FUNCTION,
    sqlite3.SQLITE_RECURSIVE,
}
_REFUSAL = "sql only reads: give one SELECT statement"
# A read-only transaction still lets a superuser write files, signal servers and load libraries
# through functions. PostgreSQL marks all of those volatile.
_VOLATILE = """
SELECT proname FROM pg_proc WHERE provolatile = 'v' AND proname::text = ANY(?)
AND NOT 'internal'::regtype::oid = ANY(proargtypes::oid[])
AND proname !~ '^(random|clock_timestamp|gen_random_uuid|pg_[a-z_]+_size)$'"""


def _authorise(action: int, _: str | None, name: str | None, *__: str | None) -> int:
    loads = action == sqlite3.SQLITE_FUNCTION and name in ("load_extension", "fts3_tokenizer")
    return sqlite3.SQLITE_OK if action in _READS and not loads else sqlite3.SQLITE_DENY


@contextmanager
def run(database: Database, query: str) -> Iterator[tuple[list[str], Iterator[Any]]]:
    """The column names and the rows of a query."""
    database.open()
    if "\0" in query or not query.isascii() and re.search("[\ud800-\udfff]", query):
        raise UsageError("the query holds bytes that are not text")
    with (_postgres if database.postgres else _sqlite)(database, query) as cursor:
        if cursor.description is None:
            raise UsageError(_REFUSAL)
        yield [column[0] for column in cursor.description], iter(cursor)


@contextmanager
def _sqlite(database: Database, query: str) -> Iterator[Any]:
    with database.errors(), closing(database.connect_sqlite()) as connection:
        connection.execute("PRAGMA query_only=ON")
        connection.set_authorizer(_authorise)
        connection.set_progress_handler(lambda: False, 100_000)  # lets Ctrl-C through
        try:
            yield connection.execute(query)
        except sqlite3.Error as error:
            if re.search("authoriz|one statement|cannot modify|readonly", str(error)):
                raise UsageError(_REFUSAL) from None
            raise UsageError(
                f"the query failed: {error}. `archive tables` lists the names"
            ) from None


@contextmanager
def _postgres(database: Database, query: str) -> Iterator[Any]:
    import psycopg

    bare = re.sub(r"\A(?:\s+|--[^\n]*|/\*.*?\*/|\()*", "", query, flags=re.S)
    if not re.match(r"(select|with|values|table)\b", bare, re.I) or 'u&"' in query.lower():
        raise UsageError(_REFUSAL)
    with database.read() as session:
        words = sorted(set(re.findall(r"[a-z_][a-z0-9_]*", query.lower())))
        if called := session.value(_VOLATILE, words):
            raise UsageError(f"sql only reads, so it does not call {called}")
        try:
            # A cursor is declared through the extended protocol, which takes one statement.
            with session.driver.cursor(name="user_query") as cursor:
                cursor.itersize = 2000
                yield cursor.execute(query)
        except (
            psycopg.ProgrammingError,
            psycopg.DataError,
            psycopg.NotSupportedError,
            psycopg.InternalError,
        ) as error:
            cause = error.diag.message_primary or str(error)
            if re.search("multiple commands|read-only|data-modifying|INTO is not", cause):
                raise UsageError(_REFUSAL) from None
            raise UsageError(
                f"the query failed: {cause}. `archive tables` lists the names"
            ) from None
