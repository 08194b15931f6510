"""This module starts, recognises and ends processes on Linux and macOS."""

import os
import shlex
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO

assert sys.platform != "win32"

# These index the fields of /proc/PID/stat that follow the program's name.
_STATE_FIELD, _START_TIME_FIELD = 0, 19


def read_start_time(pid: int) -> str | None:
    # psutil's time would not do here: on Linux it changes whenever the clock is set.
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return None
    except OSError:
        pass  # The process is another user's.
    try:
        with open(f"/proc/{pid}/stat") as status:
            fields = status.read().rpartition(")")[2].split()
    except ProcessLookupError:
        return None
    except OSError:
        return ""  # The system has no /proc.
    return None if fields[_STATE_FIELD] == "Z" else fields[_START_TIME_FIELD]


def name_pid_namespace() -> str:
    try:
        return str(os.stat("/proc/self/ns/pid").st_ino)
    except OSError:
        return ""


def count_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def split_command(command: str) -> list[str]:
    return shlex.split(command)


def quote_argument(word: str) -> str:
    return shlex.quote(word)


def start_program(
    arguments: Sequence[str], environment: Mapping[str, str], errors: IO[bytes]
) -> subprocess.Popen:
    return subprocess.Popen(
        arguments, stdin=subprocess.DEVNULL, stderr=errors, env=environment, start_new_session=True
    )


def end_with_children(pid: int, *, forcibly: bool) -> None:
    with suppress(OSError):
        os.killpg(pid, signal.SIGKILL if forcibly else signal.SIGTERM)
