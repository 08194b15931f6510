"""This module writes files so that a power cut leaves either the old file or the whole new one."""

import errno
import os
from contextlib import suppress
from typing import IO, AnyStr

_WRITEBACK_BYTES = 16 << 20


class BackgroundFlusher:
    """A flusher has a file written to disk as it grows, so that `sync` has little to wait for."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._sent = stream, 0

    def start_writeback(self) -> None:
        """Start writing the newest bytes to disk, if enough of them have piled up."""
        waiting = self._stream.tell() - self._sent
        if waiting >= _WRITEBACK_BYTES and hasattr(os, "posix_fadvise"):
            # On this advice, Linux starts to write those pages, and does not wait for them.
            with suppress(OSError):
                os.posix_fadvise(self._stream.fileno(), self._sent, waiting, os.POSIX_FADV_DONTNEED)
            self._sent += waiting


def sync(stream: IO[bytes]) -> None:
    stream.flush()
    os.fsync(stream.fileno())


def sync_folder(folder: AnyStr) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno == errno.EIO:
            # Other errors mean only that this file system cannot sync a folder.
            raise


def make_folders_durably(folder: bytes) -> None:
    """Create a folder and its missing parents, and sync the entry of each."""
    if not os.path.isdir(folder):
        make_folders_durably(parent := os.path.dirname(folder))
        os.makedirs(folder, exist_ok=True)
        sync_folder(parent)


def replace_durably(temporary: AnyStr, target: AnyStr) -> None:
    """Rename a file over the target, and sync the folder. The caller must have synced the file."""
    os.replace(temporary, target)
    sync_folder(os.path.dirname(target))
