"""This module turns the drivers' exceptions into errors that show neither SQL nor a password."""

from __future__ import annotations

import sqlite3

from sqlalchemy.exc import DBAPIError

from archive.errors import DatabaseError

_NO_ROOM_REMEDY = "Free some space and run the command again; nothing stored is lost"
_REMEDIES = (
    ("disk I/O error", "Is the disk full or failing? Nothing already stored is changed"),
    (
        "readonly database",
        "The archive is read-only: check its permissions, its folder's, and those of any -wal, "
        "-shm or -journal file beside it",
    ),
    ("read-only transaction", "The archive is read-only: connect to a server that can write"),
    ("connection", "Is the server running? Run the command again when it is; nothing is lost"),
)
_SIGNS_OF_DAMAGE = ("malformed", "Could not decode to UTF-8", "invalid page")


class ConflictError(DatabaseError):
    """Another writer got there first. The transaction may be tried again."""


class RejectedError(DatabaseError):
    """The database works, but will not take this statement or these values."""


class CorruptError(DatabaseError):
    """Some of the database's own pages are damaged. Others may be sound."""


class NoRoomError(DatabaseError):
    """The database's disk is full, or would be."""


class DatabaseChangedError(DatabaseError):
    """The database has another revision, or was moved while it was open. Waiting will not help."""


def no_room_error(name: str, cause: str) -> NoRoomError:
    return NoRoomError(cause, file=name, remedy=_NO_ROOM_REMEDY)


def not_an_archive_error(name: str) -> DatabaseError:
    return DatabaseError(f"{name} is not a Skyledger archive; it was left untouched")


def find_driver_error(raised: BaseException) -> BaseException | None:
    """Return the driver's own exception, if `raised` is one or wraps one."""
    error = raised.orig if isinstance(raised, DBAPIError) else raised
    return error if isinstance(error, sqlite3.Error) or hasattr(error, "sqlstate") else None


def driver_error_code(raised: BaseException) -> str:
    """Return PostgreSQL's SQLSTATE or the name of SQLite's error, or "" for another exception."""
    error = find_driver_error(raised)
    return getattr(error, "sqlstate", None) or getattr(error, "sqlite_errorname", "")


def translate_driver_error(
    error: BaseException, name: str, password: str | None = None
) -> DatabaseError:
    """Return the DatabaseError that stands for a driver's exception in the database `name`."""
    cause, state = " ".join(str(error).partition("\nLINE ")[0].split()), driver_error_code(error)
    if password:
        cause = cause.replace(password, "***")
    if state == "SQLITE_NOTADB":
        return not_an_archive_error(name)
    if state in ("SQLITE_FULL", "53100"):
        return no_room_error(name, cause.rstrip("."))
    if state.startswith(("SQLITE_CORRUPT", "XX")) or any(s in cause for s in _SIGNS_OF_DAMAGE):
        return CorruptError(
            f"{cause[:200]}. The database itself is damaged",
            file=name,
            remedy="`archive copy NEW.db` rescues what is sound",
        )
    # These are a unique violation, a serialisation failure and a deadlock.
    if state in ("23505", "40001", "40P01"):
        return ConflictError(cause, file=name)
    if state == "22P05":
        return RejectedError(
            f"its encoding lacks a character ({cause})",
            file=name,
            remedy="`archive copy` moves the archive into a database that was made with "
            "`createdb -E UTF8 -T template0`",
        )
    if state == "54000" and "store_files_" in cause:
        return RejectedError("PostgreSQL cannot index a path of over 2,600 bytes", file=name)
    # These classes blame the statement or its values, except that 42501 is a missing privilege.
    rejected = state[:2] in ("22", "23", "42", "54", "0A") and state != "42501"
    # A transaction with fewer files may succeed.
    rejected |= "max_locks_per_transaction" in cause
    if rejected or state.startswith(
        ("SQLITE_ERROR", "SQLITE_TOOBIG", "SQLITE_AUTH", "SQLITE_CONSTRAINT", "SQLITE_MISMATCH")
    ):
        return RejectedError(cause, file=name)
    hint = next((hint for sign, hint in _REMEDIES if sign in cause), None)
    return DatabaseError(cause.rstrip("."), file=name, remedy=hint)
