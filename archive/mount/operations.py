"""This module answers the kernel's requests for a mount, through mfusepy."""

from __future__ import annotations

import errno
import logging
import os
import stat
from collections.abc import Callable
from itertools import count
from typing import BinaryIO, NamedTuple

import mfusepy

from archive.errors import ArchiveError, InternalError
from archive.model.mounts import MountedFile, MountSource
from archive.mount.tree import MountTree
from archive.system.paths import join_path

log = logging.getLogger("archive")

_FILE_MODE, _FOLDER_MODE = stat.S_IFREG | 0o400, stat.S_IFDIR | 0o500
_STAT_BLOCK_BYTES = 512  # `st_blocks` counts in these, on every system.
_MAX_NAME_BYTES = 255
_MARKER = MountedFile(0, 0, 0, None)


class _Handle(NamedTuple):
    path: str
    stream: BinaryIO


def _report_as_io_error(error: Exception) -> OSError:
    """Log why a file cannot be read, and return the error that the reading program gets."""
    is_expected = isinstance(error, ArchiveError | OSError)
    log.warning("%s", error if is_expected else InternalError.from_exception(error))
    return mfusepy.FuseOSError(errno.EIO)


class ReadOnlyOperations(mfusepy.Operations):
    """These are the operations of a read-only file system."""

    use_ns = True

    def __init__(self, source: MountSource, tree: MountTree, announce: Callable[[], None]) -> None:
        self._source, self._tree, self._announce = source, tree, announce
        self._handles: dict[int, _Handle] = {}
        self._numbers = count(1)
        self._owner = {"st_uid": os.getuid(), "st_gid": os.getgid()}

    def init(self, path: str) -> None:
        self._announce()

    def _describe(self, mode: int, size: int, mtime_ns: int | None) -> dict[str, int]:
        time_ns = self._tree.listing.time_ns if mtime_ns is None else mtime_ns
        return {
            "st_mode": mode,
            "st_nlink": 1,  # For a folder this says that its subfolders are not counted.
            "st_size": size,
            "st_blocks": -(-size // _STAT_BLOCK_BYTES),
            "st_mtime": time_ns,
            "st_ctime": time_ns,
            "st_atime": time_ns,
            **self._owner,
        }

    def getattr(self, path: str, fh: int | None = None) -> dict[str, int]:
        self._tree.renew()
        if self._tree.find_folder(path) is not None:
            return self._describe(_FOLDER_MODE, 0, None)
        is_marker = path.endswith(self._source.marker_name)
        if file := _MARKER if is_marker else self._tree.describe_file(path):
            return self._describe(_FILE_MODE, file.size, file.mtime_ns)
        raise mfusepy.FuseOSError(errno.ENOENT)

    def readdir(self, path: str, fh: int) -> list[tuple[str, int, int]]:
        self._tree.renew()
        if (names := self._tree.find_folder(path)) is None:
            raise mfusepy.FuseOSError(errno.ENOENT)
        # With the types, a program that walks the folders need not ask about each file.
        prefix, find_folder = join_path(path, ""), self._tree.find_folder
        return [(".", _FOLDER_MODE, 0), ("..", _FOLDER_MODE, 0)] + [
            (name, _FILE_MODE if find_folder(prefix + name) is None else _FOLDER_MODE, 0)
            for name in names
        ]

    def open(self, path: str, flags: int) -> int:
        self._tree.renew()
        if (file := self._tree.hold_file(path)) is None:
            raise mfusepy.FuseOSError(errno.ESTALE)  # The kernel then looks the path up again.
        try:
            stream = self._source.open_file(file)
        except Exception as error:
            self._tree.release_file(path)
            raise _report_as_io_error(error) from None
        number = next(self._numbers)
        self._handles[number] = _Handle(path, stream)
        return number

    def read(self, path: str, size: int, offset: int, fh: int) -> bytes:
        handle = self._handles[fh]
        try:
            handle.stream.seek(offset)
            return handle.stream.read(size)
        except Exception as error:
            raise _report_as_io_error(error) from None

    def release(self, path: str, fh: int) -> int:
        handle = self._handles.pop(fh)
        handle.stream.close()
        self._tree.release_file(handle.path)
        return 0

    def statfs(self, path: str) -> dict[str, int]:
        listing = self._tree.listing
        return {
            "f_bsize": _STAT_BLOCK_BYTES,
            "f_frsize": _STAT_BLOCK_BYTES,
            "f_blocks": -(-listing.total_bytes // _STAT_BLOCK_BYTES),
            "f_files": len(listing.files),
            "f_namemax": _MAX_NAME_BYTES,
        }
