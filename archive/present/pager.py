"""Output to a pager, which may stop reading for hours while the listing holds its snapshot."""

from __future__ import annotations

import os
import select
import stat
import time
from collections.abc import Callable
from typing import IO, Self


def can_pause(stream: IO[str]) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(stream.fileno()).st_mode)
    except (OSError, ValueError):
        return False


class Spooling:
    """Writes to a pipe. `pressed` is asked, with the seconds that it has waited, whether to stop.

    Then the rest goes to a temporary file, so that the listing can end, and is sent afterwards.
    """

    def __init__(self, pipe: int, pressed: Callable[[float], bool]) -> None:
        self._pipe, self._pressed = pipe, pressed
        self._spool: IO[bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def _has_room(self) -> bool:
        started = time.monotonic()
        while not select.select([], [self._pipe], [], 0.2)[1]:
            if self._pressed(time.monotonic() - started):
                return False
        return True

    def write(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest and not self._spool:
            if self._has_room():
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
