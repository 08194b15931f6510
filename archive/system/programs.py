"""This module runs another program without a shell, and ends it together with its children."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

from archive.system import processes

if sys.platform == "win32":
    from archive.system.windows import processes as native
else:
    from archive.system.posix import processes as native

_GRACE_SECONDS = 2  # A program gets this long to end by itself, and as long again once it is told.
_POLL_SECONDS = 0.1
_KEPT_ERROR_BYTES = 4000


class ProgramResult(NamedTuple):
    status: int | None  # It is None if the program had to be ended, and -N after the signal N.
    error_output: str  # This is the end of what it wrote to standard error.


def split_command(command: str) -> list[str]:
    """Return the words of a command line, or raise ValueError. On Windows, backslashes stay."""
    return native.split_command(command)


def quote_argument(word: str) -> str:
    """Return a word as it must be typed in this system's shell."""
    return native.quote_argument(word)


def _has_ended(process: subprocess.Popen, within_seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        process.wait(within_seconds)
    return process.returncode is not None


def end_program(token: str) -> None:
    """End a program that an earlier process started, and its children, if it still runs."""
    if pid := processes.find_running_pid(token):
        _end_with_children(pid, lambda: not processes.is_process_alive(token))


def _end_with_children(pid: int, has_ended: Callable[[], bool]) -> None:
    for forcibly in (False, True):
        native.end_with_children(pid, forcibly=forcibly)
        deadline = time.monotonic() + _GRACE_SECONDS
        while not has_ended() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)


def run_program(
    arguments: Sequence[str],
    variables: Mapping[str, str],
    seconds: float,
    stop: threading.Event,
    note_slow: Callable[[str], None],
) -> ProgramResult:
    """Run a program for at most so many seconds, or until `stop` is set.

    It shares this process's standard output. OSError is raised if it cannot be started. If it
    does not end at once, `note_slow` is given a token for `end_program`.
    """
    with tempfile.TemporaryFile() as errors:
        process = native.start_program(arguments, {**os.environ, **variables}, errors)
        deadline = time.monotonic() + seconds
        if not _has_ended(process, _POLL_SECONDS):
            note_slow(processes.new_process_token(process.pid))
        while not _has_ended(process, _POLL_SECONDS) and time.monotonic() < deadline:
            if stop.is_set():
                deadline = min(deadline, time.monotonic() + _GRACE_SECONDS)
        if (status := process.returncode) is None:
            _end_with_children(process.pid, lambda: process.poll() is not None)
        errors.seek(max(0, os.fstat(errors.fileno()).st_size - _KEPT_ERROR_BYTES))
        return ProgramResult(status, errors.read(_KEPT_ERROR_BYTES).decode(errors="replace"))
