"""This module opens the chunk store that an archive's settings name."""

from __future__ import annotations

from contextlib import suppress

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks.backend import Home
from archive.store.chunks.in_database import Inline
from archive.store.chunks.location import configured_shelf
from archive.store.chunks.packs import Packs
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session

CHUNK_STORE_KEY = "chunk store"  # This is a key of `Session.cache`.


def of_session(session: Session) -> Home:
    """Return the archive's chunk store, which is cached in the session."""
    if CHUNK_STORE_KEY not in session.cache:
        database, object_store = session.database, configured_shelf(session)
        session.cache[CHUNK_STORE_KEY] = (
            Packs(database, object_store, settings.identity(session))
            if object_store
            else Inline(database)
        )
    return session.cache[CHUNK_STORE_KEY]


def for_reading(session: Session) -> Home:
    """Return the archive's chunk store, or the one in the database if the settings are damaged.

    Damage to the settings must not hide chunks that lie in the database.
    """
    if CHUNK_STORE_KEY not in session.cache:
        with suppress(IntegrityError), damaged_reads.contained(session):
            return of_session(session)
    return session.cache.get(CHUNK_STORE_KEY) or Inline(session.database)


def of(database: Database) -> Home:
    with database.read() as session:
        return of_session(session)


def for_writing(database: Database) -> Home:
    """Return the archive's chunk store, or raise if it is missing or another database owns it."""
    chunk_store = of(database)
    chunk_store.require_ownership()
    return chunk_store
