"""This module deletes empty packs, and rewrites those that are small or partly unused."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence

import sqlalchemy as sa

from archive.store.chunks import inventory, pack_index
from archive.store.chunks.object_store import Shelf
from archive.store.chunks.pack_format import (
    Place,
    build_pack,
    chunk_of_record,
    pack_has_size,
    pack_name,
)
from archive.store.db.database import Database
from archive.store.db.driver_errors import NoRoomError
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, places
from archive.system import processes

log = logging.getLogger("archive")

_SMALL = pack_index.PACK_BYTES // 4
_MOST_SMALL = 16  # Small packs are joined only when there are more than this.
_MOST_JOINED = 500  # At most so many are joined into one.
_WASTE = 20  # A pack is rewritten once one byte in so many is unused.
_USED = (packs.c.size - packs.c.unused).label("used")
_WASTEFUL = (packs.c.unused * _WASTE >= packs.c.size).label("wasteful")
_UNTIDY = (
    sa.select(packs.c.id, packs.c.size, packs.c.trailer, _USED, _WASTEFUL)
    .where(pack_index.MAY_CHANGE, _USED > 0, _WASTEFUL | (packs.c.size < _SMALL))
    .order_by(packs.c.created)
)
_IN_PACK = places.select().filter_by(pack_id=sa.bindparam("pack_id")).order_by(places.c.start)
_EMPTY = sa.select(*packs.c["id", "size"]).where(pack_index.EMPTY)
_UNUSED = sa.select(packs.c.kept, sa.func.sum(packs.c.unused).label("size")).group_by(packs.c.kept)
_WHY_LEFT = {
    None: "A later ingest or forget frees them, once 5% of their pack is unused.",
    pack_index.SHARED: "Another copy of this database may need them. If none does, "
    "`archive init --take-over` frees them.",
    pack_index.FOREIGN: "Another copy of this database wrote their packs, which are never deleted. "
    "`archive copy` makes an archive without them.",
}


def _abandon_those_of_the_dead(database: Database) -> None:
    with database.read() as session:
        unfinished = session.all(packs.select().where(~pack_index.FINISHED))
    for pack in unfinished:
        if processes.is_given_up(pack.writer, pack.created):
            with database.write() as session:
                pack_index.abandon(session, pack.id)


def _delete_empty(
    database: Database, object_store: Shelf, require_ownership: Callable[[], None]
) -> bool:
    """Delete the packs that hold no chunk in use. Return False if a reader may still need them."""
    require_ownership()
    with database.write() as session:  # Only a write checks the revision.
        empty = session.all(_EMPTY)
    if not empty:
        return True
    if any(pack.size for pack in empty) and not database.outlast_readers():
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


def _worth_joining(small: Sequence[sa.Row]) -> set[int]:
    """Return the ids of the small packs that are worth joining.

    A pack that is larger than all the smaller ones together is left out, so that a chunk is moved
    only a few times in all.
    """
    by_size = sorted(small, key=lambda pack: pack.size)
    total = sum(pack.size for pack in by_size)
    while by_size and 2 * by_size[-1].size > total:
        total -= by_size.pop().size
    return {pack.id for pack in by_size} if len(small) > _MOST_SMALL else set()


def _groups(candidates: Sequence[sa.Row]) -> Iterator[list[sa.Row]]:
    """Yield groups of packs, each of which is to be rewritten as one pack."""
    joined = _worth_joining([pack for pack in candidates if not pack.wasteful])
    group, used = list[sa.Row](), 0
    for pack in candidates:
        if pack.wasteful or pack.id in joined:
            group.append(pack)
            used += pack.used
        if used >= pack_index.PACK_BYTES or len(group) == _MOST_JOINED:
            yield group
            group, used = [], 0
    if len(group) > 1 or any(pack.wasteful for pack in group):
        yield group


def _chunks_in_use(database: Database, object_store: Shelf, pack: sa.Row) -> dict[bytes, bytes]:
    """Return a pack's chunks that are in use, by digest.

    A missing or damaged pack gives none, and is left for `verify` to find.
    """
    with database.read() as session:
        pack_places = list(map(Place._make, session.all(_IN_PACK, pack_id=pack.id)))
    if sum(place.length for place in pack_places) != pack.used:
        return {}
    pack_bytes, chunks = object_store.read(pack_name(pack.id), 0, pack.size) or b"", {}
    for place in pack_places:
        chunk = chunk_of_record(place, pack_bytes[place.start : place.start + place.length])
        if chunk is None:
            return {}
        chunks[place.digest] = chunk
    return chunks


def _rewrite(database: Database, object_store: Shelf, group: Sequence[sa.Row]) -> None:
    chunks: dict[bytes, bytes] = {}
    for old in group:
        chunks |= _chunks_in_use(database, object_store, old)
    if not chunks:
        return
    with database.write() as session:
        pack = build_pack(pack_index.announce(session, processes.new_owner()), chunks)
    with pack_index.abandoned_on_failure(database, pack.id):
        object_store.write(pack_name(pack.id), pack.pieces)
        with database.write(alone=True) as session:
            pack_index.finish(session, pack)
            pack_index.move_out_of(session, {old.id for old in group}, pack.places)


def _is_plain_join(object_store: Shelf, groups: Sequence[Sequence[sa.Row]]) -> bool:
    """Return whether all these packs are there, and every chunk in them is to be kept."""
    return all(
        pack.used == pack.size and pack_has_size(object_store, pack.id, pack.size + pack.trailer)
        for group in groups
        for pack in group
    )


def tidy(
    database: Database,
    object_store: Shelf,
    require_ownership: Callable[[], None],
    *,
    has_deleted: bool,
) -> None:
    """Delete and rewrite packs, one at a time, so that little free disk space is needed."""
    _abandon_those_of_the_dead(database)
    with database.read() as session:
        frees_room = has_deleted or session.first(_EMPTY) is not None
        groups = list(_groups(session.all(_UNTIDY)))
    if not (frees_room or groups):
        return
    require_ownership()
    try:
        # Listing a large object store takes long. A plain join can do without the listing, since it
        # loses nothing that any database needs.
        if frees_room or not _is_plain_join(object_store, groups):
            inventory.reconcile_packs(database, object_store)
            with database.read() as session:
                groups = list(_groups(session.all(_UNTIDY)))
        for group in groups:
            if not _delete_empty(database, object_store, require_ownership):
                return
            _rewrite(database, object_store, group)
        _delete_empty(database, object_store, require_ownership)
    except NoRoomError:
        if has_deleted:
            log.warning(
                "The disk of %s is too full to rewrite a pack. Free %d MB there, and the next "
                "ingest or forget will free the rest.",
                object_store.location,
                2 * pack_index.PACK_BYTES // 10**6,
            )


def explain_leftovers(session: Session, object_store: Shelf) -> list[str]:
    """Return a message for each reason why the packs still hold bytes that no file uses."""
    return [
        f"{int(unused.size):,} bytes of arrays that no file here uses remain in "
        f"{object_store.location}. {_WHY_LEFT[unused.kept]}"
        for unused in session.all(_UNUSED)
        if unused.size
    ]
