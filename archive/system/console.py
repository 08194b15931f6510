"""This module handles a command's standard streams, and the signals that end it."""

import io
import os
import stat
import sys
from collections.abc import Callable

if sys.platform == "win32":
    from archive.system.windows import console as native
else:
    from archive.system.posix import console as native

END_SIGNAL = native.END_SIGNAL  # Besides Ctrl-C, this signal asks a command to end.
_STDERR = 2


def prepare_streams() -> None:
    """Make standard output and error take any character, and be UTF-8 in a file on Windows."""
    native.prepare_streams()


def is_pipe(descriptor: int) -> bool:
    try:
        return stat.S_ISFIFO(os.fstat(descriptor).st_mode)
    except OSError:
        return False


def write_to_pipe(pipe: int, data: bytes) -> None:
    """Write all the bytes to a pipe, or raise BrokenPipeError if its reader has gone."""
    rest: bytes | memoryview = memoryview(data)
    output: io.FileIO = native.Output(pipe, "w", closefd=False)
    with output:
        while rest:
            rest = rest[output.write(rest) :]


def log_unless_stuck(write: Callable[[], object]) -> bool:
    """Call a function that writes to standard error, unless that is a pipe which nobody reads.

    Return whether it was called.
    """
    if is_pipe(_STDERR):
        return native.write_unless_full(_STDERR, write)
    write()
    return True
