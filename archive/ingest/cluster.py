"""This module spreads batches over a Dask cluster. Its workers run `BatchIngester`."""

from __future__ import annotations

import logging
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from archive.errors import UsageError
from archive.ingest.options import IngestOptions
from archive.model.ingest_report import Outcome
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import open_chunk_store
from archive.store.db.database import Database
from archive.system import disk
from archive.system.paths import path_as_text

if TYPE_CHECKING:
    from archive.ingest.batch import BatchIngester

log = logging.getLogger("archive")

_CONNECT_SECONDS = 20  # The scheduler has this long to answer, and so has its first worker.
_NO_WORKERS_SECONDS = 300  # The ingest waits this long for a worker, once all have gone.
_SAME_PATH_REMEDY = "Workers must see the files at the same path as this machine does"


@lru_cache(maxsize=4)
def _get_database(address: str) -> Database:
    return Database(address)


@lru_cache(maxsize=256)
def _get_ingester(address: str, options: IngestOptions, thread: int) -> BatchIngester:
    """Return the ingester of one thread of a worker. `thread` serves only as a key of the cache."""
    from archive.ingest.batch import BatchIngester

    return BatchIngester(_get_database(address), options)


def _find_unseen_path(paths: Sequence[bytes]) -> bytes | None:
    return next((path for path in paths if not disk.exists(path)), None)


def _explain_arrays_problem(address: str) -> str | None:
    try:
        open_chunk_store(_get_database(address)).check()
    except LocationError as error:
        return str(error)
    return None


def _require_arrays(client: Any, database: Database) -> None:
    """Raise UsageError unless every worker can reach the arrays.

    Workers write packs themselves, so each needs the folder, or its own AWS variables.
    """
    for worker, problem in client.run(_explain_arrays_problem, database.address).items():
        if problem:
            raise UsageError(f"on the worker {worker}, {problem}")


def _ingest_batch(paths: list[bytes], address: str, options: IngestOptions) -> list[Outcome]:
    return _get_ingester(address, options, threading.get_ident()).run(paths)


@contextmanager
def connect_to_cluster(scheduler: str, database: Database, roots: Sequence[bytes]) -> Iterator[Any]:
    """Yield a Dask client, after checking that its workers have Skyledger and see the `roots`."""
    if not database.postgres:
        raise UsageError(
            "needs PostgreSQL, because workers on other machines cannot safely write to an SQLite "
            "file",
            option="--scheduler",
            remedy="Add --db postgresql://...",
        )
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "needs the cluster extra",
            option="--scheduler",
            remedy="In the checkout, run pip install '.[cluster]'",
        ) from None
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_CONNECT_SECONDS)
            answers = client.run(_find_unseen_path, roots, on_error="return")
        except TimeoutError:
            raise UsageError(
                "the scheduler has no workers", remedy=f"Start one with `dask worker {scheduler}`"
            ) from None
        except ImportError as error:
            raise UsageError(f"the cluster lacks Skyledger: {error}") from None
        for worker, answer in answers.items():
            if isinstance(answer, bytes):
                raise UsageError(
                    f"the worker {worker} cannot see {path_as_text(answer)}",
                    remedy=_SAME_PATH_REMEDY,
                )
            if isinstance(answer, ImportError):
                raise UsageError(f"the worker {worker} lacks Skyledger: {answer}")
        yield client


def _wait_for_result(client: Any, running: Any) -> None:
    """Wait until a task has finished, or raise UsageError if the cluster stays without workers.

    Dask itself would wait for ever for workers that may never come back.
    """
    empty_since, has_warned, last_check = None, False, time.monotonic()
    while not running.has_ready():
        time.sleep(0.01)
        if (now := time.monotonic()) < last_check + 1:
            continue
        last_check = now
        empty_since = None if client.nthreads() else empty_since or now
        if empty_since and now - empty_since > _NO_WORKERS_SECONDS:
            raise UsageError(
                "the cluster has no workers left", remedy="Start some, and run the ingest again"
            )
        if empty_since and not has_warned:
            log.warning(
                "The cluster has no workers left; waiting %d s for one", _NO_WORKERS_SECONDS
            )
        has_warned = empty_since is not None


def ingest_on_cluster(
    client: Any,
    database: Database,
    batches: Iterable[list[bytes]],
    notify: Callable[[Outcome], None],
    options: IngestOptions,
) -> None:
    """Ingest batches on the cluster, and call `notify` with each file's outcome.

    Only paths and outcomes pass through this process. Dask gives a dead worker's batch to another.
    """
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    remaining, to_retry = iter(batches), deque[list[bytes]]()
    retrying = False
    running, submitted = as_completed(loop=client.loop), dict[Any, list[bytes]]()
    try:
        if open_chunk_store(database).location:
            _require_arrays(client, database)
        while True:
            # A worker's death counts against all its tasks, so a file that may have caused one must
            # run alone.
            free_slots = (
                int(not submitted)
                if to_retry or retrying
                else 3 * max(sum(client.nthreads().values()), 1) - len(submitted)
            )
            retrying = bool(to_retry) if not submitted else retrying
            while free_slots > 0 and (
                batch := to_retry.popleft() if to_retry else next(remaining, None)
            ):
                future = client.submit(_ingest_batch, batch, database.address, options, pure=False)
                submitted[future] = batch
                running.add(future)
                free_slots -= 1
            if not submitted:
                return
            _wait_for_result(client, running)
            future = next(running)
            batch = submitted.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                if not retrying:  # Each file is tried alone, to find the one that kills workers.
                    to_retry.extend([path] for path in batch)
                    continue
                outcomes = [
                    _get_ingester(database.address, options, 0).record_failure(
                        batch[0], "each worker that read it died. Is memory short?"
                    )
                ]
            for path, outcome in zip(batch, outcomes, strict=True):
                if outcome.status == "absent" and disk.exists(path):
                    raise UsageError(
                        f"a worker cannot see {path_as_text(path)}", remedy=_SAME_PATH_REMEDY
                    )
                notify(outcome)
    except (CancelledError, OSError) as error:
        raise UsageError(
            f"the scheduler was lost ({error!r}). Nothing stored is lost",
            remedy="Run the ingest again",
        ) from None
