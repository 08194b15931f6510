"""This module tells what a watcher does: in its log, and in the database for `status`."""

from __future__ import annotations

import logging
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from archive.model.ingest_report import FAULT_STATUSES, Outcome, summarise_foreign_files
from archive.store.catalogue import watch_status
from archive.store.db.database import Database
from archive.system import processes

log = logging.getLogger("archive")

_FOREIGN_PAUSE_SECONDS = 60.0
_MIN_STATUS_PAUSE_SECONDS = 0.5


class OutcomeLog:
    """An outcome log has a line for each file, and passes its outcome on to `progress`."""

    def __init__(self, progress: Callable[[Outcome], None] | None) -> None:
        self._progress = progress
        self._foreign, self._foreign_due = Counter[str](), 0.0

    def report(self, outcome: Outcome) -> None:
        path, status, kind, action, reason = outcome
        if (suffix := outcome.foreign_suffix) is not None:
            self._foreign[suffix] += 1
        elif status in FAULT_STATUSES:
            log.warning("%s: %s: %s", path, status, reason)
        elif status == "absent":
            log.info("%s: absent; it stays in the archive", path)
        else:
            log.info("%s: %s, %s (%s)", path, status, action, kind)
        if self._progress:
            self._progress(outcome)

    def report_foreign(self, *, now: bool = False) -> None:
        """Report the files of no known kind in one line, as a folder of previews has very many."""
        if self._foreign and (now or time.monotonic() > self._foreign_due):
            log.warning("%s", summarise_foreign_files(self._foreign))
            self._foreign.clear()
            self._foreign_due = time.monotonic() + _FOREIGN_PAUSE_SECONDS


class FolderState(NamedTuple):
    path: bytes
    state: str
    backlog: int
    last_arrival: tuple[float | None, str | None]  # This is its time and its path.


class StatusPublisher:
    def __init__(self, database: Database) -> None:
        self._database, self._owner = database, processes.new_process_token()
        self._published: Sequence[FolderState] = ()
        self._published_at = 0.0

    def publish(self, folders: Sequence[FolderState], *, now: bool) -> None:
        """Write each folder's state to the database, if it has changed or a heartbeat is due."""
        has_changed = folders != self._published
        pause = _MIN_STATUS_PAUSE_SECONDS if has_changed else watch_status.HEARTBEAT_SECONDS
        if not now and time.monotonic() - self._published_at <= pause:
            return
        with self._database.write() as session:
            for path, state, backlog, arrival in folders:
                status = watch_status.WatchStatus(
                    path, self._owner, state, time.time(), backlog, *arrival
                )
                watch_status.save_watch_status(session, status)
        self._database.flush_wal()
        self._published, self._published_at = folders, time.monotonic()
