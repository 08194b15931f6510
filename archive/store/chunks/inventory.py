"""This module compares the packs in an object store with the database's list of them.

The two differ if packs were lost, or if the database is older than its packs: it was restored to an
earlier state, or it is a read-only copy (a twin) whose owner has since changed them. Its chunks may
then have been joined into packs that it never knew.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sqlalchemy as sa

from archive.store.chunks import pack_index, reuse_count
from archive.store.chunks.object_store import ObjectStore
from archive.store.chunks.pack_format import ChunkPlace, has_pack_of_size, list_packs, read_places
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, places

_PACKS = sa.select(packs, pack_index.IS_IN_USE.label("in_use"))
_OWN_PACKS = sa.select(packs.c.id).where(
    packs.c.id.in_(MEMBERS), (packs.c.size > 0) | ~pack_index.IS_FINISHED
)
_DELETE_UNUSED_PACKS = packs.delete().where(packs.c.id.in_(MEMBERS), ~pack_index.IS_IN_USE)
_DIGESTS_IN_PACK = sa.select(*places.c["digest", "pack_id"]).where(places.c.pack_id.in_(MEMBERS))


@dataclass
class PackInventory:
    """An inventory says how an object store differs from the database's list of packs.

    - `unknown` has the sizes of the packs that other databases wrote, by id.
    - `absent` has the packs that were written, and are not there.
    - `faulty` has the packs in use that are absent or have the wrong size.
    - `moved` has the new places of those chunks of faulty packs that were found elsewhere.
    - `lacking` has the faulty packs with a chunk that was found nowhere.
    """

    unknown: dict[int, int] = field(default_factory=dict)
    absent: set[int] = field(default_factory=set)
    faulty: set[int] = field(default_factory=set)
    moved: dict[bytes, ChunkPlace] = field(default_factory=dict)
    lacking: set[int] = field(default_factory=set)
    taken_at: float = field(default_factory=time.monotonic)


def take_inventory(session: Session, object_store: ObjectStore) -> PackInventory:
    """List an object store, and search other databases' packs for the chunks of faulty ones."""
    listed = {pack.id: pack for pack in session.all(_PACKS)}
    sizes = list_packs(object_store)
    survey = PackInventory(
        unknown={pack_id: size for pack_id, size in sizes.items() if pack_id not in listed}
    )
    for pack in listed.values():
        if pack.size and pack.id not in sizes:
            survey.absent.add(pack.id)
        if pack.in_use and sizes.get(pack.id) != pack.size + pack.trailer:
            survey.faulty.add(pack.id)
    wanted = {
        row.digest: row.pack_id
        for row in session.execute_for_members(_DIGESTS_IN_PACK, sorted(survey.faulty))
    }
    for pack_id, size in sizes.items():
        row = listed.get(pack_id)
        # A dump of the database lists a pack without a size, if it was being written just then.
        if wanted and (row is None or row.kept == pack_index.FOREIGN or not row.size):
            for place in read_places(object_store, pack_id, size):
                if wanted.pop(place.digest, None) is not None:
                    survey.moved[place.digest] = place
                    survey.unknown[pack_id] = size
    survey.lacking, survey.taken_at = set(wanted.values()), time.monotonic()
    return survey


def list_digests_in_packs(session: Session, pack_ids: Iterable[int]) -> list[bytes]:
    return [row.digest for row in session.execute_for_members(_DIGESTS_IN_PACK, sorted(pack_ids))]


def _filter_still_unknown(
    session: Session, object_store: ObjectStore, sizes: Mapping[int, int]
) -> dict[int, int]:
    """Leave out the packs that the database lists by now, or deleted during the listing."""
    own = {row.id for row in session.execute_for_members(_OWN_PACKS, list(sizes))}
    return {
        pack_id: size
        for pack_id, size in sizes.items()
        if pack_id not in own and has_pack_of_size(object_store, pack_id, size)
    }


def reconcile_packs(database: Database, object_store: ObjectStore) -> PackInventory:
    """Bring the owner's list of packs up to date with its object store.

    An unknown pack is entered as foreign. It also shows that some later state of this database
    exists, whose files may share any chunk here, so all the other packs are kept too.
    """
    published_count = reuse_count.read_published_count(object_store)
    with database.read() as session:
        survey = take_inventory(session, object_store)
        is_behind = reuse_count.read_database_count(session) < published_count
    if survey.unknown or survey.absent or is_behind:
        with database.write(alone=True) as session:
            reuse_count.catch_up_count(session, published_count)
            if foreign := _filter_still_unknown(session, object_store, survey.unknown):
                pack_index.mark_packs_shared(session)
                pack_index.add_foreign_packs(session, foreign)
            foreign_ids = set(
                session.column(sa.select(packs.c.id).filter_by(kept=pack_index.FOREIGN))
            )
            moves = (place for place in survey.moved.values() if place.pack_id in foreign_ids)
            pack_index.move_chunks(session, survey.faulty, moves)
            session.execute_for_members(_DELETE_UNUSED_PACKS, sorted(survey.absent))
    return survey
