"""This module handles the location of the arrays, as users give it and as the database keeps it."""

from __future__ import annotations

import os
from contextlib import suppress

from archive.errors import UsageError
from archive.store.chunks.folder import Folder
from archive.store.chunks.object_store import Shelf
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.db.url import own_files

SETTING = "arrays"  # A relative path in it starts at the folder of the SQLite file.


def open_shelf(database: Database, location: str) -> Shelf:
    if location.startswith("s3://"):
        from archive.store.chunks.s3 import Bucket

        # The bucket is cached so that its connections are reused.
        return database.cache.setdefault(location, Bucket(location))
    base_folder = os.path.dirname(database.name) if database.file else ""
    return Folder(os.path.normpath(os.path.join(base_folder, location)))


def configured_shelf(session: Session) -> Shelf | None:
    """Return the object store of an archive's packs, or None if its arrays are in the database."""
    location = settings.get(session, SETTING)
    return open_shelf(session.database, location) if location else None


def is_same_location(first: str, second: str) -> bool:
    """Return whether two paths or S3 locations are one, even if a link spells them differently."""
    with suppress(OSError):
        return os.path.samefile(first, second)
    return first == second


def location_setting(database: Database, given: str | os.PathLike[str]) -> str:
    """Return a location that the user gave, in the form that this database keeps."""
    text = os.fspath(given)
    if text.lower().startswith("s3:"):
        from archive.store.chunks import s3

        return s3.normal(text)
    if not text or "://" in text:
        raise UsageError("takes a folder, or s3://BUCKET/PREFIX", option="--arrays")
    parent, name = os.path.split(os.path.abspath(os.path.expanduser(text)))
    # The last name is not resolved, since it may be a link to a large disk.
    path = os.path.join(os.path.realpath(parent), name)
    if not path.isprintable():
        raise UsageError(
            f"{path!r} is not plain text", remedy="Choose another folder for the arrays"
        )
    if any(_lies_in(own, path) for own in own_files(database.url)):
        raise UsageError(f"the arrays need a folder of their own, and {path} holds the database")
    database_folder = os.path.dirname(database.name)
    return (
        os.path.relpath(path, database_folder)
        if database.file and _lies_in(path, database_folder)
        else path
    )


def _lies_in(path: str, folder: str) -> bool:
    return os.path.commonpath([path, folder]) == folder
