"""This module has other processes apply the header rules while many files are being labelled."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from itertools import islice

from archive.errors import ArchiveError
from archive.ingest import label_index
from archive.ingest.label_index import ReadyObservations
from archive.model.labels import Labels
from archive.model.observations import Observation
from archive.store.catalogue.labels import compute_label_key
from archive.store.content import documents
from archive.store.db.database import Database
from archive.store.workers.process import WorkerProcess, choose_worker_count

Request = Sequence[tuple[int, Labels, str]]  # Each is a content's id, its labels and a path.

_MIN_FILES = 2000  # With fewer, a worker would not repay its start.
_DOCUMENTS_AT_ONCE = 100
_MAX_OBSERVATIONS = 16  # A file with more is left to the caller, so that memory stays bounded.


class ObservationReader:
    """This runs in a worker, and only reads the archive."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def run(self, request: Request) -> ReadyObservations:
        found = {}
        with self._database.read() as session:
            for start in range(0, len(request), _DOCUMENTS_AT_ONCE):
                some = request[start : start + _DOCUMENTS_AT_ONCE]
                loaded = documents.load_documents(session, sorted({one for one, _, _ in some}))
                for content_id, labels, path in (one for one in some if one[0] in loaded):
                    each = label_index.read_labelled_observations(loaded[content_id], labels, path)
                    first = list(islice(each, _MAX_OBSERVATIONS + 1))
                    plain = [one for one in first if isinstance(one, Observation)]
                    if len(plain) == len(first) <= _MAX_OBSERVATIONS:
                        found[content_id, compute_label_key(labels)] = plain
        return found


@contextmanager
def read_ahead(
    database: Database, requests: Sequence[Request]
) -> Iterator[Iterator[ReadyObservations]]:
    """Give, for each request in turn, the observations that a worker has found.

    The workers begin with the last request, and the caller does whatever they have not begun or
    have failed at.
    """
    count = choose_worker_count(database) - 1
    if not count or sum(map(len, requests)) < _MIN_FILES:
        yield ({} for _ in requests)
        return
    own, processes = threading.local(), list[WorkerProcess]()

    def ask(request: Request) -> ReadyObservations:
        with suppress(EOFError, OSError, ArchiveError):
            if not hasattr(own, "process"):
                own.process = WorkerProcess(database.address, f"{__name__}:ObservationReader")
                processes.append(own.process)
                own.process.wait_until_ready()
            return own.process.ask(request)
        return {}

    def take(futures: list[Future[ReadyObservations]]) -> Iterator[ReadyObservations]:
        while futures:
            future = futures.pop()
            yield {} if future.cancel() else future.result()

    pool = ThreadPoolExecutor(count)
    try:
        yield take([pool.submit(ask, request) for request in reversed(requests)])
    finally:
        pool.shutdown(cancel_futures=True)
        for process in processes:
            process.close()
