"""This module takes file locks, and asks the system whether a file is still being written."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from functools import partial

from archive.system import volumes
from archive.system.background import start_in_background, wait_for

if sys.platform == "win32":
    from archive.system.windows import locks as native
else:
    from archive.system.posix import locks as native


class LockFile:
    """A lock file is open until it is closed or the process dies, and so long holds its lock.

    The lock keeps out other holders, in this process too. It keeps nobody from the file's bytes.
    """

    def __init__(self, path: str, *, create: bool) -> None:
        self._descriptor = native.open_lock_file(path, create=create)
        self._waiting: Future[None] | None = None

    def lock(
        self, *, exclusive: bool, warn: Callable[[], object], warn_after_seconds: float
    ) -> None:
        """Wait for the lock, and call `warn` once if that takes long.

        On a file system without locks, this returns at once and locks nothing.
        """
        lock = partial(native.lock, self._descriptor, exclusive=exclusive)
        try:
            lock(wait=False)
        except BlockingIOError:
            # The system's own wait is fair. With repeated tries, one writer could starve others.
            self._waiting = start_in_background(partial(lock, wait=True))
            deadline = time.monotonic() + warn_after_seconds
            if not wait_for(self._waiting, lambda: time.monotonic() > deadline):
                warn()
                wait_for(self._waiting)
        except OSError:
            pass

    def _release(self) -> None:
        with suppress(OSError):
            native.unlock(self._descriptor)
        os.close(self._descriptor)

    def close(self) -> None:
        if self._waiting:  # After Ctrl-C it may still wait, and then lets go as soon as it can.
            self._waiting.add_done_callback(lambda _: self._release())
        else:
            self._release()


def has_writer(path: bytes) -> bool:
    """Return whether some program has this file open for writing, or False if that is unknown."""
    return native.has_writer(path)


def can_see_writers(folder: str) -> bool:
    """Return whether `has_writer` can be believed for the files in a folder."""
    return native.SEES_REMOTE_WRITERS or not volumes.is_on_network(folder)
