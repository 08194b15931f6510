"""This module reads a database with damaged pages, and loses only the rows that they hold."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from sqlalchemy.exc import StatementError

from archive.errors import MALFORMED_DATA, ArchiveError, IntegrityError, InternalError
from archive.store.db import driver_errors
from archive.store.db.driver_errors import ConflictError, CorruptError, RejectedError
from archive.store.db.session import Session
from archive.store.schema import files, versions
from archive.system.paths import join_path, path_as_text

_MAX_KEY = 2**63 - 1
_CELL_TYPES = (type(None), int, float, str, bytes)


class UndecodableRowsError(IntegrityError):
    """Code failed in a way that damaged rows would explain, though no checksum has shown damage.

    A mistake in the code could explain it too. `query/soundness.py` tells the two apart.
    """


def _could_be_damage(raised: Exception) -> bool:
    """Return whether a stored cell of the wrong type or value could have raised this."""
    if isinstance(raised, StatementError) and isinstance(raised.orig, Exception):
        raised = raised.orig  # A cell that was read could not be passed on as a parameter.
    if isinstance(raised, AttributeError):
        # Python sets the name and the object only when it looked the attribute up itself.
        return bool(raised.name) and isinstance(raised.obj, _CELL_TYPES)
    # A damaged size may ask for more memory than there is.
    return isinstance(raised, (*MALFORMED_DATA, MemoryError, struct.error))


@contextmanager
def contain_damage(session: Session, *, writing: bool = False) -> Iterator[None]:
    """Raise damage in the block as an IntegrityError, after which the transaction can go on.

    An exception that no damage explains becomes an InternalError.
    """
    try:
        with session.connection.begin_nested() if writing else session.read_savepoint():
            yield
    except (ArchiveError, OSError):
        raise
    except Exception as raised:
        if session.time_limit:
            session.time_limit.check()
        if (error := driver_errors.find_driver_error(raised)) is None:
            if _could_be_damage(raised):
                cause = f"its stored rows cannot be decoded ({raised!r:.200})"
                raise UndecodableRowsError(cause) from raised
            raise InternalError.from_exception(raised) from raised
        if not isinstance(
            driver_errors.translate_driver_error(error, ""),
            CorruptError | RejectedError | ConflictError,
        ):
            raise
        detail = str(error).partition("\n")[0][:200]
        raise IntegrityError(
            f"its rows cannot be read, since the database is corrupt ({detail})"
        ) from None


def _find_readable_key(is_readable: Callable[[int], bool], bad: int) -> int | None:
    """Return the first key after `bad` from which a scan can start, or None if there is none.

    The step is doubled until a key is readable, and then the gap is bisected.
    """
    step = 1
    while not is_readable(good := min(bad + step, _MAX_KEY)):
        if good == _MAX_KEY:
            return None
        bad, step = good, 2 * step
    while good - bad > 1:
        middle = (bad + good) // 2
        bad, good = (bad, middle) if is_readable(middle) else (middle, good)
    return good


def salvage_rows(session: Session, query: sa.Select, key: sa.ColumnElement) -> Iterator[sa.Row]:
    """Yield the readable rows of a query, skipping over damaged pages.

    `key` is an integer column by which the table is ordered, and each row has its value in the
    extra column `salvage_key`. A row next to the damage may be yielded twice.
    """
    ordered = query.add_columns(key.label("salvage_key")).order_by(key)
    # SQLite sorts text after every number, so a key that became text would never be passed.
    onward = ordered.where(key.between(sa.bindparam("start", type_=sa.BigInteger), _MAX_KEY))

    def first_row(start: int) -> sa.Row | None:
        with contain_damage(session):
            return session.first(onward.limit(1), start=start)

    def is_readable(start: int) -> bool:
        with suppress(IntegrityError):
            first_row(start)
            return True
        return False

    start: int | None = -1
    while start is not None:
        reached = start
        with suppress(IntegrityError), contain_damage(session):
            for row in session.stream_singly(onward, start=start):
                reached = max(reached, row.salvage_key)
                yield row
            return
        # The driver reads ahead, so it drops the last row before the damage.
        with suppress(IntegrityError):
            last = first_row(reached + 1)
            if last and isinstance(last.salvage_key, int):
                reached = max(reached, last.salvage_key)
                yield last
        start = _find_readable_key(is_readable, reached) if reached < _MAX_KEY else None


def salvage_rows_by_key(session: Session, key: sa.Column, keys: Iterable[int]) -> Iterator[sa.Row]:
    """Yield the readable rows that have these keys, looking each key up as an export does.

    Each row carries the key that was asked for, even if its stored key is damaged.
    """
    wanted = sa.bindparam("wanted", type_=sa.BigInteger)
    columns = (wanted.label(key.name) if column is key else column for column in key.table.c)
    query = sa.select(*columns).where(key == wanted)
    for value in keys:
        with suppress(IntegrityError), contain_damage(session):
            yield from session.stream_singly(query, wanted=value)


def _read_from_both_ends(session: Session, query: sa.Select) -> Iterator[sa.Row]:
    """Yield a query's rows up to the damage, and then from the other end back to the damage."""
    for order in (sa.asc, sa.desc):
        with suppress(IntegrityError), contain_damage(session):
            yield from session.stream_singly(query.order_by(*map(order, query.selected_columns)))
            return


def salvage_from_both_ends(session: Session, table: sa.Table) -> Iterator[sa.Row]:
    """Yield the rows before and after the damage, for a table whose key is not an integer."""
    return _read_from_both_ends(session, table.select())


def salvage_paths(session: Session) -> dict[int, bytes | None]:
    """Return the path, or None, of every file id that is still found in a table or an index."""
    path_by_id: dict[int, bytes | None] = {}
    for row in salvage_rows(session, sa.select(versions.c.version), versions.c.file_id):
        path_by_id[row.salvage_key] = None
    places = sa.select(*files.c["folder", "name", "id"])
    # The first scan reads the table, and the second reads the index on folder and name.
    for row in (*salvage_rows(session, places, files.c.id), *_read_from_both_ends(session, places)):
        has_path = isinstance(row.folder, bytes) and isinstance(row.name, bytes)
        path_by_id[row.id] = join_path(row.folder, row.name) if has_path else path_by_id.get(row.id)
    return {file_id: path for file_id, path in path_by_id.items() if isinstance(file_id, int)}


def describe_file(file_id: int, path: bytes | None) -> str:
    """Return a file's path for a message, or its id if the path is lost."""
    return path_as_text(path) if path else f"the file with the id {file_id}"
