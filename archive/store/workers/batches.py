"""This module divides work that only reads the archive among this process and some workers."""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

from archive.errors import ArchiveError
from archive.store.db.database import Database
from archive.store.workers.process import WorkerProcess, choose_worker_count

Item = TypeVar("Item")
Answer = TypeVar("Answer")

SMALL_FILE_BYTES = 2 << 20  # A larger file has several chunks, which threads read side by side.
BATCH_BYTES = 8 << 20
_MAX_BATCH_FILES = 256
_MIN_FILES_FOR_WORKERS = 1000  # With fewer, a worker would not repay its start.
_BATCHES_AHEAD_PER_PROCESS = 2
# A worker may be queued behind a writer that is itself waiting for this process's transaction.
_MAX_WAIT_SECONDS = 10


def group_small_files(
    items: Iterable[Item], size_of: Callable[[Item], int]
) -> Iterator[list[Item]]:
    """Yield files in batches. These start with a single file, so that a first result comes soon."""
    batch, batch_bytes, max_files = list[Item](), 0, 1
    for item in items:
        batch.append(item)
        batch_bytes += size_of(item)
        if len(batch) == max_files or batch_bytes >= BATCH_BYTES:
            yield batch
            batch, batch_bytes, max_files = [], 0, min(4 * max_files, _MAX_BATCH_FILES)
    if batch:
        yield batch


def count_useful_workers(database: Database, sizes: Iterable[int]) -> int:
    """Return how many workers to start for files of these sizes. A server starts none."""
    small_files = sum(size <= SMALL_FILE_BYTES for size in sizes)
    if database.read_only or small_files < _MIN_FILES_FOR_WORKERS:
        return 0
    return choose_worker_count(database) - 1


class _Workers:
    """Each worker has a thread here, which takes a request only once the worker is ready."""

    def __init__(self, count: int, address: str, task: str, *arguments: object) -> None:
        self._launch = partial(WorkerProcess, address, task, *arguments)
        self._threads = ThreadPoolExecutor(count, initializer=self._start)
        self._own, self._lock = threading.local(), threading.Lock()
        self._processes: list[WorkerProcess] = []
        self._is_closed = False

    def _start(self) -> None:
        self._own.process = None
        with suppress(EOFError, OSError):
            with self._lock:
                if self._is_closed:
                    return
                self._processes.append(process := self._launch())
            process.wait_until_ready()
            self._own.process = process

    def _ask(self, request: object) -> Any:
        with suppress(EOFError, ArchiveError):
            return self._own.process and self._own.process.ask(request)
        return None

    def submit(self, request: object) -> Future[Any]:
        """Return the future answer to a request. It is None if the worker has failed."""
        return self._threads.submit(self._ask, request)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for process in self._processes:
            process.kill()  # It has written nothing.
        self._threads.shutdown(cancel_futures=True)
        for process in self._processes:
            process.close()


@dataclass
class _Job:
    batch: Any
    future: Future[Any]
    answer: Any = None  # This stays None if a worker fails at the job, or takes too long.


def _finish_first(jobs: deque[_Job], run_here: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Return the first job's batch and answer. Meanwhile, do jobs that no worker has begun."""
    for job in jobs:
        if jobs[0].future.done():
            break
        if not job.future.done() and job.future.cancel():
            job.answer = run_here(job.batch)
    first = jobs.popleft()
    if not first.future.cancelled():
        with suppress(TimeoutError):
            first.answer = first.future.result(_MAX_WAIT_SECONDS)
    return first.batch, run_here(first.batch) if first.answer is None else first.answer


def run_batches(
    database: Database,
    batches: Iterable[Sequence[Item]],
    run_here: Callable[[Sequence[Item]], Answer],
    workers: int,
    task: str,
    *arguments: object,
) -> Generator[tuple[Sequence[Item], Answer], None, None]:
    """Yield each batch with its answer, in order. Only a few answers are ever held.

    The `task` of the workers, as `WorkerProcess` takes it, must answer as `run_here` does.
    """
    if not workers:
        yield from ((batch, run_here(batch)) for batch in batches)
        return
    jobs: deque[_Job] = deque()
    with closing(_Workers(workers, database.address, task, *arguments)) as pool:
        for batch in batches:
            jobs.append(_Job(batch, pool.submit(batch)))
            if len(jobs) > _BATCHES_AHEAD_PER_PROCESS * (workers + 1):
                yield _finish_first(jobs, run_here)
        while jobs:
            yield _finish_first(jobs, run_here)
