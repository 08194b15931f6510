"""Spread batches over a Dask cluster. Its workers run the same intake as local ones."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import TYPE_CHECKING, Any

from archive.errors import UsageError
from archive.ingest.options import Options
from archive.model.ingest_report import Outcome
from archive.store.catalogue.files import readable
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import of
from archive.store.db.database import Database

if TYPE_CHECKING:
    from archive.ingest.batch import Intake

log = logging.getLogger("archive")

_PATIENCE = 20  # seconds to wait for the scheduler, and for its first worker
_DESERTED = 300  # and for a worker, once all have gone
_SHARED = "Workers must see the files at the same path as this machine does"


@lru_cache(maxsize=4)
def _database(address: str) -> Database:
    return Database(address)


@lru_cache(maxsize=256)
def _intake(address: str, options: Options, thread: int) -> Intake:
    from archive.ingest.batch import Intake

    return Intake(_database(address), options)


def _unseen(paths: Sequence[bytes]) -> bytes | None:
    return next((path for path in paths if not os.path.exists(path)), None)


def _arrays_problem(address: str) -> str | None:
    try:
        of(_database(address)).check()
    except LocationError as error:
        return str(error)
    return None


def _require_arrays(client: Any, database: Database) -> None:
    """Workers write packs themselves, so each needs the folder, or its own AWS variables."""
    for worker, problem in client.run(_arrays_problem, database.address).items():
        if problem:
            raise UsageError(f"on the worker {worker}, {problem}")


def _work(paths: list[bytes], address: str, options: Options) -> list[Outcome]:
    return _intake(address, options, threading.get_ident()).run(paths)


@contextmanager
def connect(scheduler: str, database: Database, roots: Sequence[bytes]) -> Iterator[Any]:
    """A client of a cluster that can do the job."""
    if not database.postgres:
        raise UsageError(
            "--scheduler needs PostgreSQL, because workers on other machines cannot safely write "
            "to an SQLite file: add --db postgresql://..."
        )
    try:
        from distributed import Client
    except ImportError:
        raise UsageError(
            "--scheduler needs the cluster extra: in the checkout, pip install '.[cluster]'"
        ) from None
    try:
        client = Client(scheduler, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UsageError(f"no Dask scheduler answers at {scheduler}: {error}") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
            answers = client.run(_unseen, roots, on_error="return")
        except TimeoutError:
            raise UsageError(
                f"the scheduler has no workers; start one with `dask worker {scheduler}`"
            ) from None
        except ImportError as error:
            raise UsageError(f"the cluster lacks Skyledger: {error}") from None
        for worker, answer in answers.items():
            if isinstance(answer, bytes):
                raise UsageError(f"the worker {worker} cannot see {readable(answer)}. {_SHARED}")
            if isinstance(answer, ImportError):
                raise UsageError(f"the worker {worker} lacks Skyledger: {answer}")
        yield client


def _await_one(client: Any, running: Any) -> None:
    """Dask would wait for ever for workers that may never come back."""
    alone_since, told, looked = None, False, time.monotonic()
    while not running.has_ready():
        time.sleep(0.01)
        if (now := time.monotonic()) < looked + 1:
            continue
        looked = now
        alone_since = None if client.nthreads() else alone_since or now
        if alone_since and now - alone_since > _DESERTED:
            raise UsageError(
                "the cluster has no workers left. Start some, and run the ingest again"
            )
        if alone_since and not told:
            log.warning("The cluster has no workers left; waiting %d s for one", _DESERTED)
        told = alone_since is not None


def run(
    client: Any,
    database: Database,
    batches: Iterable[list[bytes]],
    notify: Callable[[Outcome], None],
    options: Options,
) -> None:
    """Only paths and outcomes pass through here. Dask gives a dead worker's batch to another."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    remaining, again = iter(batches), deque[list[bytes]]()
    retrying = False
    running, submitted = as_completed(loop=client.loop), dict[Any, list[bytes]]()
    try:
        if of(database).location:
            _require_arrays(client, database)
        while True:
            # A worker's death counts against all its tasks, so a suspect must run alone.
            room = (
                int(not submitted)
                if again or retrying
                else 3 * max(sum(client.nthreads().values()), 1) - len(submitted)
            )
            retrying = bool(again) if not submitted else retrying
            while room > 0 and (batch := again.popleft() if again else next(remaining, None)):
                future = client.submit(_work, batch, database.address, options, pure=False)
                submitted[future] = batch
                running.add(future)
                room -= 1
            if not submitted:
                return
            _await_one(client, running)
            future = next(running)
            batch = submitted.pop(future)
            try:
                outcomes = future.result()
            except KilledWorker:
                if not retrying:  # one at a time, to find the file that kills them
                    again.extend([path] for path in batch)
                    continue
                outcomes = [
                    _intake(database.address, options, 0).refuse(
                        batch[0], "each worker that read it died. Is memory short?"
                    )
                ]
            for path, outcome in zip(batch, outcomes, strict=True):
                if outcome.status == "absent" and os.path.exists(path):
                    raise UsageError(f"a worker cannot see {readable(path)}. {_SHARED}")
                notify(outcome)
    except (CancelledError, OSError) as error:
        raise UsageError(
            f"the scheduler was lost ({error!r}). Nothing stored is lost; run the ingest again"
        ) from None
