"""Giving an archive a place for its arrays, or telling it where they went: the work of `init`."""

from __future__ import annotations

import logging
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import UsageError
from archive.store import schema
from archive.store.chunks import inventory, ownership, pack_index
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import of, of_session
from archive.store.chunks.location import SETTING, configured_shelf, is_same_location, open_shelf
from archive.store.chunks.object_store import Shelf
from archive.store.chunks.owner_file import Marker, create_marker, read_marker, require_marker
from archive.store.chunks.ownership import Role
from archive.store.chunks.pack_format import list_packs, read_trailer
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.schema import packs

log = logging.getLogger("archive")

_PACKS_IN_USE = packs.select().where(pack_index.IN_USE)


def require_vacant(database: Database, location: str) -> None:
    shelf = open_shelf(database, location)
    if read_marker(shelf):
        raise UsageError(
            f"{shelf.location} belongs to another archive; choose another location, or empty this "
            "one if that archive is gone"
        )
    if not shelf.is_vacant():
        raise UsageError(f"{shelf.location} is not empty; the arrays need a place of their own")
    shelf.make()


def assign_location(session: Session, location: str) -> None:
    """Set where the arrays are. For a new place, `point_to_arrays` must follow the commit."""
    settings.put(session, SETTING, location)
    session.cache.pop("home", None)


def _holds_chunks(session: Session) -> bool:
    tables = (schema.chunks, schema.packs, schema.pieces)
    return any(session.value(sa.select(sa.exists().select_from(table))) for table in tables)


def _lacking_packs(session: Session, shelf: Shelf) -> set[int]:
    """Return the packs that the archive needs, and that are not whole on a shelf."""
    found = inventory.take_inventory(session, shelf)
    # A copy into a folder may take its full size before its bytes arrive.
    for pack in session.all(_PACKS_IN_USE) if shelf.folder else ():
        if pack.trailer and pack.id not in found.faulty:
            if read_trailer(shelf, pack.id, pack.size + pack.trailer) is None:
                found.lacking.add(pack.id)
    return found.lacking


def _shelf_left_behind(session: Session, new: Shelf) -> Shelf | None:
    """Return the archive's present shelf, if it is still there and is not the new one."""
    old = configured_shelf(session)
    with suppress(LocationError):
        if old and not is_same_location(old.location, new.location):
            require_marker(old, settings.identity(session), session.database.name)
            return old
    return None


def _require_own_packs(session: Session, shelf: Shelf, marker: Marker | None) -> None:
    """Raise unless the shelf has the archive's marker, or some of its packs."""
    home = of_session(session)
    if home.location and marker:
        return
    if home.location and not shelf.is_vacant():
        if list_packs(shelf).keys() & set(session.column(sa.select(packs.c.id))):
            return
    if home.location == shelf.location:
        home.check()
    raise UsageError(
        f"{shelf.location} does not hold the arrays of {session.database.name}, which were in "
        f"{home.location or 'the database'}. To move them, run `archive copy NEW_ARCHIVE "
        "--arrays LOCATION`"
    )


def _role_at(session: Session, shelf: Shelf, marker: Marker, old: Shelf | None) -> Role:
    if old and marker.owner and is_same_location(marker.owner.arrays, old.location):
        return Role.OWNER  # It is a copy of the old shelf, which no database has claimed yet.
    return ownership.find_role(session, shelf, marker)


def point_to_arrays(database: Database, location: str, *, take_over: bool = False) -> int:
    """Give an archive without arrays a location, or tell one where its own have gone.

    Returns the number of packs that are missing there or cut short, and that are nowhere else.
    """
    shelf, lacking = open_shelf(database, location), set[int]()
    with database.write(alone=True) as session:
        identity, marker = settings.identity(session), read_marker(shelf)
        if marker and marker.identity != identity:
            raise UsageError(f"{shelf.location} belongs to another archive; nothing was changed")
        old = _shelf_left_behind(session, shelf)
        if _holds_chunks(session):
            _require_own_packs(session, shelf, marker)
            lacking = _lacking_packs(session, shelf)
            if old and lacking and (only_in_old := lacking - _lacking_packs(session, old)):
                raise UsageError(
                    f"{shelf.location} lacks some of the packs in {old.location}: "
                    f"{len(only_in_old):,} missing or cut short. Finish copying them, and run this "
                    "again; nothing was changed"
                )
        elif marker is None:
            require_vacant(database, location)
        role = _role_at(session, shelf, marker, old) if marker else Role.OWNER
        if role is Role.TWIN and old and not take_over:
            raise UsageError(
                f"another copy of this database owns {shelf.location}, so {database.name} stays "
                f"with {old.location}. Add --take-over to use the new place all the same"
            )
        if marker is None:
            pack_index.keep_as_shared(session)  # The lost marker may have named another owner.
            create_marker(shelf, identity, ownership.describe_as_owner(session, shelf))
            require_marker(shelf, identity, database.name)
        assign_location(session, location)
    if role is Role.HEIR:
        ownership.inherit_shelf(database, shelf)
    elif role is Role.OWNER and marker:
        ownership.claim_shelf(database, shelf)
    if role is not Role.TWIN:
        inventory.reconcile_packs(database, shelf)
    return len(lacking)


def take_over_arrays(database: Database) -> None:
    """Make a database the owner of its arrays, on the user's word that no other needs them."""
    with database.read() as session:
        shelf, identity = configured_shelf(session), settings.identity(session)
    if shelf is None:
        raise UsageError(
            f"{database.name} keeps its arrays in the database, so there is nothing to take over"
        )
    require_marker(shelf, identity, database.name)
    ownership.claim_shelf(database, shelf)
    inventory.reconcile_packs(database, shelf)
    with database.write(alone=True) as session:
        pack_index.release_shared(session)
    of(database).tidy()
