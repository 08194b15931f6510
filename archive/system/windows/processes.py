"""This module starts, recognises and ends processes on Windows."""

import errno
import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import IO

import psutil

assert sys.platform == "win32"

_BATCH_SUFFIXES = (".bat", ".cmd")
_PLAIN_WORD = re.compile(r"[\w.:\\/+-]+")


def read_start_time(pid: int) -> str | None:
    # `os.kill(pid, 0)`, the usual test, would send that process Ctrl-C here.
    try:
        return f"{psutil.Process(pid).create_time():.0f}"
    except psutil.NoSuchProcess:
        return None
    except (psutil.Error, OSError):
        return ""  # The process is another user's.


def name_pid_namespace() -> str:
    return "windows"  # Linux under WSL has the same host name, but pids of its own.


def count_cores() -> int:
    return os.cpu_count() or 1


def split_command(command: str) -> list[str]:
    words = shlex.shlex(command, posix=True)
    words.whitespace_split, words.commenters = True, ""
    words.escape = ""  # A backslash is part of a path.
    return list(words)


def quote_argument(word: str) -> str:
    return word if _PLAIN_WORD.fullmatch(word) else f'"{word}"'


def _spell_batch_command(arguments: Sequence[str]) -> str:
    """Return a command line that runs a batch file, and in which a file's name stays text.

    cmd.exe runs every batch file. Within quotation marks, which no name can hold, only a
    percent sign means anything to it.
    """
    words = " ".join(map(quote_argument, arguments))
    if "%" in words:
        raise OSError(errno.EINVAL, "a batch file would take the % in its path for a variable")
    shell = os.path.join(os.environ["SYSTEMROOT"], "System32", "cmd.exe")
    return f'"{shell}" /d /v:off /s /c "{words}"'


def start_program(
    arguments: Sequence[str], environment: Mapping[str, str], errors: IO[bytes]
) -> subprocess.Popen:
    # Windows itself would try only .exe as the suffix.
    words = [os.path.normpath(shutil.which(arguments[0]) or arguments[0]), *arguments[1:]]
    return subprocess.Popen(
        _spell_batch_command(words) if words[0].lower().endswith(_BATCH_SUFFIXES) else words,
        stdin=subprocess.DEVNULL,
        stderr=errors,
        env=environment,
        creationflags=subprocess.CREATE_NEW_PROCESS_GROUP,  # Ctrl-C then does not reach it.
    )


def end_with_children(pid: int, *, forcibly: bool) -> None:
    # Windows has no gentle way that every program heeds.
    with suppress(psutil.Error):
        parent = psutil.Process(pid)
        for process in (parent, *parent.children(recursive=True)):
            with suppress(psutil.Error):
                process.kill()
