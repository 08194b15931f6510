"""Which home an archive's chunks have."""

from __future__ import annotations

import os
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import IntegrityError, UsageError
from archive.store import locations, salvage, schema, settings
from archive.store.chunks import ledger, marker
from archive.store.chunks.contract import Home, LocationError
from archive.store.chunks.folder import Folder
from archive.store.chunks.inline import Inline
from archive.store.chunks.packs import Packs
from archive.store.chunks.shelf import Shelf, pack_name
from archive.store.database import Database
from archive.store.session import Session

SETTING = "arrays"  # a relative path starts at the folder of an SQLite file
_SAMPLED = 20  # packs, by which a shelf that was moved is known


def _shelf(database: Database, location: str) -> Shelf:
    if location.startswith("s3://"):
        from archive.store.chunks.s3 import Bucket

        # Its connections are worth keeping.
        return database.cache.setdefault(location, Bucket(location))
    start = os.path.dirname(database.name) if database.file else ""
    return Folder(os.path.normpath(os.path.join(start, location)))


def of_session(session: Session) -> Home:
    if "home" not in session.cache:
        database, location = session.database, settings.get(session, SETTING)
        session.cache["home"] = (
            Packs(database, _shelf(database, location), settings.identity(session))
            if location
            else Inline(database)
        )
    return session.cache["home"]


def for_reading(session: Session) -> Home:
    """Damage to the settings must not hide chunks that lie in the database."""
    if "home" not in session.cache:
        with suppress(IntegrityError), salvage.contained(session):
            return of_session(session)
    return session.cache.get("home") or Inline(session.database)


def of(database: Database) -> Home:
    with database.read() as session:
        return of_session(session)


def checked(database: Database) -> Home:
    """Before a command that would otherwise fail halfway."""
    home = of(database)
    home.check()
    return home


def setting_for(database: Database, given: str | os.PathLike[str]) -> str:
    """A location as the user gave it, in the form that this database keeps."""
    text = os.fspath(given)
    if text.lower().startswith("s3:"):
        from archive.store.chunks import s3

        return s3.normal(text)
    if not text or "://" in text:
        raise UsageError("--arrays takes a folder, or s3://BUCKET/PREFIX")
    parent, name = os.path.split(os.path.abspath(os.path.expanduser(text)))
    path = os.path.join(os.path.realpath(parent), name)  # it may itself be a link to a large disk
    if not path.isprintable():
        raise UsageError(f"{path!r} is not plain text; choose another folder for the arrays")
    if any(_lies_in(own, path) for own in locations.own_files(database.url)):
        raise UsageError(f"the arrays need a folder of their own, and {path} holds the database")
    beside = os.path.dirname(database.name)
    return os.path.relpath(path, beside) if database.file and _lies_in(path, beside) else path


def _lies_in(path: str, folder: str) -> bool:
    return os.path.commonpath([path, folder]) == folder


def is_at(session: Session, location: str) -> bool:
    return of_session(session).location == _shelf(session.database, location).location


def require_vacant(database: Database, location: str) -> None:
    shelf = _shelf(database, location)
    if marker.owner(shelf):
        raise UsageError(f"{shelf.location} belongs to another archive; choose another location")
    if not shelf.is_vacant():
        raise UsageError(f"{shelf.location} is not empty; the arrays need a place of their own")
    shelf.make()


def assign(session: Session, location: str) -> None:
    """For an archive that holds no chunks. `mark` follows, once this is committed."""
    settings.put(session, SETTING, location)
    session.cache.pop("home", None)


def mark(database: Database) -> None:
    """Write the marker of a new shelf. One that should hold packs is only checked."""
    with database.read() as session:
        location, identity = settings.get(session, SETTING), settings.identity(session)
        is_new = not _holds_chunks(session)
    if location:
        shelf = _shelf(database, location)
        if is_new and marker.owner(shelf) is None:
            require_vacant(database, location)
            marker.write(shelf, identity)
        marker.check(shelf, identity, database.name)


def _holds_chunks(session: Session) -> bool:
    tables = (schema.chunks, schema.packs, schema.pieces)
    return any(session.value(sa.select(sa.exists().select_from(table))) for table in tables)


def _newest_packs_on(session: Session, shelf: Shelf) -> list[bool]:
    """For each of some packs, whether it is there."""
    in_use = sa.select(schema.packs.c.id).where(ledger.FINISHED, ~ledger.EMPTY)
    newest = session.column(in_use.order_by(schema.packs.c.created.desc()).limit(_SAMPLED))
    return [bool(shelf.read(pack_name(pack_id), 0, 1)) for pack_id in newest]


def _require_moved_to(session: Session, shelf: Shelf, *, marked: bool) -> None:
    home, there = of_session(session), _newest_packs_on(session, shelf)
    if not (marked or any(there)):
        if home.location == shelf.location:
            home.check()
        raise UsageError(
            f"{shelf.location} does not hold the arrays of {session.database.name}, which were in "
            f"{home.location or 'the database'}. To move them, run `archive copy NEW_ARCHIVE "
            "--arrays LOCATION`"
        )
    if not all(there) and home.location != shelf.location:
        with suppress(LocationError):  # what is left is better than nothing
            home.check()
            raise UsageError(f"{shelf.location} lacks some of the packs in {home.location}")


def point(database: Database, location: str) -> None:
    """Give an archive without arrays a location, or tell one where its own have gone."""
    shelf = _shelf(database, location)
    with database.write(alone=True) as session:
        identity, found = settings.identity(session), marker.owner(shelf)
        if found not in (None, identity):
            raise UsageError(f"{shelf.location} belongs to another archive; nothing was changed")
        if _holds_chunks(session):
            is_packed = of_session(session).location is not None
            _require_moved_to(session, shelf, marked=is_packed and found is not None)
            if found is None:
                marker.write(shelf, identity)
        elif found is None:
            require_vacant(database, location)
        assign(session, location)
    mark(database)
