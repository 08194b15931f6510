"""This module spreads batches of files to ingest over this process and some worker processes."""

from __future__ import annotations

import logging
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import TYPE_CHECKING

from archive.ingest.options import IngestOptions
from archive.model.ingest_report import Outcome
from archive.store.workers.process import WorkerProcess

if TYPE_CHECKING:
    from archive.ingest.batch import BatchIngester
    from archive.store.db.database import Database

log = logging.getLogger("archive")

Batch = list[bytes]
_INGESTER = "archive.ingest.batch:BatchIngester"
_MIN_FILES_TO_HALVE = 100  # A smaller batch would not repay a second commit.


class WorkerPool:
    def __init__(self, database: Database, workers: int, options: IngestOptions) -> None:
        self._database, self._workers, self._options = database, workers, options
        self._processes: list[WorkerProcess] = []
        self._failure: BaseException | None = None
        self._finished = False
        self._lock = threading.Lock()
        self._ingester: BatchIngester | None = None

    def run(
        self,
        batches: Iterable[Batch],
        notify: Callable[[Outcome], None],
        prepare: Callable[[], None],
    ) -> None:
        """Ingest the batches, and call `notify` with each file's outcome.

        `batches` and `notify` are each used by one thread at a time. This process calls `prepare`
        while the workers are starting.
        """
        self._batches, self._notify = iter(batches), notify
        self._waiting = deque(islice(self._batches, self._workers))
        self._busy: set[WorkerProcess] = set()
        self._sharers = len(self._waiting)
        threads = [
            threading.Thread(target=self._feed, daemon=True) for _ in range(1, self._sharers)
        ]
        for thread in threads:
            thread.start()
        try:
            prepare()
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

    def _pop_batch(self) -> Batch | None:
        """Return the next batch. The last ones are halved, so that all processes end together."""
        self._waiting.extend(islice(self._batches, self._sharers - len(self._waiting)))
        if not self._waiting:
            return None
        is_near_end, batch = len(self._waiting) < self._sharers, self._waiting.popleft()
        if is_near_end and len(batch) >= _MIN_FILES_TO_HALVE:
            self._waiting.appendleft(batch[len(batch) // 2 :])
            return batch[: len(batch) // 2]
        return batch

    def _take_batches(self, worker: WorkerProcess | None = None) -> Iterator[Batch]:
        while self._failure is None:
            with self._lock:
                batch = self._pop_batch()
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
