"""This module handles the standard streams and the signals of Linux and macOS."""

import fcntl
import io
import signal
import sys
import termios
from collections.abc import Callable

assert sys.platform != "win32"

END_SIGNAL = signal.SIGTERM
_MAX_UNREAD_BYTES = 32 << 10  # This is half of a pipe's capacity.

Output = io.FileIO


def prepare_streams() -> None:
    pass


def write_unless_full(pipe: int, write: Callable[[], object]) -> bool:
    try:
        unread = int.from_bytes(fcntl.ioctl(pipe, termios.FIONREAD, bytes(4)), sys.byteorder)
    except OSError:
        unread = 0
    if unread > _MAX_UNREAD_BYTES:
        return False
    write()
    return True
