"""This module does the work of `init`: it sets where an archive's arrays are, or have moved to."""

from __future__ import annotations

import logging
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import UsageError
from archive.store import schema
from archive.store.chunks import inventory, ownership, pack_index
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import CHUNK_STORE_KEY, get_chunk_store, open_chunk_store
from archive.store.chunks.location import (
    LOCATION_SETTING,
    is_same_location,
    open_configured_object_store,
    open_object_store,
)
from archive.store.chunks.object_store import ObjectStore
from archive.store.chunks.owner_file import (
    OwnerFile,
    create_owner_file,
    read_owner_file,
    require_owner_file,
)
from archive.store.chunks.ownership import Role
from archive.store.chunks.pack_format import list_packs, read_trailer
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.schema import packs

log = logging.getLogger("archive")

_PACKS_IN_USE = packs.select().where(pack_index.IS_IN_USE)


def require_vacant_location(database: Database, location: str) -> None:
    """Raise UsageError unless a location is empty and no archive owns it. Make it if need be."""
    object_store = open_object_store(database, location)
    if read_owner_file(object_store):
        raise UsageError(
            f"{object_store.location} belongs to another archive",
            remedy="Choose another location, or empty this one if that archive is gone",
        )
    if not object_store.is_vacant():
        raise UsageError(
            f"{object_store.location} is not empty, and the arrays need a place of their own",
            remedy="Choose a new or empty location",
        )
    object_store.make()


def assign_location(session: Session, location: str) -> None:
    """Set where the arrays are. For a new place, `point_to_arrays` must follow the commit."""
    settings.put_setting(session, LOCATION_SETTING, location)
    session.cache.pop(CHUNK_STORE_KEY, None)


def _has_chunks(session: Session) -> bool:
    tables = (schema.chunks, schema.packs, schema.pieces)
    return any(session.value(sa.select(sa.exists().select_from(table))) for table in tables)


def _find_lacking_packs(session: Session, object_store: ObjectStore) -> set[int]:
    """Return the ids of the packs that the archive needs, and that are missing or incomplete."""
    survey = inventory.take_inventory(session, object_store)
    # A file that is being copied into a folder may have its full size before its bytes arrive.
    for pack in session.all(_PACKS_IN_USE) if object_store.folder else ():
        if pack.trailer and pack.id not in survey.faulty:
            if read_trailer(object_store, pack.id, pack.size + pack.trailer) is None:
                survey.lacking.add(pack.id)
    return survey.lacking


def _find_previous_store(session: Session, new: ObjectStore) -> ObjectStore | None:
    """Return the archive's present object store, if it still exists and is not the new one."""
    old = open_configured_object_store(session)
    with suppress(LocationError):
        if old and not is_same_location(old.location, new.location):
            require_owner_file(old, settings.archive_identity(session), session.database.name)
            return old
    return None


def _require_own_packs(
    session: Session, object_store: ObjectStore, owner_file: OwnerFile | None
) -> None:
    """Raise unless the object store has the archive's owner file, or some of its packs."""
    chunk_store = get_chunk_store(session)
    if chunk_store.location and owner_file:
        return
    if chunk_store.location and not object_store.is_vacant():
        if list_packs(object_store).keys() & set(session.column(sa.select(packs.c.id))):
            return
    if chunk_store.location == object_store.location:
        chunk_store.check()
    raise UsageError(
        f"{object_store.location} does not hold the arrays of {session.database.name}, which were "
        f"in {chunk_store.location or 'the database'}",
        remedy="To move them, run `archive copy NEW_ARCHIVE --arrays LOCATION`",
    )


def _find_role_at_new_location(
    session: Session, object_store: ObjectStore, owner_file: OwnerFile, old: ObjectStore | None
) -> Role:
    if old and owner_file.owner and is_same_location(owner_file.owner.arrays, old.location):
        # This is a copy of the old location, which no database has claimed yet.
        return Role.OWNER
    return ownership.find_role(session, object_store, owner_file)


def point_to_arrays(database: Database, location: str, *, take_over: bool = False) -> int:
    """Give a location to an archive without arrays, or record where an archive's arrays now are.

    Return the number of packs that are missing there or cut short, and whose chunks are not all in
    other packs.
    """
    object_store, lacking = open_object_store(database, location), set[int]()
    with database.write(alone=True) as session:
        identity, owner_file = settings.archive_identity(session), read_owner_file(object_store)
        if owner_file and owner_file.identity != identity:
            raise UsageError(
                f"{object_store.location} belongs to another archive; nothing was changed"
            )
        old = _find_previous_store(session, object_store)
        if _has_chunks(session):
            _require_own_packs(session, object_store, owner_file)
            lacking = _find_lacking_packs(session, object_store)
            if old and lacking and (only_in_old := lacking - _find_lacking_packs(session, old)):
                raise UsageError(
                    f"{object_store.location} lacks some of the packs in {old.location}: "
                    f"{len(only_in_old):,} missing or cut short. Nothing was changed",
                    remedy="Finish copying them, and run this again",
                )
        elif owner_file is None:
            require_vacant_location(database, location)
        role = (
            _find_role_at_new_location(session, object_store, owner_file, old)
            if owner_file
            else Role.OWNER
        )
        if role is Role.TWIN and old and not take_over:
            raise UsageError(
                f"another copy of this database owns {object_store.location}, so {database.name} "
                f"stays with {old.location}",
                remedy="Add --take-over to use the new place all the same",
            )
        if owner_file is None:
            # The lost owner file may have named another owner.
            pack_index.mark_packs_shared(session)
            create_owner_file(
                object_store, identity, ownership.describe_as_owner(session, object_store)
            )
            require_owner_file(object_store, identity, database.name)
        assign_location(session, location)
    if role is Role.HEIR:
        ownership.inherit_ownership(database, object_store)
    elif role is Role.OWNER and owner_file:
        ownership.claim_ownership(database, object_store)
    if role is not Role.TWIN:
        inventory.reconcile_packs(database, object_store)
    return len(lacking)


def take_over_arrays(database: Database) -> None:
    """Make a database the owner of its arrays, on the user's word that no other needs them."""
    with database.read() as session:
        object_store, identity = (
            open_configured_object_store(session),
            settings.archive_identity(session),
        )
    if object_store is None:
        raise UsageError(
            f"{database.name} keeps its arrays in the database, so there is nothing to take over"
        )
    require_owner_file(object_store, identity, database.name)
    ownership.claim_ownership(database, object_store)
    inventory.reconcile_packs(database, object_store)
    with database.write(alone=True) as session:
        pack_index.release_shared_packs(session)
    open_chunk_store(database).tidy()
