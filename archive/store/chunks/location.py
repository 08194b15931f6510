"""This module handles the location of the arrays, as users give it and as the database keeps it."""

from __future__ import annotations

import os
from contextlib import suppress

from archive.errors import UsageError
from archive.store.chunks.folder import FolderObjectStore
from archive.store.chunks.object_store import ObjectStore
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.db.url import database_files
from archive.system import disk
from archive.system.local_paths import locate
from archive.system.paths import (
    decode_path,
    folder_of,
    is_absolute,
    is_within,
    join_path,
    relative_path,
)

LOCATION_SETTING = "arrays"  # A relative path in it starts at the folder of the SQLite file.


def open_object_store(database: Database, location: str) -> ObjectStore:
    if location.startswith("s3://"):
        from archive.store.chunks.s3 import S3ObjectStore

        # The bucket is cached so that its connections are reused.
        return database.cache.setdefault(location, S3ObjectStore(location))
    base_folder = folder_of(database.name) if database.file and not is_absolute(location) else ""
    return FolderObjectStore(join_path(base_folder, location))


def open_configured_object_store(session: Session) -> ObjectStore | None:
    """Return the object store of an archive's packs, or None if its arrays are in the database."""
    location = settings.get_setting(session, LOCATION_SETTING)
    return open_object_store(session.database, location) if location else None


def is_same_location(first: str, second: str) -> bool:
    """Return whether two paths or S3 locations are one, even if a link spells them differently."""
    with suppress(OSError):
        return disk.is_same_file(first, second)
    return first == second


def normalise_location(database: Database, given: str | os.PathLike[str]) -> str:
    """Return a location that the user gave, in the form that this database keeps."""
    text = os.fspath(given)
    if text.lower().startswith("s3:"):
        from archive.store.chunks import s3

        return s3.normalise_s3_url(text)
    if not text or "://" in text:
        raise UsageError("takes a folder, or s3://BUCKET/PREFIX", option="--arrays")
    # The last name is not resolved, since it may be a link to a large disk.
    path = decode_path(locate(text))
    if not path.isprintable():
        raise UsageError(
            f"{path!r} is not plain text", remedy="Choose another folder for the arrays"
        )
    if any(is_within(own, path) for own in database_files(database.url)):
        raise UsageError(f"the arrays need a folder of their own, and {path} holds the database")
    database_folder = folder_of(database.name)
    return (
        relative_path(path, database_folder)
        if database.file and is_within(path, database_folder)
        else path
    )
