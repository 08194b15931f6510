"""This module reads files and their status on Windows."""

import ctypes
import errno
import msvcrt
import os
import stat
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from archive.system.paths import decode_path, join_path
from archive.system.windows import handles, kernel32
from archive.system.windows.paths import to_native

assert sys.platform == "win32"

_NS_PER_TICK = 100
_TICKS_BEFORE_1970 = 116_444_736_000_000_000  # Windows counts from 1601.
_LINK_TAGS = (stat.IO_REPARSE_TAG_SYMLINK, stat.IO_REPARSE_TAG_MOUNT_POINT)
_UNNUMBERED_FIELDS = (
    "st_atime", "st_mtime", "st_ctime", "st_atime_ns", "st_mtime_ns", "st_ctime_ns",
    "st_file_attributes", "st_reparse_tag",
)  # fmt: skip
_position_locks: dict[int, threading.Lock] = {}  # The keys are descriptors.


def _amend(status: os.stat_result, *, inode: int = 0, **fields: float) -> os.stat_result:
    """Return a status with another inode, or with other values of its exact times."""
    named = {name: getattr(status, name) for name in _UNNUMBERED_FIELDS}
    numbered = list(status)
    numbered[stat.ST_INO] = inode or status.st_ino
    return os.stat_result(numbered, named | fields)


def _with_inode(status: os.stat_result, path: str | bytes) -> os.stat_result:
    """Let the path stand for the inode on a drive that gives every file 0, as cloud drives do."""
    return status if status.st_ino else _amend(status, inode=abs(hash(decode_path(path).lower())))


def _read_open_status(descriptor: int) -> os.stat_result:
    # Python gives the time of creation as the ctime, which shows nothing of a later write.
    status, times = os.fstat(descriptor), kernel32.FILE_BASIC_INFO()
    with suppress(OSError):
        kernel32.GetFileInformationByHandleEx(
            msvcrt.get_osfhandle(descriptor),
            kernel32.FILE_BASIC_INFO_CLASS,
            ctypes.byref(times),
            ctypes.sizeof(times),
        )
    changed_ns = (times.ChangeTime - _TICKS_BEFORE_1970) * _NS_PER_TICK
    if not 0 < changed_ns < 2**63:  # FAT and exFAT keep no such time.
        changed_ns = min(status.st_mtime_ns, 2**63 - 1)
    return _amend(status, st_ctime_ns=changed_ns, st_ctime=changed_ns / 1e9)


def read_status(path: str | bytes) -> os.stat_result:
    # To ask only for the attributes is in no other program's way, even if that shares nothing.
    with handles.opened(path, kernel32.FILE_READ_ATTRIBUTES) as descriptor:
        return _with_inode(_read_open_status(descriptor), path)


def read_link_status(path: str | bytes) -> os.stat_result:
    return _with_inode(os.lstat(to_native(path)), path)


def is_link_status(status: os.stat_result) -> bool:
    return status.st_reparse_tag in _LINK_TAGS  # The second tag is that of a junction.


def read_birth_time(path: str) -> float:
    status = os.stat(to_native(path))
    return getattr(status, "st_birthtime", status.st_ctime)  # Python 3.11 has only the second.


@contextmanager
def open_folder(folder: bytes) -> Iterator[Callable[[bytes], os.stat_result]]:
    yield lambda name: read_status(join_path(folder, name))


def _read_once(path: str | bytes, first: os.stat_result, count: int, offset: int) -> bytes:
    with handles.opened(path, kernel32.GENERIC_READ) as descriptor:
        if not os.path.samestat(first, _with_inode(os.fstat(descriptor), path)):
            raise BlockingIOError(errno.EAGAIN, "another program has replaced it", path)
        return read_at(descriptor, count, offset)


@contextmanager
def open_for_reading(
    path: str | bytes,
) -> Iterator[tuple[os.stat_result, Callable[[int, int], bytes]]]:
    # While a file is open, however freely it is shared, nobody can replace it, rename its folder or
    # open it for sole use. So it is opened anew for each read, and is closed nearly all the time.
    status = read_status(path)

    def read(count: int, offset: int) -> bytes:
        attempt = partial(_read_once, path, status, count, offset)
        try:
            return handles.retry_briefly(attempt, handles.LOCKED_ERRORS)
        except OSError as error:
            if error.winerror in handles.LOCKED_ERRORS:
                raise handles.make_locked_error(path) from None
            raise

    yield status, read


def read_at(descriptor: int, count: int, offset: int) -> bytes:
    with _position_locks.setdefault(descriptor, threading.Lock()):
        position = os.lseek(descriptor, 0, os.SEEK_CUR)
        try:
            os.lseek(descriptor, offset, os.SEEK_SET)
            return os.read(descriptor, count)
        except PermissionError:  # The file is open already, so a range of it is locked.
            raise handles.make_locked_error() from None
        finally:
            os.lseek(descriptor, position, os.SEEK_SET)
