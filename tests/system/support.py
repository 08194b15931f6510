"""These helpers start the other processes that the tests of the system need."""

import os
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.support import COMMAND

IS_WINDOWS = sys.platform == "win32"
windows_only = pytest.mark.skipif(not IS_WINDOWS, reason="`make test-windows` runs this")
posix_only = pytest.mark.skipif(IS_WINDOWS, reason="Windows has no such thing")


@contextmanager
def started(command, **options):
    """Run a process during the block, and kill it afterwards."""
    with subprocess.Popen([*map(str, command)], **options) as process:
        try:
            yield process
        finally:
            process.kill()


@contextmanager
def paused_after(code, *arguments):
    """Run code in another process, which then waits for the end of the block."""
    command = [sys.executable, "-c", f"import sys\n{code}\nprint(flush=True); input()", *arguments]
    with started(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        assert process.stdout.readline(), "the other process failed"
        yield process


def command_started(*arguments, db):
    """Run the command during the block. What it says can be read from `stderr`."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return started([*COMMAND, *arguments, "--db", db], encoding="utf-8", **pipes)


@contextmanager
def held_exclusively(path):
    """Open a file and share it with nobody, as many capture programs on Windows do."""
    import _winapi

    access = _winapi.GENERIC_READ | _winapi.GENERIC_WRITE
    handle = _winapi.CreateFile(os.fspath(path), access, 0, 0, _winapi.OPEN_EXISTING, 0, 0)
    try:
        yield
    finally:
        _winapi.CloseHandle(handle)
