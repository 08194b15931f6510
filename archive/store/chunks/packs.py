"""This module keeps chunks in packs in an object store, and their places in the database.

A pack's row is committed first, then the pack is written, and then the places that point into it
are committed. So the database knows every pack of its own, and deletes no other.
"""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from operator import attrgetter

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.store.chunks import compact, inventory, ownership, pack_index, reuse_count
from archive.store.chunks.backend import (
    CORRUPT_CHUNK,
    MISSING_CHUNK,
    ChunkStore,
    CompressedChunks,
    claim_chunks,
)
from archive.store.chunks.inventory import PackInventory
from archive.store.chunks.object_store import ObjectStore
from archive.store.chunks.owner_file import OwnerFile, require_owner_file
from archive.store.chunks.pack_format import (
    RECORD_HEADER_BYTES,
    ChunkPlace,
    NewPack,
    build_pack,
    extract_chunk,
    has_pack_of_size,
    pack_name,
)
from archive.store.db.database import Database
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, places

log = logging.getLogger("archive")

_PLACE = Lookup(places.select(), places.c.digest)
_FILE_SIZE = packs.c.size + packs.c.trailer
_FILE_SIZES = sa.select(packs.c.id, _FILE_SIZE.label("size")).where(packs.c.id.in_(MEMBERS))
_MAX_RECORD_BYTES = 2 << 20  # This is twice the size of a chunk.
_INVENTORY_KEY = "the inventory of packs"  # This is a key of `Database.cache`.
_INVENTORY_SECONDS = 60  # A pack that was found to be lost is not sought again for this long.


def _is_possible(place: ChunkPlace) -> bool:
    return 0 <= place.start and RECORD_HEADER_BYTES < place.length < _MAX_RECORD_BYTES


class _PackRange:
    """A pack range holds neighbouring records. The first thread that needs one fetches all."""

    def __init__(self, object_store: ObjectStore, first: ChunkPlace) -> None:
        self._object_store, self._lock = object_store, threading.Lock()
        self.pack_id, self.start, self.end = first.pack_id, first.start, first.start
        self._content: bytes | None = None

    def read_record(self, place: ChunkPlace) -> bytes:
        with self._lock:
            if self._content is None:
                name, size = pack_name(self.pack_id), self.end - self.start
                self._content = self._object_store.read(name, self.start, size) or b""
        offset = place.start - self.start
        return self._content[offset : offset + place.length]


def _join_neighbours(
    object_store: ObjectStore, places: Iterable[ChunkPlace]
) -> dict[bytes, _PackRange]:
    """Return the range that holds each chunk, by digest. Records that touch share a range."""
    ranges, last = {}, None
    for place in sorted(filter(_is_possible, places), key=attrgetter("pack_id", "start")):
        if last is None or (last.pack_id, last.end) != (place.pack_id, place.start):
            last = _PackRange(object_store, place)
        last.end += place.length
        ranges[place.digest] = last
    return ranges


