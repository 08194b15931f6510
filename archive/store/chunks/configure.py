"""Which home an archive's chunks have."""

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


def of_session(session: Session) -> Home:
    if "home" not in session.cache:
        database, shelf = session.database, configured_shelf(session)
        session.cache["home"] = (
            Packs(database, shelf, settings.identity(session)) if shelf else Inline(database)
        )
    return session.cache["home"]


def for_reading(session: Session) -> Home:
    """Damage to the settings must not hide chunks that lie in the database."""
    if "home" not in session.cache:
        with suppress(IntegrityError), damaged_reads.contained(session):
            return of_session(session)
    return session.cache.get("home") or Inline(session.database)


def of(database: Database) -> Home:
    with database.read() as session:
        return of_session(session)


def for_writing(database: Database) -> Home:
    """Return the home of an archive's chunks, or raise if it is missing or has another owner."""
    home = of(database)
    home.require_ownership()
    return home
