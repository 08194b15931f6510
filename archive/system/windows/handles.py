"""This module opens files on Windows so that other programs can go on using them."""

import errno
import msvcrt
import os
import sys
import time
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from typing import TypeVar

from archive.system.paths import decode_path
from archive.system.windows import kernel32
from archive.system.windows.paths import to_native

assert sys.platform == "win32"

Result = TypeVar("Result")

# Python's own `open` does not share deletion, so nobody could rename or delete the file.
SHARE_ALL = kernel32.FILE_SHARE_READ | kernel32.FILE_SHARE_WRITE | kernel32.FILE_SHARE_DELETE
LOCKED_ERRORS = (kernel32.ERROR_SHARING_VIOLATION, kernel32.ERROR_LOCK_VIOLATION)
# A virus scanner or the search index holds a new file for a moment.
_PATIENCE_SECONDS, _RETRY_SECONDS = 2.0, 0.05


def make_locked_error(path: str | bytes | None = None) -> BlockingIOError:
    return BlockingIOError(errno.EAGAIN, "another program has locked it", path)


def open_descriptor(
    path: str | bytes, access: int, *, share: int = SHARE_ALL, create: bool = False
) -> int:
    """Open a file or a folder, and return a descriptor in binary mode."""
    name = to_native(decode_path(path))
    if "\0" in name:  # Windows would take the name to end there.
        raise ValueError("embedded null character")
    disposition = kernel32.OPEN_ALWAYS if create else kernel32.OPEN_EXISTING
    flags = kernel32.FILE_FLAG_BACKUP_SEMANTICS
    try:
        handle = kernel32.CreateFile(name, access, share, None, disposition, flags, None)
    except OSError as error:
        error.filename = path
        raise
    return msvcrt.open_osfhandle(handle, os.O_RDONLY | os.O_NOINHERIT)


@contextmanager
def opened(path: str | bytes, access: int, *, share: int = SHARE_ALL) -> Iterator[int]:
    """Yield a descriptor from `open_descriptor`, and close it after the block."""
    descriptor = open_descriptor(path, access, share=share)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def retry_briefly(attempt: Callable[[], Result], codes: Container[int]) -> Result:
    """Call `attempt`, and repeat it for a moment while it fails with one of these error codes."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return attempt()
        except OSError as error:
            if error.winerror not in codes or time.monotonic() > deadline:
                raise
        time.sleep(_RETRY_SECONDS)
