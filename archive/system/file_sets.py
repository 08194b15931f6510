"""Sets of files on disk, in which a file is found however its path is spelled."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress


def folded(path: str | bytes) -> str:
    """Return a path as a disk sees it that ignores case and normalises Unicode."""
    return unicodedata.normalize("NFD", os.fsdecode(path)).casefold()


def with_ancestors(path: bytes) -> Iterator[bytes]:
    """Yield an absolute path, and then each folder above it."""
    yield path
    while path != (parent := os.path.dirname(path)):
        yield (path := parent)


def file_keys(path: bytes) -> tuple[int, ...]:
    """Return hashes of a file's inode and of its folded path, or none if there is no file."""
    try:
        status = os.lstat(path)
    except OSError:
        return ()
    return hash((status.st_dev, status.st_ino)), hash(folded(path))


def _spelling_matters(path: bytes) -> bool:
    """Tell whether the disk lists a step of this path in two spellings, as separate entries."""
    for folder, name in map(os.path.split, with_ancestors(path)):
        with suppress(OSError):
            if list(map(folded, os.listdir(folder))).count(folded(name)) > 1:
                return True
    return False


class FileSet:
    """A set of existing files, folders and links, given by paths that lead through no link.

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
