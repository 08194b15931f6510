"""This module is `forget`, which deletes files, or their old versions, from the archive."""

from __future__ import annotations

import logging

import sqlalchemy as sa

from archive.errors import UsageError
from archive.export.disk_content import is_on_disk
from archive.model.filters import Filters
from archive.model.results import Forgotten
from archive.query.search import files
from archive.store.chunks.configure import get_chunk_store, open_writable_chunk_store
from archive.store.db.database import Database
from archive.store.maintain.delete import (
    delete_versions,
    find_versions_to_forget,
    purge_unused,
    release_disk_reserve,
)
from archive.system import disk
from archive.system.paths import join_path

log = logging.getLogger("archive")


def _is_version_on_disk(version: sa.Row) -> bool:
    """Return whether the file at its path is this version. It is read only if it was touched."""
    path = join_path(version.folder, version.name)
    try:
        status = disk.read_status(path)
    except OSError:
        return False
    if version.number is None:
        return True
    if (status.st_size, status.st_mtime_ns) == (
        version.size,
        version.mtime_ns,
    ) and not version.fault:
        if status.st_ctime_ns == version.ctime_ns or version.sha256 is None:
            return bool(version.is_source)
    return version.sha256 is not None and is_on_disk(path, {version.sha256}, version.content_size)


def forget_versions(
    database: Database, filters: Filters, *, old_only: bool, yes: bool
) -> list[Forgotten]:
    """Return the versions that the filters select, and delete them if `yes` is set."""
    if not (filters.is_selective or old_only):
        raise UsageError("name the files to forget, or give filters", remedy="--path '*' takes all")
    if yes:
        open_writable_chunk_store(database)
        release_disk_reserve(database)
    with database.write(alone=True) if yes else database.read() as session:
        matched = list(files.find_versions(session, filters))
        versions = [
            Forgotten(row.id, row.path, row.number, row.content_size, _is_version_on_disk(row))
            for row in find_versions_to_forget(session, matched, old_only=old_only)
        ]
        if yes:
            delete_versions(session, versions)
    if yes:
        purge_unused(database)
        with database.read() as session:
            for note in get_chunk_store(session).explain_leftovers(session) if versions else ():
                log.info("%s", note)
    return versions


def finish_interrupted(database: Database) -> None:
    """Free the space of files that an earlier run deleted before it was killed."""
    if database.revision():
        open_writable_chunk_store(database)
        release_disk_reserve(database)
        purge_unused(database)
