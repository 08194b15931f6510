"""This module keeps chunks as rows of the database."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from archive.errors import DatabaseError, IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks.backend import MISSING_CHUNK, ChunkStore, CompressedChunks, claim_chunks
from archive.store.db.lookups import Lookup
from archive.store.db.session import Session
from archive.store.schema import chunks

_CHUNK = Lookup(sa.select(*chunks.c["digest", "data"]), chunks.c.digest)


def insert_chunks(session: Session, compressed: CompressedChunks) -> None:
    """Insert chunks.

    A stored chunk that differs is overwritten, which heals every file using it.
    """
    insert = session.upsert(chunks)
    healing = insert.on_conflict_do_update(
        index_elements=["digest"],
        set_={"data": insert.excluded.data},
        where=chunks.c.data != insert.excluded.data,
    )
    # The rows are sorted so that PostgreSQL writers that share chunks do not deadlock.
    session.execute_many(
        healing, [{"digest": key, "data": compressed[key]} for key in sorted(compressed)]
    )


class DatabaseChunkStore(ChunkStore):
    """This chunk store is a table of the database."""

    index = chunks
    put_bytes = 16 << 20
    batch_bytes = 8 << 20

    def check(self) -> None:
        """Do nothing, since this store is there whenever the database is."""

    def put(self, compressed: CompressedChunks, owner: str, stop: threading.Event) -> set[bytes]:
        self.database.require_room(sum(map(len, compressed.values())))
        with self.database.write(stop=stop) as session:
            insert_chunks(session, compressed)
            claim_chunks(session, owner, compressed)
        return set(compressed)

    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        row = _CHUNK.read_first(session, digest)
        if row is None or row.data is None:
            raise IntegrityError(MISSING_CHUNK)
        return lambda: row.data

    def locate_several(
        self, session: Session, digests: Sequence[bytes]
    ) -> Iterator[Callable[[], bytes]]:
        found = {row.digest: row.data for row in _CHUNK.read_several(session, digests)}
        # A row whose own key is damaged may still be found by itself.
        return (
            partial(found.__getitem__, digest)
            if found.get(digest)
            else self.locate(session, digest)
            for digest in digests
        )

    def read_ahead(self, session: Session, digests: Sequence[bytes]) -> None:
        _CHUNK.read_ahead(session, digests)

    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        return session.execute(chunks.delete().where(chunks.c.digest.in_(digests))).rowcount

    def tidy(self, deleted: int = 0) -> None:
        """Rewrite PostgreSQL's table of chunks if much of it was deleted.

        SQLite needs nothing here, since it frees the pages of all tables at once.
        """
        if deleted and self.database.postgres:
            with suppress(DatabaseError), self.database.outside_transaction() as session:
                # A rewrite locks the table and needs space for the rows that stay, so it is done
                # only for a large gain.
                if 4 * deleted > session.count(chunks):
                    session.run("VACUUM (FULL, SKIP_LOCKED) store_chunks")

    def salvage(self, session: Session) -> Iterator[tuple[bytes, bytes]]:
        if session.postgres:
            rows = damaged_reads.salvage_from_both_ends(session, chunks)
        else:
            rows = damaged_reads.salvage_rows(session, chunks.select(), sa.literal_column("rowid"))
        return ((row.digest, row.data) for row in rows)
