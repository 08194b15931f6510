"""Putting a finished file in its place, so that a power cut leaves the old one or the new."""

import errno
import os
from contextlib import suppress
from typing import IO, AnyStr

_STRETCH = 16 << 20  # bytes


class Flusher:
    """Sends a growing file to the disk as it grows, so that `sync` has little to wait for."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._stream, self._sent = stream, 0

    def keep_up(self) -> None:
        waiting = self._stream.tell() - self._sent
        if waiting >= _STRETCH and hasattr(os, "posix_fadvise"):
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
        if error.errno == errno.EIO:  # other errors say only that this file system cannot
            raise


def make_folders(folder: bytes) -> None:
    if not os.path.isdir(folder):
        make_folders(parent := os.path.dirname(folder))
        os.makedirs(folder, exist_ok=True)
        sync_folder(parent)


def replace(temporary: AnyStr, target: AnyStr) -> None:
    """The temporary file must have been synced."""
    os.replace(temporary, target)
    sync_folder(os.path.dirname(target))
