"""This module works out where a database is, and which files it has."""

from __future__ import annotations

import os

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from archive.errors import UsageError
from archive.system.local_paths import locate_target

_FILE_SUFFIXES = ("", "-wal", "-shm", "-journal", "-lock")


def resolve_database_url(location: str | os.PathLike[str] | None) -> URL:
    """Return the URL for a path or URL. The default is $ARCHIVE_DB, and then archive.db."""
    text = os.fspath(location or os.environ.get("ARCHIVE_DB") or "archive.db")
    if "://" not in text:
        return URL.create("sqlite", database=locate_target(text))
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or "@" in (url.host or "") + (url.database or "") and "sqlite" not in text[:6]:
        # The text is not shown, since it may hold a password.
        raise UsageError(
            "the database URL cannot be read: write postgresql://USER:PASSWORD@HOST:PORT/NAME, "
            "with any @ or / in the password as %40 or %2F"
        )
    backend = url.drivername.partition("+")[0]
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        return URL.create("sqlite", database=locate_target(str(url.database)))
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    raise UsageError(
        f"an archive is an SQLite file or a PostgreSQL database, not {describe_database_url(url)}"
    )


def describe_database_url(url: URL) -> str:
    """Return the database's location for messages, without its password."""
    if url.drivername == "sqlite" and url.database:
        return url.database
    secret = [key for key in url.query if "password" in key.lower()]
    shown = url.difference_update_query(secret).set(drivername=url.drivername.partition("+")[0])
    return shown.render_as_string(hide_password=True)


def database_files(url: URL) -> list[str]:
    """Return the paths of an SQLite archive and of its side files. PostgreSQL has none."""
    return [f"{url.database}{end}" for end in _FILE_SUFFIXES] if url.drivername == "sqlite" else []
