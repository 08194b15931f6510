"""This module handles the standard streams and the signals of Windows."""

import errno
import io
import signal
import sys
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from archive.system.background import start_in_background, wait_for

assert sys.platform == "win32"

END_SIGNAL = signal.SIGBREAK  # Ctrl-Break sends this. Nothing can send SIGTERM here.
_last_writes: dict[int, Future[None]] = {}  # The keys are pipes.


class Output(io.FileIO):
    """This raises BrokenPipeError once a pipe's reader has gone, where Windows gives EINVAL."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            if error.errno == errno.EINVAL:
                raise BrokenPipeError(errno.EPIPE, "Broken pipe") from None
            raise


def _reopen(stream: Any, *, line_buffering: bool) -> Any:
    # Python writes Unicode to a console already, but an old code page to a file or a pipe.
    if stream is None or not isinstance(getattr(stream.buffer, "raw", stream.buffer), io.FileIO):
        return stream
    binary = io.BufferedWriter(Output(stream.fileno(), "w", closefd=False))
    return io.TextIOWrapper(binary, "utf-8", "backslashreplace", line_buffering=line_buffering)


def prepare_streams() -> None:
    sys.stdout = _reopen(sys.stdout, line_buffering=False)
    sys.stderr = _reopen(sys.stderr, line_buffering=True)


def write_unless_full(pipe: int, write: Callable[[], object]) -> bool:
    # Windows does not tell a writer how full a pipe is. The only sign is a write that hangs.
    if pipe in _last_writes and not _last_writes[pipe].done():
        return False
    _last_writes[pipe] = start_in_background(write)
    wait_for(_last_writes[pipe], should_give_up=lambda: True)
    return True
