"""This module takes file locks, and asks the system about a file's writers and a disk's space."""

import fcntl
import os
import signal
import threading
from collections.abc import Callable

_UNLIMITED_BYTES = 2**62


def lock_file(
    descriptor: int, *, exclusive: bool, warn: Callable[[], object], warn_after_seconds: float
) -> None:
    """Wait for a lock on an open file. Closing the descriptor releases the lock.

    If the wait is long, another thread calls `warn` once. On a file system without flock, this
    returns at once and locks nothing.
    """
    kind = fcntl.LOCK_EX if exclusive else fcntl.LOCK_SH
    try:
        fcntl.flock(descriptor, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        timer = threading.Timer(warn_after_seconds, warn)
        timer.start()
        try:
            fcntl.flock(descriptor, kind)
        finally:
            timer.cancel()
    except OSError:
        pass


def has_writer(path: bytes) -> bool:
    """Return whether some program has this file open for writing, or False if that is unknown.

    Linux refuses a read lease on such a file. Other systems have no leases.
    """
    if not hasattr(fcntl, "F_SETLEASE"):
        return False
    try:
        descriptor = os.open(path, os.O_RDONLY | os.O_NONBLOCK)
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


def free_disk_bytes(folder: str) -> int:
    """Return the space that this user has left in a folder, or a huge number if it is unknown."""
    try:
        status = os.statvfs(folder)
    except OSError:
        return _UNLIMITED_BYTES
    free_blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
    return free_blocks * status.f_frsize if status.f_blocks else _UNLIMITED_BYTES
