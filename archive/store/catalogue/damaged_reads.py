"""Reading a database whose pages may be damaged, so that the damage costs only what it touches."""

from __future__ import annotations

import os
import struct
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from archive.errors import MALFORMED_DATA, ArchiveError, IntegrityError, InternalError
from archive.store.catalogue.files import readable
from archive.store.db import driver_errors
from archive.store.db.driver_errors import ConflictError, CorruptError, RejectedError
from archive.store.db.session import Session
from archive.store.schema import files, versions

_LAST_KEY = 2**63 - 1
_CELL_TYPES = (type(None), int, float, str, bytes)


class UndecodableRowsError(IntegrityError):
    """Code failed in a way that damaged rows would explain, though no checksum has shown damage.

    A mistake in the code could explain it too. `query/soundness.py` tells the two apart.
    """


def _could_be_damage(raised: Exception) -> bool:
    """Return whether a stored cell of the wrong type or value could have raised this."""
    if isinstance(raised, AttributeError):
        # Python sets the name and the object only when it looked the attribute up itself.
        return bool(raised.name) and isinstance(raised.obj, _CELL_TYPES)
    # A damaged size may ask for more memory than there is.
    return isinstance(raised, (*MALFORMED_DATA, MemoryError, struct.error))


@contextmanager
def contained(session: Session, *, writing: bool = False) -> Iterator[None]:
    """Raise damage in the block as an IntegrityError, after which the transaction can go on.

    An exception that no damage explains becomes an InternalError.
    """
    try:
        with session.connection.begin_nested() if writing else session.apart():
            yield
    except (ArchiveError, OSError):
        raise
    except Exception as raised:
        if session.allowance:
            session.allowance.check()
        if (error := driver_errors.of_driver(raised)) is None:
            if _could_be_damage(raised):
                cause = f"its stored rows cannot be decoded ({raised!r:.200})"
                raise UndecodableRowsError(cause) from raised
            raise InternalError.from_exception(raised) from raised
        if not isinstance(
            driver_errors.translated(error, ""), CorruptError | RejectedError | ConflictError
        ):
            raise
        detail = str(error).partition("\n")[0][:200]
        raise IntegrityError(
            f"its rows cannot be read, since the database is corrupt ({detail})"
        ) from None


def _first_readable(readable: Callable[[int], bool], bad: int) -> int | None:
    """The first key after a bad one from which a scan can start, by doubling and then halving."""
    step = 1
    while not readable(good := min(bad + step, _LAST_KEY)):
        if good == _LAST_KEY:
            return None
        bad, step = good, 2 * step
    while good - bad > 1:
        middle = (bad + good) // 2
        bad, good = (bad, middle) if readable(middle) else (middle, good)
    return good


def rows(session: Session, query: sa.Select, key: sa.ColumnElement) -> Iterator[sa.Row]:
    """The rows that can be read, by a column of integers that their table is ordered by.

    Each has one more column, `salvage_key`. One beside the damage may be given twice.
    """
    ordered = query.add_columns(key.label("salvage_key")).order_by(key)
    onward = ordered.where(key >= sa.bindparam("start", type_=sa.BigInteger))

    def first(start: int) -> sa.Row | None:
        with contained(session):
            return session.first(onward.limit(1), start=start)

    def readable(start: int) -> bool:
        with suppress(IntegrityError):
            first(start)
            return True
        return False

    start: int | None = -1
    while start is not None:
        reached = start
        with suppress(IntegrityError), contained(session):
            for row in session.singly(onward, start=start):
                reached = max(reached, row.salvage_key)
                yield row
            return
        # The driver reads ahead, so it drops the last row before the damage.
        with suppress(IntegrityError):
            if (last := first(reached + 1)) and isinstance(last.salvage_key, int):
                reached = max(reached, last.salvage_key)
                yield last
        start = _first_readable(readable, reached) if reached < _LAST_KEY else None


def by_keys(session: Session, key: sa.Column, keys: Iterable[int]) -> Iterator[sa.Row]:
    """Rows as export finds them: each key is asked for, and is right whatever its cell now says."""
    wanted = sa.bindparam("wanted", type_=sa.BigInteger)
    columns = (wanted.label(key.name) if column is key else column for column in key.table.c)
    query = sa.select(*columns).where(key == wanted)
    for value in keys:
        with suppress(IntegrityError), contained(session):
            yield from session.singly(query, wanted=value)


def _attempt(session: Session, query: sa.Select) -> Iterator[sa.Row]:
    """From each end, up to the damage."""
    for order in (sa.asc, sa.desc):
        with suppress(IntegrityError), contained(session):
            yield from session.singly(query.order_by(*map(order, query.selected_columns)))
            return


def from_both_ends(session: Session, table: sa.Table) -> Iterator[sa.Row]:
    """As `rows`, for a table whose key is no integer."""
    return _attempt(session, table.select())


def paths(session: Session) -> dict[int, bytes | None]:
    """Every file that any table or index still knows of, with its path if that is known."""
    found: dict[int, bytes | None] = {}
    for row in rows(session, sa.select(versions.c.version), versions.c.file_id):
        found[row.salvage_key] = None
    place = sa.select(*files.c["folder", "name", "id"])
    for row in (*rows(session, place, files.c.id), *_attempt(session, place)):  # then its index
        whole = isinstance(row.folder, bytes) and isinstance(row.name, bytes)
        found[row.id] = os.path.join(row.folder, row.name) if whole else found.get(row.id)
    return {file_id: path for file_id, path in found.items() if isinstance(file_id, int)}


def label(file_id: int, path: bytes | None) -> str:
    return readable(path) if path else f"the file with the id {file_id}"
