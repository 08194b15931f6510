"""Deleting empty packs, and writing anew those that are small or partly unused."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import sqlalchemy as sa

from archive.store import owners
from archive.store.chunks import ledger
from archive.store.chunks.shelf import Shelf, pack_name
from archive.store.database import Database
from archive.store.failures import NoRoomError
from archive.store.schema import packs, places
from archive.store.session import MEMBERS

log = logging.getLogger("archive")

_SMALL = ledger.PACK_BYTES // 4
_MOST_SMALL = 16  # packs, that are let be
_MOST_JOINED = 500  # packs in one
_WASTE = 20  # a pack is written anew when one part in so many is unused
_USED = (packs.c.size - packs.c.unused).label("used")
_WASTEFUL = (packs.c.unused * _WASTE >= packs.c.size).label("wasteful")
_UNTIDY = (
    sa.select(packs.c.id, packs.c.size, _USED, _WASTEFUL)
    .where(ledger.FINISHED, _USED > 0, _WASTEFUL | (packs.c.size < _SMALL))
    .order_by(packs.c.created)
)
_IN_PACK = places.select().filter_by(pack_id=sa.bindparam("pack_id")).order_by(places.c.start)
_MOVE = places.update().where(
    places.c.digest == sa.bindparam("moved"), places.c.pack_id == sa.bindparam("old_pack")
)


def _abandon_those_of_the_dead(database: Database) -> None:
    with database.read() as session:
        unfinished = session.all(packs.select().where(~ledger.FINISHED))
    for pack in unfinished:
        if owners.is_given_up(pack.writer, pack.created):
            with database.write() as session:
                ledger.abandon(session, pack.id)


def _delete_empty(database: Database, shelf: Shelf, check: Callable[[], None]) -> bool:
    """False if a reader may still need them."""
    with database.read() as session:
        empty = session.all(sa.select(*packs.c["id", "size"]).where(ledger.EMPTY))
    if not empty:
        return True
    check()
    if any(pack.size for pack in empty) and not database.outlast_readers():
        log.info(
            "Another command is reading the archive, so a later ingest or forget will free the "
            "room in %s.",
            shelf.location,
        )
        return False
    for pack in empty:
        shelf.remove(pack_name(pack.id))
    with database.write() as session:
        session.among(packs.delete().where(packs.c.id.in_(MEMBERS)), [pack.id for pack in empty])
    return True


def _worth_joining(small: Sequence[sa.Row]) -> set[int]:
    """One that outweighs all smaller ones waits, so a chunk is moved only a few times in all."""
    rising = sorted(small, key=lambda pack: pack.size)
    total = sum(pack.size for pack in rising)
    while rising and 2 * rising[-1].size > total:
        total -= rising.pop().size
    return {pack.id for pack in rising} if len(small) > _MOST_SMALL else set()


def _groups(untidy: Sequence[sa.Row]) -> Iterator[list[sa.Row]]:
    """Each makes one pack."""
    joined = _worth_joining([pack for pack in untidy if not pack.wasteful])
    group, used = list[sa.Row](), 0
    for pack in untidy:
        if pack.wasteful or pack.id in joined:
            group.append(pack)
            used += pack.used
        if used >= ledger.PACK_BYTES or len(group) == _MOST_JOINED:
            yield group
            group, used = [], 0
    if len(group) > 1 or any(pack.wasteful for pack in group):
        yield group


def _records(database: Database, shelf: Shelf, pack: sa.Row) -> list[tuple[sa.Row, bytes]]:
    """None of a pack that is missing, is cut short or has lost places: `verify` will find that."""
    with database.read() as session:
        found = session.all(_IN_PACK, pack_id=pack.id)
    if sum(place.length for place in found) != pack.used:
        return []
    whole = shelf.read(pack_name(pack.id), 0, pack.size)
    if whole is None or len(whole) != pack.size:
        return []
    records = [(place, whole[place.start : place.start + place.length]) for place in found]
    return records if all(record.startswith(place.digest) for place, record in records) else []


def _rewrite(database: Database, shelf: Shelf, group: Sequence[sa.Row]) -> None:
    records = [record for pack in group for record in _records(database, shelf, pack)]
    if not records:
        return
    with database.write() as session:
        pack_id = ledger.announce(session, owners.new_owner())
    with ledger.abandoned_on_failure(database, pack_id):
        shelf.write(pack_name(pack_id), [record for _, record in records])
        rows = ledger.laid_out(pack_id, [(place.digest, len(record)) for place, record in records])
        for row, (place, _) in zip(rows, records, strict=True):
            row.update(moved=row.pop("digest"), old_pack=place.pack_id)
        with database.write(alone=True) as session:
            ledger.finish(session, pack_id, sum(len(record) for _, record in records))
            session.each(_MOVE, rows)  # but not what was healed or forgotten meanwhile
            ledger.count_unused(session, [pack_id, *(pack.id for pack in group)])


def tidy(database: Database, shelf: Shelf, check: Callable[[], None]) -> None:
    """A pack at a time, so that it needs little room. `check` raises if the shelf is not ours."""
    _abandon_those_of_the_dead(database)
    with suppress(NoRoomError):
        if not _delete_empty(database, shelf, check):
            return
        with database.read() as session:
            untidy = session.all(_UNTIDY)
        for group in _groups(untidy):
            check()
            _rewrite(database, shelf, group)
            if not _delete_empty(database, shelf, check):
                return
