"""This module syncs, renames and deletes files on Linux and macOS."""

import errno
import fcntl
import os
import sys
from contextlib import suppress

from archive.system.posix.paths import to_native

assert sys.platform != "win32"


def sync_file(descriptor: int) -> None:
    # On macOS, fsync leaves the bytes in the drive's own cache, and only this call empties it.
    if full_sync := getattr(fcntl, "F_FULLFSYNC", None):
        try:
            fcntl.fcntl(descriptor, full_sync)
            return
        except OSError as error:
            if error.errno in (errno.EIO, errno.ENOSPC, errno.EDQUOT):
                raise  # Other errors mean that this file system, such as a share, lacks the call.
    os.fsync(descriptor)


def sync_folder(folder: str | bytes) -> None:
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync_file(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno == errno.EIO:
            raise  # Other errors mean only that this file system cannot sync a folder.


def start_writeback(descriptor: int, offset: int, count: int) -> None:
    if sys.platform == "linux":
        # On this advice, Linux starts to write those pages, and does not wait for them.
        with suppress(OSError):
            os.posix_fadvise(descriptor, offset, count, os.POSIX_FADV_DONTNEED)


def replace(source: str | bytes, target: str | bytes) -> None:
    os.replace(to_native(source), to_native(target))


def remove(path: str | bytes) -> None:
    os.unlink(to_native(path))
