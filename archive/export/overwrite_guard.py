"""This module finds what a command that writes files must not replace, even with --force."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

from archive.export.own_files import OwnFiles
from archive.store.catalogue import files
from archive.store.db.database import Database
from archive.system import disk
from archive.system.file_sets import FileSet, file_keys
from archive.system.local_paths import resolve_links
from archive.system.paths import folder_of, join_path, split_path


def _link_and_file(path: bytes) -> set[bytes]:
    """Return the real path of a file, and that of the link to it if the path names one."""
    folder, name = split_path(path)
    return {join_path(resolve_links(folder), name), resolve_links(path)}


class OverwriteGuard:
    """This guard recognises the archive and its originals under any path, for one command."""

    def __init__(self, database: Database) -> None:
        self._database, self._own_files = database, OwnFiles(database)
        self._originals = FileSet()
        self._loaded_folders: set[bytes] = set()

    def is_archive(self, path: bytes) -> bool:
        return self._own_files.include(path) or (
            disk.is_link(path) and self._own_files.include(resolve_links(path))
        )

    @cached_property
    def _folders_by_key(self) -> dict[int, list[bytes]]:
        found = defaultdict(list)
        with self._database.read() as session:
            for folder in files.list_folders(session):
                for key in file_keys(resolve_links(folder)):
                    found[key].append(folder)
        return found

    def is_original(self, path: bytes, *, other_than: bytes | None = None) -> bool:
        """Tell whether a path, which leads through no link, names a file that was archived."""
        if not disk.is_file(path) or (other_than and path in FileSet(_link_and_file(other_than))):
            return False
        keys = file_keys(folder_of(path))
        folders = {folder for key in keys for folder in self._folders_by_key.get(key, ())}
        with self._database.read() as session:
            # The file may have been archived through a link that lies in another folder.
            found = files.find_originals_like(session, path)
            for folder in folders - self._loaded_folders:
                found += files.find_originals_in_folder(session, folder)
        self._loaded_folders |= folders
        for original in found:
            for place in _link_and_file(original):
                self._originals.add(place)
        return path in self._originals
