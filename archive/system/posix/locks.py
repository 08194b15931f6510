"""This module locks files and looks for their writers on Linux and macOS."""

import fcntl
import os
import signal
import sys

from archive.system.posix.paths import to_native

assert sys.platform != "win32"

SEES_REMOTE_WRITERS = False  # A network file system may refuse a lease for reasons of its own.


def open_lock_file(path: str, *, create: bool) -> int:
    return os.open(path, os.O_RDONLY | (os.O_CREAT if create else 0), 0o666)


def lock(descriptor: int, *, exclusive: bool, wait: bool) -> None:
    kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
    fcntl.flock(descriptor, kind if wait else kind | fcntl.LOCK_NB)


def unlock(descriptor: int) -> None:
    pass  # Closing the descriptor releases the lock.


def has_writer(path: bytes) -> bool:
    # Linux refuses a read lease on a file that is open for writing. macOS has no such lease.
    if sys.platform != "linux":
        return False
    try:
        descriptor = os.open(to_native(path), os.O_RDONLY | os.O_NONBLOCK)
    except OSError:
        return False
    try:
        # A writer that arrives during the lease sends this process a signal. The default, SIGIO,
        # would kill it, whereas SIGURG is ignored.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, signal.SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    finally:
        os.close(descriptor)
    return False
