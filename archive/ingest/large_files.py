"""The watcher's large files, which are read beside the small ones and not before them."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from archive.ingest.batch import Intake
from archive.ingest.scan import is_within
from archive.model.ingest_report import Outcome

LARGE = 32 << 20


class Heavy:
    def __init__(self, intake: Intake, wake: threading.Event) -> None:
        self._intake, self._wake = intake, wake
        self._thread = ThreadPoolExecutor(1, "large")
        self._pending: dict[bytes, Future[list[Outcome]]] = {}
        self._again: set[bytes] = set()

    def waiting_below(self, folder: bytes) -> int:
        return sum(is_within(path, folder) for path in self._pending)

    def __contains__(self, path: bytes) -> bool:
        return path in self._pending

    def add(self, path: bytes) -> None:
        if path in self._pending:
            self._again.add(path)
        else:
            self._pending[path] = self._thread.submit(self._intake.run, [path])
            self._pending[path].add_done_callback(lambda _: self._wake.set())

    def finished(self) -> Iterator[tuple[bytes, Outcome, bool]]:
        """Each with whether it was announced again meanwhile. Raises what the database raised."""
        for path in [path for path, work in self._pending.items() if work.done()]:
            again = path in self._again
            self._again.discard(path)
            (outcome,) = self._pending.pop(path).result()
            yield path, outcome, again

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
