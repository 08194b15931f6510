"""Chunks as rows of the database."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import DatabaseError, IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks.backend import MISSING, Home, Packed, claim
from archive.store.db.session import Session
from archive.store.schema import chunks

_DATA = sa.select(chunks.c.data).where(chunks.c.digest == sa.bindparam("digest"))


def store(session: Session, packed: Packed) -> None:
    """Writing over a chunk that differs heals it, for every file that shares it."""
    insert = session.upsert(chunks)
    healing = insert.on_conflict_do_update(
        index_elements=["digest"],
        set_={"data": insert.excluded.data},
        where=chunks.c.data != insert.excluded.data,
    )
    # In one order, so that PostgreSQL writers that share chunks do not deadlock.
    session.each(healing, [{"digest": key, "data": packed[key]} for key in sorted(packed)])


class Inline(Home):
    index = chunks
    put_bytes = 16 << 20
    batch_bytes = 8 << 20

    def check(self) -> None:
        """It is there whenever the database is."""

    def put(self, packed: Packed, owner: str, stop: threading.Event) -> set[bytes]:
        self.database.require_room(sum(map(len, packed.values())))
        with self.database.write(stop=stop) as session:
            store(session, packed)
            claim(session, owner, packed)
        return set(packed)

    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        data = session.value(_DATA, digest=digest)
        if data is None:
            raise IntegrityError(MISSING)
        return lambda: data

    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        return session.execute(chunks.delete().where(chunks.c.digest.in_(digests))).rowcount

    def tidy(self, deleted: int = 0) -> None:
        """SQLite gives free pages back for all tables at once, so only PostgreSQL has work here."""
        if deleted and self.database.postgres:
            with suppress(DatabaseError), self.database.outside_transaction() as session:
                # A rewrite locks the table and needs room for what stays, so it must be worth it.
                if 4 * deleted > session.count(chunks):
                    session.run("VACUUM (FULL, SKIP_LOCKED) store_chunks")

    def salvage(self, session: Session) -> Iterator[tuple[bytes, bytes]]:
        if session.postgres:
            found = damaged_reads.from_both_ends(session, chunks)
        else:
            found = damaged_reads.rows(session, chunks.select(), sa.literal_column("rowid"))
        return ((row.digest, row.data) for row in found)
