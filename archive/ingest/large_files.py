"""This module reads the watcher's large files in a thread, so that small ones need not wait."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from archive.ingest.batch import BatchIngester
from archive.ingest.scan import is_within
from archive.model.ingest_report import Outcome

LARGE_FILE_BYTES = 32 << 20


class LargeFileQueue:
    def __init__(self, ingester: BatchIngester, wake: threading.Event) -> None:
        self._ingester, self._wake = ingester, wake
        self._thread = ThreadPoolExecutor(1, "large")
        self._pending: dict[bytes, Future[list[Outcome]]] = {}
        self._added_again: set[bytes] = set()

    def count_waiting_below(self, folder: bytes) -> int:
        return sum(is_within(path, folder) for path in self._pending)

    def __contains__(self, path: bytes) -> bool:
        return path in self._pending

    def add(self, path: bytes) -> None:
        if path in self._pending:
            self._added_again.add(path)
        else:
            self._pending[path] = self._thread.submit(self._ingester.run, [path])
            self._pending[path].add_done_callback(lambda _: self._wake.set())

    def pop_finished(self) -> Iterator[tuple[bytes, Outcome, bool]]:
        """Yield the path and outcome of each finished file, and whether it was added again since.

        An error of the database in the thread is raised here.
        """
        for path in [path for path, future in self._pending.items() if future.done()]:
            added_again = path in self._added_again
            self._added_again.discard(path)
            (outcome,) = self._pending.pop(path).result()
            yield path, outcome, added_again

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
