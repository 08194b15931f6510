"""This module finds the files and folders that make up the archive itself."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property, lru_cache

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks.location import open_configured_object_store
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.db.url import database_files
from archive.system import disk
from archive.system.file_sets import FileSet
from archive.system.local_paths import resolve_links
from archive.system.paths import folder_of, join_path, path_and_ancestors

_SETTINGS = sa.table("pg_settings", sa.column("name"), sa.column("setting"))
# PostgreSQL gives this row only to privileged users.
_DATA_DIRECTORY = sa.select(_SETTINGS.c.setting).where(_SETTINGS.c.name == "data_directory")


def _folder_of_arrays(session: Session) -> str | None:
    # Damage must not stop a rescue.
    with suppress(IntegrityError), damaged_reads.contain_damage(session):
        object_store = open_configured_object_store(session)
        return object_store.folder if object_store else None
    return None


def _walk_route(path: bytes) -> Iterator[bytes]:
    """Yield a file and every folder on the way to it, also on the way through each link."""
    for step in path_and_ancestors(path):
        yield resolve_links(step)
        if disk.is_link(step) and disk.exists(step):  # `exists` is false for a loop of links.
            yield from _walk_route(join_path(folder_of(step), disk.read_link(step)))


class OwnFiles:
    """This recognises the database and the arrays on disk, by paths that lead through no link."""

    def __init__(self, database: Database) -> None:
        self._files = list(map(os.fsencode, database_files(database.url)))
        with database.read() as session:
            arrays = _folder_of_arrays(session)
            server = session.value(_DATA_DIRECTORY) if session.postgres else None
        if server and not disk.exists(join_path(server, "PG_VERSION")):
            server = None  # It is a path on another machine.
        self._folders = [os.fsencode(folder) for folder in (arrays, server) if folder]
        for folder in list(self._folders):
            with suppress(OSError):
                inside = (join_path(folder, name) for name in disk.list_names(folder))
                self._folders += filter(disk.is_link, inside)
        self._parts = FileSet(map(resolve_links, self._files + self._folders))
        self._is_inside = lru_cache(  # Most files share their folder with the one before.
            lambda folder: any(step in self._parts for step in path_and_ancestors(folder))
        )

    def include(self, path: bytes) -> bool:
        """Tell whether a path, which need not exist yet, belongs to the archive."""
        # SQLite's side files come and go, so they are known by the database before their suffix.
        suffixes = (file.removeprefix(self._files[0]) for file in self._files[1:])
        stems = [path[: -len(suffix)] for suffix in suffixes if path.lower().endswith(suffix)]
        is_part = any(place in self._parts for place in (path, *stems))
        return is_part or self._is_inside(folder_of(path))

    @cached_property
    def _routes(self) -> FileSet:
        return FileSet(step for path in self._files + self._folders for step in _walk_route(path))

    def depend_on(self, path: bytes) -> bool:
        """Tell whether a path belongs to the archive, or is a folder on the way to it."""
        return path in self._routes or self.include(path)
