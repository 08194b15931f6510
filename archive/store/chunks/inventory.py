"""Comparing the packs that lie on a shelf with the database's list of them.

The two differ if packs were lost, or if the database is older than its packs: it was put back to
an earlier state, or it is a twin whose owner has gone on. Its chunks may then have been joined
into packs that it never knew.
"""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import sqlalchemy as sa

from archive.store.chunks import pack_index, reuse_count
from archive.store.chunks.object_store import Shelf
from archive.store.chunks.pack_format import Place, list_packs, pack_has_size, read_places
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import packs, places

_PACKS = sa.select(packs, pack_index.IN_USE.label("in_use"))
_OWN = sa.select(packs.c.id).where(
    packs.c.id.in_(MEMBERS), (packs.c.size > 0) | ~pack_index.FINISHED
)
_DELETE_UNUSED = packs.delete().where(packs.c.id.in_(MEMBERS), ~pack_index.IN_USE)
_DIGESTS_IN = sa.select(*places.c["digest", "pack_id"]).where(places.c.pack_id.in_(MEMBERS))


@dataclass
class Inventory:
    unknown: dict[int, int] = field(default_factory=dict)  # The sizes of others' packs, by id.
    absent: set[int] = field(default_factory=set)  # Packs that were written, and are not there.
    faulty: set[int] = field(default_factory=set)  # Packs in use, absent or of another size.
    moved: dict[bytes, Place] = field(default_factory=dict)  # Their chunks that lie elsewhere.
    lacking: set[int] = field(default_factory=set)  # Faulty packs with chunks that do not.
    taken: float = field(default_factory=time.monotonic)


def take_inventory(session: Session, shelf: Shelf) -> Inventory:
    """List a shelf, and search the packs of other databases for the chunks of faulty ones."""
    listed = {pack.id: pack for pack in session.all(_PACKS)}
    sizes = list_packs(shelf)
    found = Inventory(unknown={n: size for n, size in sizes.items() if n not in listed})
    for pack in listed.values():
        if pack.size and pack.id not in sizes:
            found.absent.add(pack.id)
        if pack.in_use and sizes.get(pack.id) != pack.size + pack.trailer:
            found.faulty.add(pack.id)
    wanted = {row.digest: row.pack_id for row in session.among(_DIGESTS_IN, sorted(found.faulty))}
    for pack_id, size in sizes.items():
        row = listed.get(pack_id)
        # A dump of the database lists a pack without a size, if it was being written just then.
        if wanted and (row is None or row.kept == pack_index.FOREIGN or not row.size):
            for place in read_places(shelf, pack_id, size):
                if wanted.pop(place.digest, None) is not None:
                    found.moved[place.digest] = place
                    found.unknown[pack_id] = size
    found.lacking, found.taken = set(wanted.values()), time.monotonic()
    return found


def digests_in_packs(session: Session, pack_ids: Iterable[int]) -> list[bytes]:
    return [row.digest for row in session.among(_DIGESTS_IN, sorted(pack_ids))]


def _still_unknown(session: Session, shelf: Shelf, sizes: Mapping[int, int]) -> dict[int, int]:
    """Leave out the packs that the database lists by now, or deleted during the listing."""
    own = {row.id for row in session.among(_OWN, list(sizes))}
    return {n: size for n, size in sizes.items() if n not in own and pack_has_size(shelf, n, size)}


def reconcile_packs(database: Database, shelf: Shelf) -> Inventory:
    """Bring the owner's list of packs up to date with its shelf.

    An unknown pack is entered as foreign. It also shows that some later state of this database
    exists, whose files may share any chunk here, so all the other packs are kept too.
    """
    reused = reuse_count.count_on_shelf(shelf)
    with database.read() as session:
        found = take_inventory(session, shelf)
        is_behind = reuse_count.count_in_database(session) < reused
    if found.unknown or found.absent or is_behind:
        with database.write(alone=True) as session:
            reuse_count.catch_up_count(session, reused)
            if foreign := _still_unknown(session, shelf, found.unknown):
                pack_index.keep_as_shared(session)
                pack_index.enter_foreign(session, foreign)
            settled = set(session.column(sa.select(packs.c.id).filter_by(kept=pack_index.FOREIGN)))
            moves = (place for place in found.moved.values() if place.pack_id in settled)
            pack_index.move_out_of(session, found.faulty, moves)
            session.among(_DELETE_UNUSED, sorted(found.absent))
    return found
