"""This module gives a file an identity that survives a rename, and that a copy does not share."""

from __future__ import annotations

import ctypes
import os
import struct

# These describe Linux's statx(2), which Python's `os.stat` does not use.
_AT_FDCWD, _STATX_BTIME, _STATX_BYTES = -100, 0x800, 256
_MASK_AND_BIRTH = struct.Struct("=I76xqI")


def _birth_time_on_linux(path: str) -> float:
    """Return when a file was made, or 0 if the system or the disk does not say."""
    statx = getattr(ctypes.CDLL(None), "statx", None)
    answer = ctypes.create_string_buffer(_STATX_BYTES)
    if statx is None or statx(_AT_FDCWD, os.fsencode(path), 0, _STATX_BTIME, answer):
        return 0
    mask, seconds, nanoseconds = _MASK_AND_BIRTH.unpack_from(answer)
    return seconds + nanoseconds / 1e9 if mask & _STATX_BTIME else 0


def file_identity(path: str) -> str:
    """Return a file's device, inode and time of birth, with colons between them.

    The inode alone is not enough, since a deleted file's inode goes to the next new file.
    """
    status = os.stat(path)
    birth = getattr(status, "st_birthtime", None) or _birth_time_on_linux(path)
    return f"{status.st_dev}:{status.st_ino}:{birth:.6f}"
