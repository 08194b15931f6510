"""Chunks in packs on a shelf, with their places in the database.

A pack is a run of records: a chunk's digest, its length in four bytes, and the chunk. That is part
of the database format. Its row comes first, then the pack, and then the places that point into it.
So only packs that the database knows are ever deleted, and no shelf is ever listed for strays.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.store.chunks import codec, ledger, marker, repacking
from archive.store.chunks.contract import MISSING, Home, Packed, claim
from archive.store.chunks.shelf import Shelf, pack_name
from archive.store.database import Database
from archive.store.schema import packs, places
from archive.store.session import MEMBERS, Session

log = logging.getLogger("archive")

_PLACE = places.select().where(places.c.digest == sa.bindparam("digest"))
_PLACES = places.select().where(places.c.digest.in_(MEMBERS))
_HEAD = 36  # bytes


def _head(digest: bytes, length: int) -> bytes:
    return digest + length.to_bytes(4)


class Packs(Home):
    index = places
    put_bytes = ledger.PACK_BYTES
    batch_bytes = 2 * ledger.PACK_BYTES

    def __init__(self, database: Database, shelf: Shelf, identity: str) -> None:
        super().__init__(database)
        self._shelf, self._identity = shelf, identity
        self.location, self.folder, self.readers = shelf.location, shelf.folder, shelf.readers

    def check(self) -> None:
        marker.check(self._shelf, self._identity, self.database.name)

    def _read(self, place: sa.Row) -> bytes:
        name = pack_name(place.pack_id)
        if not (0 <= place.start and _HEAD < place.length < 2 * codec.CHUNK):
            raise IntegrityError(codec.CORRUPT)
        record = self._shelf.read(name, place.start, place.length)
        if record is None:
            self.check()
            raise IntegrityError(f"the pack {name} is missing from {self.location}")
        if len(record) < place.length or record[:_HEAD] != _head(place.digest, len(record) - _HEAD):
            raise IntegrityError(codec.CORRUPT)
        return record[_HEAD:]

    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        place = session.first(_PLACE, digest=digest)
        if place is None:
            raise IntegrityError(MISSING)
        return partial(self._read, place)

    def _is_sound(self, place: sa.Row, data: bytes) -> bool:
        with suppress(IntegrityError, TypeError):
            stored = self._read(place)
            return stored == data or codec.unpack(stored) == codec.unpack(data)
        return False

    def put(self, packed: Packed, owner: str, stop: threading.Event) -> set[bytes]:
        self.check()
        with self.database.write(stop=stop) as session:
            claim(session, owner, packed)
            known = session.among(_PLACES, list(packed))
            pack_id = ledger.announce(session, owner)
        with ledger.abandoned_on_failure(self.database, pack_id, stop):
            sound = {place.digest for place in known if self._is_sound(place, packed[place.digest])}
            new = [digest for digest in packed if digest not in sound]
            records = [(_head(digest, len(packed[digest])), packed[digest]) for digest in new]
            if records:
                self._shelf.write(pack_name(pack_id), [piece for pair in records for piece in pair])
            with self.database.write(stop=stop) as session:
                self._enter(session, pack_id, [(d, _HEAD + len(packed[d])) for d in new])
        return set(new)

    def _enter(self, session: Session, pack_id: int, lengths: Sequence[tuple[bytes, int]]) -> None:
        if not lengths:
            session.execute(packs.delete().filter_by(id=pack_id))
            return
        ledger.finish(session, pack_id, sum(length for _, length in lengths))
        ledger.vacate(session, session.among(_PLACES, [digest for digest, _ in lengths]))
        insert = session.upsert(places)
        moved = {name: insert.excluded[name] for name in ("pack_id", "start", "length")}
        rows = ledger.laid_out(pack_id, lengths)
        # In one order, so that PostgreSQL writers that share chunks do not deadlock.
        rows.sort(key=lambda row: row["digest"])
        session.each(insert.on_conflict_do_update(index_elements=["digest"], set_=moved), rows)

    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        count = session.execute(places.delete().where(places.c.digest.in_(digests))).rowcount
        if ledger.is_whole(session):
            ledger.count_unused(session)
        else:
            log.warning(
                "No room is freed in %s, as the list of what lies there is damaged. Run "
                "`archive verify`, and heal or forget the files that it names.",
                self.location,
            )
        return count

    def tidy(self, deleted: int = 0) -> None:
        repacking.tidy(self.database, self._shelf, self.check)

    def size(self, session: Session) -> int:
        return int(session.value(sa.select(sa.func.sum(packs.c.size))) or 0)