class PackChunkStore(ChunkStore):
    """This chunk store keeps chunks in packs, in a folder or an S3 bucket."""

    index = places
    put_bytes = pack_index.PACK_BYTES
    batch_bytes = 2 * pack_index.PACK_BYTES

    def __init__(self, database: Database, object_store: ObjectStore, identity: str) -> None:
        super().__init__(database)
        self._object_store, self._identity = object_store, identity
        self.location, self.folder, self.readers = (
            object_store.location,
            object_store.folder,
            object_store.readers,
        )

    def _require_owner_file(self) -> OwnerFile:
        return require_owner_file(self._object_store, self._identity, self.database.name)

    def check(self) -> None:
        self._require_owner_file()

    def require_ownership(self) -> None:
        ownership.require_ownership(self.database, self._object_store, self._require_owner_file())

    def explain_if_twin(self, session: Session) -> str | None:
        owner_file = self._require_owner_file()
        if ownership.find_role(session, self._object_store, owner_file) is ownership.Role.TWIN:
            return ownership.explain_twin(self.database, self._object_store, owner_file.owner)
        return None

    def _read_chunk(self, place: ChunkPlace, neighbours: _PackRange | None = None) -> bytes:
        name = pack_name(place.pack_id)
        if not _is_possible(place):
            raise IntegrityError(CORRUPT_CHUNK)
        record = neighbours.read_record(place) if neighbours else None
        if record is None or len(record) < place.length:  # A bad sector may lie under a neighbour.
            record = self._object_store.read(name, place.start, place.length)
        if record is None:
            self.check()
            raise IntegrityError(f"the pack {name} is missing from {self.location}")
        if (chunk := extract_chunk(place, record)) is None:
            raise IntegrityError(CORRUPT_CHUNK)
        return chunk

    def _current_place(self, listed: sa.Row) -> ChunkPlace:
        """Return a place that the database lists, or the one that its chunk was moved to."""
        survey: PackInventory | None = self.database.cache.get(_INVENTORY_KEY)
        if survey and listed.pack_id in survey.faulty and listed.digest in survey.moved:
            return survey.moved[listed.digest]
        return ChunkPlace._make(listed)

    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        listed = _PLACE.read_first(session, digest)
        if listed is None:
            raise IntegrityError(MISSING_CHUNK)
        return partial(self._read_chunk, self._current_place(listed))

    def read_ahead(self, session: Session, digests: Sequence[bytes]) -> None:
        _PLACE.read_ahead(session, digests)

    def locate_several(
        self, session: Session, digests: Sequence[bytes]
    ) -> Iterator[Callable[[], bytes]]:
        listed = _PLACE.read_several(session, digests)
        places = {row.digest: self._current_place(row) for row in listed}
        # A folder gains nothing from longer reads, which would only keep threads waiting.
        ranges = {} if self.folder else _join_neighbours(self._object_store, places.values())
        for digest in digests:
            if digest not in places:
                raise IntegrityError(MISSING_CHUNK)
            yield partial(self._read_chunk, places[digest], ranges.get(digest))

    def find_moved(self, session: Session, digests: Sequence[bytes]) -> bool:
        survey: PackInventory = self.database.cache.get(_INVENTORY_KEY) or PackInventory()
        pack_ids = {
            self._current_place(row).pack_id for row in _PLACE.read_several(session, digests)
        }
        if time.monotonic() < survey.taken_at + _INVENTORY_SECONDS:
            pack_ids -= survey.faulty
        if any(self._object_store.read(pack_name(pack_id), 0, 1) is None for pack_id in pack_ids):
            survey = self.database.cache[_INVENTORY_KEY] = inventory.take_inventory(
                session, self._object_store
            )
        return any(digest in survey.moved for digest in digests)

    def find_lost(self) -> list[bytes]:
        survey = inventory.reconcile_packs(self.database, self._object_store)
        with self.database.read() as session:
            return inventory.list_digests_in_packs(session, survey.lacking)

    def _is_sound(self, place: sa.Row, data: bytes) -> bool:
        """Return whether the chunk at a place can be read, and holds the same bytes as `data`."""
        from archive.store.chunks import codec  # It imports numpy, which a rescan does without.

        with suppress(IntegrityError, codec.NewerCodecError, TypeError):
            stored = self._read_chunk(ChunkPlace._make(place))
            return stored == data or codec.decompress_chunk(stored) == codec.decompress_chunk(data)
        return False

    def put(self, compressed: CompressedChunks, owner: str, stop: threading.Event) -> set[bytes]:
        self.require_ownership()
        with self.database.write(stop=stop) as session:
            claim_chunks(session, owner, compressed)
            known_places = _PLACE.read_several(session, list(compressed))
            known_packs = session.execute_for_members(
                _FILE_SIZES, list({place.pack_id for place in known_places})
            )
            if known_places:
                reuse_count.catch_up_count(
                    session, reuse_count.read_published_count(self._object_store), add=1
                )
            pack_id = pack_index.announce_pack(session, owner)
        with pack_index.abandon_on_failure(self.database, pack_id, stop):
            complete_ids = {
                pack.id
                for pack in known_packs
                if has_pack_of_size(self._object_store, pack.id, pack.size)
            }
            new = dict(compressed)
            for place in known_places:
                if place.pack_id in complete_ids and self._is_sound(
                    place, compressed[place.digest]
                ):
                    del new[place.digest]
            pack = build_pack(pack_id, new)
            if new:
                self._object_store.write(pack_name(pack_id), pack.pieces)
            with self.database.write(stop=stop) as session:
                if known_places:
                    reuse_count.publish_count(session, self._object_store)
                self._record_pack(session, pack)
        return set(new)

    def _record_pack(self, session: Session, pack: NewPack) -> None:
        """Finish a pack and point its chunks to it. Remove its row instead if it has no chunks."""
        if not pack.places:
            session.execute(packs.delete().filter_by(id=pack.id))
            return
        pack_index.finish_pack(session, pack)
        pack_index.mark_places_unused(
            session,
            _PLACE.read_several(session, [place.digest for place in pack.places]),
        )
        insert = session.upsert(places)
        moved = {name: insert.excluded[name] for name in ("pack_id", "start", "length")}
        # The rows are sorted so that PostgreSQL writers that share chunks do not deadlock.
        rows = [place._asdict() for place in sorted(pack.places)]
        session.execute_many(
            insert.on_conflict_do_update(index_elements=["digest"], set_=moved), rows
        )

    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        count = session.execute(places.delete().where(places.c.digest.in_(digests))).rowcount
        if pack_index.has_place_for_every_chunk(session):
            pack_index.recount_unused_bytes(session)
        else:
            log.warning(
                "No disk space is freed in %s, because the database's list of the chunks there is "
                "damaged. Run `archive verify`, and heal or forget the files that it names.",
                self.location,
            )
        return count

    def tidy(self, deleted: int = 0) -> None:
        compact.compact_packs(
            self.database, self._object_store, self.require_ownership, has_deleted=deleted > 0
        )

    def size(self, session: Session) -> int:
        return int(session.value(sa.select(sa.func.sum(_FILE_SIZE))) or 0)

    def explain_leftovers(self, session: Session) -> list[str]:
        return compact.explain_leftovers(session, self._object_store)
