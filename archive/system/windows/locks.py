"""This module locks files and looks for their writers on Windows."""

import ctypes
import msvcrt
import sys

from archive.system.windows import handles, kernel32

assert sys.platform == "win32"

SEES_REMOTE_WRITERS = True  # A file server checks sharing as a local disk does.
# Nobody else can read or write a locked range, so the lock is on one byte far beyond the end.
_LOCKED_OFFSET_HIGH = 1  # This is the upper half of the offset, so the byte lies at 4 GiB.


def _locked_place() -> object:
    return ctypes.byref(kernel32.OVERLAPPED(OffsetHigh=_LOCKED_OFFSET_HIGH))


def open_lock_file(path: str, *, create: bool) -> int:
    return handles.retry_briefly(
        lambda: handles.open_descriptor(path, kernel32.GENERIC_READ, create=create),
        handles.LOCKED_ERRORS,
    )


def lock(descriptor: int, *, exclusive: bool, wait: bool) -> None:
    flags = kernel32.LOCKFILE_EXCLUSIVE_LOCK if exclusive else 0
    flags |= 0 if wait else kernel32.LOCKFILE_FAIL_IMMEDIATELY
    try:
        kernel32.LockFileEx(msvcrt.get_osfhandle(descriptor), flags, 0, 1, 0, _locked_place())
    except OSError as error:
        if error.winerror in handles.LOCKED_ERRORS:
            raise handles.make_locked_error() from None
        raise


def unlock(descriptor: int) -> None:
    # Closing the descriptor would release the lock too, but Windows may take its time.
    kernel32.UnlockFileEx(msvcrt.get_osfhandle(descriptor), 0, 1, 0, _locked_place())


def has_writer(path: bytes) -> bool:
    # Windows refuses to open a file without sharing its writing, if someone can write to it.
    share = handles.SHARE_ALL & ~kernel32.FILE_SHARE_WRITE
    try:
        with handles.opened(path, kernel32.GENERIC_READ, share=share):
            return False
    except OSError as error:
        return error.winerror in handles.LOCKED_ERRORS
