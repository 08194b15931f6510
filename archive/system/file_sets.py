"""This module has sets of files on disk, which find a file however its path is spelled."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from contextlib import suppress

from archive.system import disk
from archive.system.paths import decode_path, path_and_ancestors, split_path


def fold_path(path: str | bytes) -> str:
    """Return the form in which a disk that ignores case and normalises Unicode compares a path."""
    return unicodedata.normalize("NFD", decode_path(path)).casefold()


def file_keys(path: bytes) -> tuple[int, ...]:
    """Return hashes of a file's inode and of its folded path, or none if there is no file."""
    try:
        status = disk.read_link_status(path)
    except OSError:
        return ()
    return hash((status.st_dev, status.st_ino)), hash(fold_path(path))


def _spelling_matters(path: bytes) -> bool:
    """Return whether the disk lists some component of this path in two spellings."""
    for folder, name in map(split_path, path_and_ancestors(path)):
        with suppress(OSError):
            if list(map(fold_path, disk.list_names(folder))).count(fold_path(name)) > 1:
                return True
    return False


class FileSet:
    """A file set holds existing files, folders and links. Their paths must lead through no link.

    The inode identifies a file. Some drivers, such as that of exFAT in FUSE, give each spelling an
    inode of its own, so two spellings also count as one file unless the disk lists both.
    """

    def __init__(self, paths: Iterable[bytes] = ()) -> None:
        self._keys = {key for path in paths for key in file_keys(path)}

    def add(self, path: bytes) -> None:
        self._keys.update(file_keys(path))

    def __contains__(self, path: bytes) -> bool:
        if not (keys := file_keys(path)):
            return False
        inode, spelling = keys
        return inode in self._keys or (spelling in self._keys and not _spelling_matters(path))
