"""This module deletes empty packs, and rewrites those that are small or partly unused."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa

from archive.store.chunks import inventory, pack_index
from archive.store.chunks.object_store import ObjectStore
from archive.store.chunks.pack_format import (
    ChunkPlace,
    build_pack,
    extract_chunk,
    has_pack_of_size,
    pack_name,
)
from archive.store.db.database import Database
from archive.store.db.driver_errors import NoRoomError
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, places
from archive.system import processes

log = logging.getLogger("archive")

_SMALL_PACK_BYTES = pack_index.PACK_BYTES // 4
_MAX_SMALL_PACKS = 16  # Small packs are joined only when there are more than this.
_MAX_JOINED_PACKS = 500  # At most so many are joined into one.
_WASTE_DIVISOR = 20  # A pack is rewritten once one byte in so many is unused.
_USED_BYTES = (packs.c.size - packs.c.unused).label("used")
_IS_WASTEFUL = (packs.c.unused * _WASTE_DIVISOR >= packs.c.size).label("wasteful")
_SMALL_OR_WASTEFUL_PACKS = (
    sa.select(packs.c.id, packs.c.size, packs.c.trailer, _USED_BYTES, _IS_WASTEFUL)
    .where(
        pack_index.MAY_CHANGE, _USED_BYTES > 0, _IS_WASTEFUL | (packs.c.size < _SMALL_PACK_BYTES)
    )
    .order_by(packs.c.created)
)
_PLACES_IN_PACK = (
    places.select().filter_by(pack_id=sa.bindparam("pack_id")).order_by(places.c.start)
)
_EMPTY_PACKS = sa.select(*packs.c["id", "size"]).where(pack_index.IS_EMPTY)
_UNUSED_BYTES_BY_REASON = sa.select(
    packs.c.kept, sa.func.sum(packs.c.unused).label("size")
).group_by(packs.c.kept)
_LEFTOVER_EXPLANATIONS = {
    None: "A later ingest or forget frees them, once 5% of their pack is unused.",
    pack_index.SHARED: "Another copy of this database may need them. If none does, "
    "`archive init --take-over` frees them.",
    pack_index.FOREIGN: "Another copy of this database wrote their packs, which are never deleted. "
    "`archive copy` makes an archive without them.",
}


def _abandon_packs_of_dead_writers(database: Database) -> None:
    with database.read() as session:
        unfinished = session.all(packs.select().where(~pack_index.IS_FINISHED))
    for pack in unfinished:
        if processes.is_process_presumed_dead(pack.writer, pack.created):
            with database.write() as session:
                pack_index.abandon_pack(session, pack.id)


def _delete_empty_packs(
    database: Database, object_store: ObjectStore, require_ownership: Callable[[], None]
) -> bool:
    """Delete the packs that hold no chunk in use. Return False if a reader may still need them."""
    require_ownership()
    with database.write() as session:  # Only a write checks the revision.
        empty = session.all(_EMPTY_PACKS)
    if not empty:
        return True
    if any(pack.size for pack in empty) and not database.wait_for_readers():
        log.info(
            "Another command is reading the archive, so the disk space in %s cannot be freed yet. "
            "A later ingest or forget will free it.",
            object_store.location,
        )
        return False
    for pack in empty:
        object_store.remove(pack_name(pack.id))
    with database.write() as session:
        session.execute_for_members(
            packs.delete().where(packs.c.id.in_(MEMBERS)), [pack.id for pack in empty]
        )
    return True


def _choose_packs_to_join(small: Sequence[sa.Row]) -> set[int]:
    """Return the ids of the small packs that are worth joining.

    A pack that is larger than all the smaller ones together is left out, so that a chunk is moved
    only a few times in all.
    """
    by_size = sorted(small, key=lambda pack: pack.size)
    total = sum(pack.size for pack in by_size)
    while by_size and 2 * by_size[-1].size > total:
        total -= by_size.pop().size
    return {pack.id for pack in by_size} if len(small) > _MAX_SMALL_PACKS else set()


def _group_packs(candidates: Sequence[sa.Row]) -> Iterator[list[sa.Row]]:
    """Yield groups of packs, each of which is to be rewritten as one pack."""
    joined = _choose_packs_to_join([pack for pack in candidates if not pack.wasteful])
    group, used = list[sa.Row](), 0
    for pack in candidates:
        if pack.wasteful or pack.id in joined:
            group.append(pack)
            used += pack.used
        if used >= pack_index.PACK_BYTES or len(group) == _MAX_JOINED_PACKS:
            yield group
            group, used = [], 0
    if len(group) > 1 or any(pack.wasteful for pack in group):
        yield group


def _read_chunks_in_use(
    database: Database, object_store: ObjectStore, pack: sa.Row
) -> dict[bytes, bytes]:
    """Return a pack's chunks that are in use, by digest.

    A missing or damaged pack gives none, and is left for `verify` to find.
    """
    with database.read() as session:
        pack_places = list(map(ChunkPlace._make, session.all(_PLACES_IN_PACK, pack_id=pack.id)))
    if sum(place.length for place in pack_places) != pack.used:
        return {}
    pack_bytes, chunks = object_store.read(pack_name(pack.id), 0, pack.size) or b"", {}
    for place in pack_places:
        chunk = extract_chunk(place, pack_bytes[place.start : place.start + place.length])
        if chunk is None:
            return {}
        chunks[place.digest] = chunk
    return chunks


def _rewrite_packs(database: Database, object_store: ObjectStore, group: Sequence[sa.Row]) -> None:
    chunks: dict[bytes, bytes] = {}
    for old in group:
        chunks |= _read_chunks_in_use(database, object_store, old)
    if not chunks:
        return
    with database.write() as session:
        pack = build_pack(pack_index.announce_pack(session, processes.new_process_token()), chunks)
    with pack_index.abandon_on_failure(database, pack.id):
        object_store.write(pack_name(pack.id), pack.pieces)
        with database.write(alone=True) as session:
            pack_index.finish_pack(session, pack)
            pack_index.move_chunks(session, {old.id for old in group}, pack.places)


def _is_plain_join(object_store: ObjectStore, groups: Sequence[Sequence[sa.Row]]) -> bool:
    """Return whether all these packs are there, and every chunk in them is to be kept."""
    return all(
        pack.used == pack.size and has_pack_of_size(object_store, pack.id, pack.size + pack.trailer)
        for group in groups
        for pack in group
    )


def compact_packs(
    database: Database,
    object_store: ObjectStore,
    require_ownership: Callable[[], None],
    *,
    has_deleted: bool,
) -> None:
    """Delete and rewrite packs, one at a time, so that little free disk space is needed."""
    _abandon_packs_of_dead_writers(database)
    with database.read() as session:
        frees_room = has_deleted or session.first(_EMPTY_PACKS) is not None
        groups = list(_group_packs(session.all(_SMALL_OR_WASTEFUL_PACKS)))
    if not (frees_room or groups):
        return
    require_ownership()
    try:
        # Listing a large object store takes long. A plain join can do without the listing, since it
        # loses nothing that any database needs.
        if frees_room or not _is_plain_join(object_store, groups):
            inventory.reconcile_packs(database, object_store)
            with database.read() as session:
                groups = list(_group_packs(session.all(_SMALL_OR_WASTEFUL_PACKS)))
        for group in groups:
            if not _delete_empty_packs(database, object_store, require_ownership):
                return
            _rewrite_packs(database, object_store, group)
        _delete_empty_packs(database, object_store, require_ownership)
    except NoRoomError:
        if has_deleted:
            log.warning(
                "The disk of %s is too full to rewrite a pack. Free %d MB there, and the next "
                "ingest or forget will free the rest.",
                object_store.location,
                2 * pack_index.PACK_BYTES // 10**6,
            )


def explain_leftovers(session: Session, object_store: ObjectStore) -> list[str]:
    """Return a message for each reason why the packs still hold bytes that no file uses."""
    return [
        f"{int(unused.size):,} bytes of arrays that no file here uses remain in "
        f"{object_store.location}. {_LEFTOVER_EXPLANATIONS[unused.kept]}"
        for unused in session.all(_UNUSED_BYTES_BY_REASON)
        if unused.size
    ]
