"""This module writes output to a pager.

A pager may stop reading for hours, and meanwhile the listing holds its snapshot of the database.
"""

from __future__ import annotations

import os
import select
import stat
import time
from collections.abc import Callable
from typing import IO, Self


def is_pipe(stream: IO[str]) -> bool:
    """Return whether the stream is a pipe, whose reader may pause."""
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):
        return False


class PagerWriter:
    """This class writes to a pipe, and buffers the output if the reader pauses for too long.

    While the pipe is full, `should_stop_waiting` is called with the seconds waited so far. Once it
    returns true, the rest goes to a temporary file, so that the listing can finish. That file is
    sent when the block ends without an error.
    """

    def __init__(self, pipe: int, should_stop_waiting: Callable[[float], bool]) -> None:
        self._pipe, self._should_stop_waiting = pipe, should_stop_waiting
        self._spool: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def _wait_for_room(self) -> bool:
        """Wait until the pipe takes more, and return False if the wait was given up."""
        started = time.monotonic()
        while not select.select([], [self._pipe], [], 0.2)[1]:
            if self._should_stop_waiting(time.monotonic() - started):
                return False
        return True

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest and not self._spool:
            if self._wait_for_room():
                rest = rest[os.write(self._pipe, rest[: select.PIPE_BUF]) :]
            else:
                import tempfile

                self._spool = tempfile.TemporaryFile()
        if self._spool:
            self._spool.write(rest)

    def flush(self) -> None:
        pass

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._spool:
            import shutil

            with self._spool as spool, open(self._pipe, "wb", closefd=False) as pipe:
                if failure is None:
                    spool.seek(0)
                    shutil.copyfileobj(spool, pipe)
