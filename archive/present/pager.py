"""This module writes output to a pager.

A pager may stop reading for hours, and meanwhile the listing holds its snapshot of the database.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import IO, Self

from archive.system import console
from archive.system.background import start_in_background, wait_for

_PIECE_BYTES = 1 << 20


def is_pipe(stream: IO[str]) -> bool:
    """Return whether the stream is a pipe, whose reader may pause."""
    try:
        return console.is_pipe(stream.fileno())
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

    def _send(self, data: bytes) -> Future[None]:
        self._sending = start_in_background(partial(console.write_to_pipe, self._pipe, data))
        return self._sending

    def write(self, data: bytes) -> None:
        if self._spool:
            self._spool.write(data)
            return
        started = time.monotonic()
        if not wait_for(
            self._send(data), lambda: self._should_stop_waiting(time.monotonic() - started)
        ):
            import tempfile

            self._spool = tempfile.TemporaryFile()

    def flush(self) -> None:
        pass

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._spool:
            with self._spool as spool:
                if failure is None:
                    wait_for(self._sending)
                    spool.seek(0)
                    while piece := spool.read(_PIECE_BYTES):
                        wait_for(self._send(piece))
