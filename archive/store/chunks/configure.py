"""This module opens the chunk store that an archive's settings name."""

from __future__ import annotations

from contextlib import suppress

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks.backend import ChunkStore
from archive.store.chunks.in_database import DatabaseChunkStore
from archive.store.chunks.location import open_configured_object_store
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session

CHUNK_STORE_KEY = "chunk store"  # This is a key of `Session.cache`.


def get_chunk_store(session: Session) -> ChunkStore:
    """Return the archive's chunk store, which is cached in the session."""
    if CHUNK_STORE_KEY not in session.cache:
        database, object_store = session.database, open_configured_object_store(session)
        if object_store:
            from archive.store.chunks.packs import PackChunkStore

            identity = settings.archive_identity(session)
            session.cache[CHUNK_STORE_KEY] = PackChunkStore(database, object_store, identity)
        else:
            session.cache[CHUNK_STORE_KEY] = DatabaseChunkStore(database)
    return session.cache[CHUNK_STORE_KEY]


def get_readable_chunk_store(session: Session) -> ChunkStore:
    """Return the archive's chunk store, or the one in the database if the settings are damaged.

    Damage to the settings must not hide chunks that lie in the database.
    """
    if CHUNK_STORE_KEY not in session.cache:
        with suppress(IntegrityError), damaged_reads.contain_damage(session):
            return get_chunk_store(session)
    return session.cache.get(CHUNK_STORE_KEY) or DatabaseChunkStore(session.database)


def open_chunk_store(database: Database) -> ChunkStore:
    with database.read() as session:
        return get_chunk_store(session)


def open_writable_chunk_store(database: Database) -> ChunkStore:
    """Return the archive's chunk store, or raise if it is missing or another database owns it."""
    chunk_store = open_chunk_store(database)
    chunk_store.require_ownership()
    return chunk_store
