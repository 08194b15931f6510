"""This module writes files so that a power cut leaves either the old file or the whole new one."""

import os
import sys
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, takewhile
from typing import IO, AnyStr

from archive.system import disk
from archive.system.paths import folder_of, path_and_ancestors

if sys.platform == "win32":
    from archive.system.windows import writing as native
else:
    from archive.system.posix import writing as native

_WRITEBACK_BYTES = 16 << 20
_SYNC_THREADS = 16


class BackgroundFlusher:
    """A flusher has a file written to disk as it grows, so that `sync` has little to wait for."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._sent = stream, 0

    def start_writeback(self) -> None:
        """Start writing the newest bytes to disk, if enough of them have piled up."""
        waiting = self._stream.tell() - self._sent
        if waiting >= _WRITEBACK_BYTES:
            native.start_writeback(self._stream.fileno(), self._sent, waiting)
            self._sent += waiting


def sync(stream: IO[bytes]) -> None:
    """Return once a file's bytes are on the disk itself."""
    stream.flush()
    native.sync_file(stream.fileno())


def _sync_closed_file(path: bytes) -> OSError | None:
    try:
        with open(disk.to_native(path), "r+b", buffering=0) as stream:
            sync(stream)
    except OSError as error:
        return error
    return None


def sync_files(paths: Sequence[bytes]) -> list[OSError | None]:
    """Sync files that have been written and closed, and return each one's error or None.

    Threads sync them side by side, so that the disk can answer many with one flush of its cache.
    """
    if len(paths) <= 1:
        return list(map(_sync_closed_file, paths))
    step = len(paths) // _SYNC_THREADS + 1
    shares = [paths[start : start + step] for start in range(0, len(paths), step)]
    with ThreadPoolExecutor(len(shares)) as pool:
        answers = pool.map(lambda share: list(map(_sync_closed_file, share)), shares)
        return list(chain.from_iterable(answers))


def sync_folder(folder: str | bytes) -> None:
    """Return once a folder's names are on the disk, if its file system can do that."""
    native.sync_folder(folder)


def make_folders_durably(folder: AnyStr) -> None:
    """Create a folder and its missing parents, and sync the entry of each."""
    missing = list(takewhile(lambda path: not disk.is_folder(path), path_and_ancestors(folder)))
    for path in reversed(missing):
        os.makedirs(disk.to_native(path), exist_ok=True)
        sync_folder(folder_of(path))


def replace_file(temporary: AnyStr, target: AnyStr) -> None:
    """Rename a file over the target. Its folder is not synced."""
    native.replace(temporary, target)


def replace_durably(temporary: AnyStr, target: AnyStr) -> None:
    """Rename a file over the target, and sync the folder. The caller must have synced the file."""
    native.replace(temporary, target)
    sync_folder(folder_of(target))


def remove_file(path: str | bytes) -> None:
    """Delete a file. Its folder is not synced."""
    native.remove(path)
