"""This module syncs, renames and deletes files on Windows."""

import msvcrt
import os
import sys
from functools import partial

from archive.system.paths import decode_path
from archive.system.windows import handles, kernel32
from archive.system.windows.paths import to_native

assert sys.platform == "win32"

# A file that another program has open cannot be replaced, and the error is "access denied".
_IN_USE_ERRORS = (*handles.LOCKED_ERRORS, kernel32.ERROR_ACCESS_DENIED)


def sync_file(descriptor: int) -> None:
    # `os.fsync` makes the same call, but reports a full disk as a bad descriptor.
    kernel32.FlushFileBuffers(msvcrt.get_osfhandle(descriptor))


def sync_folder(folder: str | bytes) -> None:
    try:
        with handles.opened(folder, kernel32.GENERIC_WRITE) as descriptor:
            sync_file(descriptor)
    except OSError as error:
        if error.winerror in (kernel32.ERROR_CRC, kernel32.ERROR_IO_DEVICE):
            raise  # Other errors mean only that this file system cannot sync a folder.


def start_writeback(descriptor: int, offset: int, count: int) -> None:
    pass  # Windows has no such advice, and writes its cache out within seconds.


def replace(source: str | bytes, target: str | bytes) -> None:
    names = (to_native(decode_path(path)) for path in (source, target))
    # Unlike `os.replace`, this returns only once the new name is on the disk.
    flags = kernel32.MOVEFILE_REPLACE_EXISTING | kernel32.MOVEFILE_WRITE_THROUGH
    handles.retry_briefly(partial(kernel32.MoveFileEx, *names, flags), _IN_USE_ERRORS)


def remove(path: str | bytes) -> None:
    handles.retry_briefly(partial(os.unlink, to_native(path)), handles.LOCKED_ERRORS)
