"""This module starts a worker process, and is what that process runs.

A worker is a fresh interpreter. A fork would inherit SQLite's locks, and multiprocessing's spawn
would run the caller's script again. Requests and answers are pickled, and cross two pipes.
"""

from __future__ import annotations

import gc
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from archive.errors import ArchiveError
from archive.system import processes

if TYPE_CHECKING:
    from archive.store.db.database import Database

_START = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"


def choose_worker_count(database: Database) -> int:
    """Return how many processes should share a job, counting this one."""
    return min(processes.count_cores(), 8 if database.postgres else 4)


class WorkerProcess:
    """This process makes a `task`, such as "module:Class", and gives each request to its `run`."""

    def __init__(self, address: str, task: str, *arguments: object) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _START, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
        )
        self._settings = address, task, arguments

    def ask(self, request: object) -> Any:
        """Send a request to the worker, and return its answer. Raise EOFError if it has died."""
        assert self._process.stdin and self._process.stdout
        try:
            pickle.dump(request, self._process.stdin)
            self._process.stdin.flush()
            answer = pickle.load(self._process.stdout)
        except (OSError, ValueError, pickle.UnpicklingError):
            raise EOFError from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def wait_until_ready(self) -> None:
        self.ask(self._settings)

    def kill(self) -> None:
        self._process.kill()

    def close(self) -> str:
        """End the worker, and say how it ended."""
        for pipe in (self._process.stdin, self._process.stdout):
            with suppress(OSError):
                pipe and pipe.close()
        code = self._process.wait()
        return f"signal {-code}" if code < 0 else f"exit status {code}"


def serve() -> None:
    """Run this process as a worker.

    It ends the moment that its parent's pipe closes, whatever it is doing.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    gc.disable()  # Imports make many objects and no garbage.
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    # On Windows, loading a library hangs while another thread waits to read standard input.
    questions = os.fdopen(os.dup(0), "rb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    requests: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                requests.put(pickle.load(questions))
        finally:
            os._exit(0)

    def answer(value: object) -> None:
        with suppress(OSError):  # The parent has gone.
            pickle.dump(value, answers)
            answers.flush()

    threading.Thread(target=listen, daemon=True).start()
    from archive.store.db.database import Database

    address, task, arguments = requests.get()
    runner = resolve_name(task)(Database(address), *arguments)
    gc.freeze()
    gc.set_threshold(50_000)  # Rows are many, short-lived and free of cycles.
    gc.enable()
    answer(None)
    while True:
        try:
            answer(runner.run(requests.get()))
        except ArchiveError as error:
            answer(error)
