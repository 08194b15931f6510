"""The database's list of packs. One that has a writer is still being written."""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from archive.errors import DatabaseError
from archive.store.database import Database
from archive.store.schema import packs, pieces, places
from archive.store.session import Session

PACK_BYTES = 32 << 20
FINISHED = packs.c.writer.is_(None)
_OF_PACK = places.c.pack_id == packs.c.id
# Nothing comes to point into a finished pack again.
EMPTY = FINISHED & (packs.c.unused >= packs.c.size) & ~sa.exists().where(_OF_PACK)


def announce(session: Session, writer: str) -> int:
    """Ids are random, so that a database that was restored never takes the name of a later pack."""
    pack_id = secrets.randbits(63)
    row = {"id": pack_id, "size": 0, "unused": 0, "writer": writer, "created": time.time()}
    session.execute(packs.insert(), **row)
    return pack_id


def finish(session: Session, pack_id: int, size: int) -> None:
    own = packs.update().where(packs.c.id == pack_id, ~FINISHED)
    if not session.execute(own.values(writer=None, size=size)).rowcount:
        raise DatabaseError("this command was taken for dead, and its pack deleted; run it again")


def abandon(session: Session, pack_id: int) -> None:
    session.execute(packs.update().filter_by(id=pack_id).values(writer=None))


@contextmanager
def abandoned_on_failure(
    database: Database, pack_id: int, stop: threading.Event | None = None
) -> Iterator[None]:
    """A watcher lives on after a failure, so its death cannot be waited for."""
    try:
        yield
    except Exception:
        with suppress(DatabaseError), database.write(stop=stop) as session:
            abandon(session, pack_id)
        raise


def laid_out(pack_id: int, lengths: Sequence[tuple[bytes, int]]) -> list[dict[str, Any]]:
    """The places of records that follow each other, given their digests and lengths."""
    rows, start = [], 0
    for digest, length in lengths:
        rows.append({"digest": digest, "pack_id": pack_id, "start": start, "length": length})
        start += length
    return rows


def vacate(session: Session, old: Iterable[sa.Row]) -> None:
    """Note the places of chunks that were written again."""
    more = packs.update().where(packs.c.id == sa.bindparam("pack_id"))
    rows = [{"pack_id": place.pack_id, "length": place.length} for place in old]
    rows.sort(key=lambda row: row["pack_id"])  # so that PostgreSQL writers do not deadlock
    session.each(more.values(unused=packs.c.unused + sa.bindparam("length")), rows)


def is_whole(session: Session) -> bool:
    """Whether every chunk that is in use has a place in a pack. If not, any pack may be needed."""
    placed = sa.select(places.c.digest).join_from(places, packs, _OF_PACK)
    return session.first(sa.select(pieces.c.digest).except_(placed).limit(1)) is None


def count_unused(session: Session, pack_ids: Sequence[int] | None = None) -> None:
    used = sa.select(sa.func.coalesce(sa.func.sum(places.c.length), 0)).where(_OF_PACK)
    unused = packs.c.size - used.scalar_subquery()
    changed = packs.update().where(FINISHED, packs.c.unused != unused).values(unused=unused)
    session.execute(changed if pack_ids is None else changed.where(packs.c.id.in_(pack_ids)))
