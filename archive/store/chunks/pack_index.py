"""This module keeps the database's list of packs. A pack with a `writer` is still unfinished."""

from __future__ import annotations

import secrets
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from archive.errors import DatabaseError
from archive.store.chunks.pack_format import ChunkPlace, NewPack
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, pieces, places

PACK_BYTES = 32 << 20
# These are the reasons for which a pack is `kept`. They are part of the database format.
SHARED = "shared"  # Another database may need it, until `init --take-over` says that none does.
FOREIGN = "foreign"  # Another database wrote it.

IS_FINISHED = packs.c.writer.is_(None)
_IS_IN_PACK = places.c.pack_id == packs.c.id
IS_IN_USE = sa.exists().where(_IS_IN_PACK)
MAY_CHANGE = IS_FINISHED & packs.c.kept.is_(None)
# An empty pack stays empty: no new place ever points into a finished pack of this database.
IS_EMPTY = MAY_CHANGE & (packs.c.unused >= packs.c.size) & ~IS_IN_USE
_PACKS_OF_CHUNKS = sa.select(*places.c["digest", "pack_id"]).where(places.c.digest.in_(MEMBERS))
_MOVE_CHUNK = places.update().where(places.c.digest == sa.bindparam("moved"))


def announce_pack(session: Session, writer: str) -> int:
    """List a pack that is about to be written, and return its id.

    Ids are random, so that a restored database never takes the name of a later pack.
    """
    pack_id = secrets.randbits(63)
    row = {"id": pack_id, "size": 0, "unused": 0, "writer": writer, "created": time.time()}
    session.execute(packs.insert(), **row)
    return pack_id


def finish_pack(session: Session, pack: NewPack) -> None:
    """Record that a pack was written. Raise DatabaseError if it was abandoned meanwhile."""
    unfinished = packs.update().where(packs.c.id == pack.id, ~IS_FINISHED)
    if not session.execute(
        unfinished.values(writer=None, size=pack.size, trailer=pack.trailer)
    ).rowcount:
        raise DatabaseError(
            "another command assumed that this one had crashed, and deleted its unfinished array "
            "data. Nothing stored is lost",
            remedy="Run it again",
        )


def abandon_pack(session: Session, pack_id: int) -> None:
    """Give up an unfinished pack. It then counts as empty, and the next compaction deletes it."""
    session.execute(packs.update().filter_by(id=pack_id).values(writer=None))


@contextmanager
def abandon_on_failure(
    database: Database, pack_id: int, stop: threading.Event | None = None
) -> Iterator[None]:
    """Abandon a pack if the block fails.

    Packs of dead writers are abandoned anyway, but a watcher lives on after a failure.
    """
    try:
        yield
    except Exception:
        with suppress(DatabaseError), database.write(stop=stop) as session:
            abandon_pack(session, pack_id)
        raise


def mark_packs_shared(session: Session) -> int:
    """Protect every pack that is listed from being deleted or rewritten, and return how many."""
    return session.execute(packs.update().filter_by(kept=None).values(kept=SHARED)).rowcount


def release_shared_packs(session: Session) -> None:
    session.execute(packs.update().filter_by(kept=SHARED).values(kept=None))


def add_foreign_packs(session: Session, sizes: Mapping[int, int]) -> None:
    """List the packs that another database wrote, given their sizes by id."""
    session.execute_for_members(packs.delete().where(packs.c.id.in_(MEMBERS)), list(sizes))
    insert = packs.insert().values(unused=0, created=time.time(), kept=FOREIGN)
    session.execute_many(insert, [{"id": pack_id, "size": size} for pack_id, size in sizes.items()])


def move_chunks(session: Session, old_packs: Collection[int], new: Iterable[ChunkPlace]) -> None:
    """Move chunks out of old packs, except those that were healed or forgotten meanwhile."""
    by_digest = {place.digest: place for place in new}
    moves = [
        by_digest[row.digest]._asdict()
        for row in session.execute_for_members(_PACKS_OF_CHUNKS, list(by_digest))
        if row.pack_id in old_packs
    ]
    for move in moves:
        move["moved"] = move.pop("digest")
    session.execute_many(_MOVE_CHUNK, moves)
    recount_unused_bytes(session, [*old_packs, *{place.pack_id for place in by_digest.values()}])


def mark_places_unused(session: Session, old: Iterable[sa.Row]) -> None:
    """Count the old places of chunks that were written again as unused bytes of their packs."""
    of_pack = packs.update().where(packs.c.id == sa.bindparam("pack_id"))
    rows = [{"pack_id": place.pack_id, "length": place.length} for place in old]
    # The rows are sorted so that PostgreSQL writers do not deadlock.
    rows.sort(key=lambda row: row["pack_id"])
    session.execute_many(of_pack.values(unused=packs.c.unused + sa.bindparam("length")), rows)


def has_place_for_every_chunk(session: Session) -> bool:
    """Return whether every chunk in use has a place in a pack. If not, any pack may be needed."""
    placed = sa.select(places.c.digest).join_from(places, packs, _IS_IN_PACK)
    return session.first(sa.select(pieces.c.digest).except_(placed).limit(1)) is None


def recount_unused_bytes(session: Session, pack_ids: Sequence[int] | None = None) -> None:
    used = sa.select(sa.func.coalesce(sa.func.sum(places.c.length), 0)).where(_IS_IN_PACK)
    unused = packs.c.size - used.scalar_subquery()
    changed = packs.update().where(IS_FINISHED, packs.c.unused != unused).values(unused=unused)
    if pack_ids is None:
        session.execute(changed)
    else:
        session.execute_for_members(changed.where(packs.c.id.in_(MEMBERS)), pack_ids)
