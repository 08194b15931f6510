"""This module reads files and their status on Linux and macOS."""

import os
import stat
import struct
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from archive.system.paths import join_path
from archive.system.posix.paths import to_native

assert sys.platform != "win32"

# These describe Linux's statx(2), which Python's `os.stat` does not use.
_AT_FDCWD, _STATX_BTIME, _STATX_BYTES = -100, 0x800, 256
_MASK_AND_BIRTH = struct.Struct("=I76xqI")

read_at = os.pread


def read_status(path: str | bytes) -> os.stat_result:
    return os.stat(to_native(path))


def read_link_status(path: str | bytes) -> os.stat_result:
    return os.lstat(to_native(path))


def is_link_status(status: os.stat_result) -> bool:
    return stat.S_ISLNK(status.st_mode)


def read_birth_time(path: str) -> float:
    if birth := getattr(read_status(path), "st_birthtime", None):
        return birth
    import ctypes

    statx = getattr(ctypes.CDLL(None), "statx", None)
    answer = ctypes.create_string_buffer(_STATX_BYTES)
    if statx is None or statx(_AT_FDCWD, os.fsencode(path), 0, _STATX_BTIME, answer):
        return 0
    mask, seconds, nanoseconds = _MASK_AND_BIRTH.unpack_from(answer)
    return seconds + nanoseconds / 1e9 if mask & _STATX_BTIME else 0


@contextmanager
def open_folder(folder: bytes) -> Iterator[Callable[[bytes], os.stat_result]]:
    # The descriptor saves the kernel from walking the folder's path again for each file.
    try:
        descriptor = os.open(to_native(folder), os.O_RDONLY | os.O_DIRECTORY)
    except OSError:
        yield lambda name: read_status(join_path(folder, name))
        return
    try:
        yield partial(os.stat, dir_fd=descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def open_for_reading(
    path: str | bytes,
) -> Iterator[tuple[os.stat_result, Callable[[int, int], bytes]]]:
    descriptor = os.open(to_native(path), os.O_RDONLY | os.O_NONBLOCK)  # A pipe must not block.
    try:
        yield os.fstat(descriptor), partial(os.pread, descriptor)
    finally:
        os.close(descriptor)
