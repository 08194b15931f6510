"""This module spreads batches of files over this process and some worker processes.

The workers are fresh interpreters. A fork would inherit SQLite's locks, and multiprocessing's spawn
would run the caller's script again. Only paths and outcomes cross the pipes.
"""

from __future__ import annotations

import gc
import logging
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

from archive.errors import ArchiveError
from archive.ingest.options import IngestOptions
from archive.model.ingest_report import Outcome

if TYPE_CHECKING:
    from archive.ingest.batch import BatchIngester
    from archive.store.db.database import Database

log = logging.getLogger("archive")

Batch = list[bytes]
_INGESTER = "archive.ingest.batch:BatchIngester"
_START = "import sys; sys.path[:] = sys.argv[1:]; from archive.ingest.workers import serve; serve()"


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


class WorkerPool:
    def __init__(self, database: Database, workers: int, options: IngestOptions) -> None:
        self._database, self._workers, self._options = database, workers, options
        self._processes: list[WorkerProcess] = []
        self._failure: BaseException | None = None
        self._finished = False
        self._lock = threading.Lock()
        self._ingester: BatchIngester | None = None

    def run(self, batches: Iterable[Batch], notify: Callable[[Outcome], None]) -> None:
        """Ingest the batches, and call `notify` with each file's outcome.

        `batches` and `notify` are each used by one thread at a time.
        """
        self._batches, self._notify = iter(batches), notify
        self._first_batches = [
            batch for _, batch in zip(range(self._workers), self._batches, strict=False)
        ]
        self._busy: set[WorkerProcess] = set()
        threads = [
            threading.Thread(target=self._feed, daemon=True) for _ in self._first_batches[1:]
        ]
        for thread in threads:
            thread.start()
        try:
            for batch in self._take_batches():
                self._report(self._get_local_ingester().run(batch))
        except BaseException as error:
            self._failure = error
        finally:
            with self._lock:
                self._finished = True
                for process in self._processes:
                    if self._failure or process not in self._busy:
                        # The worker has nothing open, or a transaction that rolls back.
                        process.kill()
            for thread in threads:
                thread.join()
        if self._failure:
            raise self._failure

    def _get_local_ingester(self) -> BatchIngester:
        from archive.ingest.batch import BatchIngester

        self._ingester = self._ingester or BatchIngester(self._database, self._options)
        return self._ingester

    def _take_batches(self, worker: WorkerProcess | None = None) -> Iterator[Batch]:
        while self._failure is None:
            with self._lock:
                batch = (
                    self._first_batches.pop(0) if self._first_batches else next(self._batches, None)
                )
                if batch and worker:
                    self._busy.add(worker)
            if batch is None:
                return
            yield batch

    def _report(self, outcomes: list[Outcome]) -> None:
        with self._lock:
            for outcome in outcomes:
                self._notify(outcome)

    def _start(self, *, needed: bool = False) -> WorkerProcess:
        with self._lock:
            if self._failure or (self._finished and not needed):
                raise EOFError
            process = WorkerProcess(self._database.address, _INGESTER, self._options)
            self._processes.append(process)
            if needed:
                self._busy.add(process)
        try:
            process.wait_until_ready()
        except BaseException:
            process.close()
            raise
        return process

    def _feed(self) -> None:
        """Keep one worker supplied with batches, and replace it whenever it dies."""
        try:
            while (lost := self._feed_until_death(self._start())) and self._failure is None:
                self._retry(lost)
        except EOFError:
            pass  # The worker never started, so this process does the work.
        except BaseException as error:
            self._failure = self._failure or error

    def _feed_until_death(self, process: WorkerProcess) -> Batch:
        """Give batches to a worker. Return the one that it died on, or [] if none is left."""
        batch: Batch = []
        try:
            for batch in self._take_batches(process):
                self._report(process.ask(batch))
            return []
        except EOFError:
            if self._failure is None:
                log.warning("a worker died (%s); another takes over its files", process.close())
            return batch
        finally:
            process.close()

    def _retry(self, batch: Batch) -> None:
        """Ingest files one at a time, to find any that kills its worker. The others go on."""
        process = None
        try:
            for path in batch:
                try:
                    process = process or self._start(needed=True)
                    self._report(process.ask([path]))
                except EOFError:
                    if self._failure:
                        return
                    ending = process.close() if process else "it did not start"
                    reason = f"the worker that read it died ({ending}). Is memory short?"
                    self._report([self._get_local_ingester().record_failure(path, reason)])
                    process = None
        finally:
            if process:
                process.close()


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
