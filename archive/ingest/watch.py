"""This module implements `watch`, which ingests files as they appear in folders."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from archive.errors import DatabaseError, UsageError
from archive.ingest import crawl
from archive.ingest.batch import BatchIngester
from archive.ingest.commands.runner import CommandRunner
from archive.ingest.commands.template import CommandTemplate
from archive.ingest.events import EventListener
from archive.ingest.include_exclude import PathPatterns
from archive.ingest.large_files import LARGE_FILE_BYTES, LargeFileQueue
from archive.ingest.options import IngestOptions
from archive.ingest.scan import (
    Candidate,
    FolderScanner,
    keep_outermost,
    resolve_distinct_roots,
)
from archive.ingest.settle import SettleQueue
from archive.ingest.watch_reports import FolderState, OutcomeLog, StatusPublisher
from archive.model.ingest_report import FAULT_STATUSES, IngestReport, Outcome
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import open_writable_chunk_store
from archive.store.db.database import Database
from archive.store.db.driver_errors import DatabaseChangedError
from archive.store.db.url import database_files
from archive.system import disk, volumes
from archive.system.locks import can_see_writers
from archive.system.paths import decode_path, folder_of, is_within, path_as_text

log = logging.getLogger("archive")

# A scan pauses when so many files are waiting, which bounds the memory.
_MAX_WAITING_FILES = 10_000
_TICK_SECONDS = 0.25
# This pause lets the events of one write, and the files of one commit, collect.
_GATHER_SECONDS = 0.05
_RESCAN_SECONDS = {True: 5.0, False: 300.0}  # The key says whether the folder is polled.
# After renewing the SQL views, the watcher waits so many times as long as that took.
_VIEWS_PAUSE_FACTOR = 10
_TIDY_PAUSE_SECONDS = 60
_ARRAYS_RETRY_SECONDS = 1
_VIEWS_RETRY_SECONDS = 60.0
# Without --rescan, a slow scan is followed by a pause so many times as long.
_SCAN_PAUSE_FACTOR = 200


def _get_folder_identity(path: bytes) -> tuple[int, int] | None:
    try:
        status = disk.read_status(path)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if disk.is_folder(path) else None


class _WatchedFolder:
    """A watched folder has its listener, its scan in progress, and its queues of files."""

    def __init__(self, path: bytes, settle: float, poll: bool) -> None:
        self.path, self.label = path, path_as_text(path)
        self.polls = poll or volumes.is_on_network(decode_path(path))
        self.identity: tuple[int, int] | None = None
        self.listener: EventListener | None = None
        # Files that events announce and files that a scan finds have separate queues, so that a new
        # file does not wait behind a long catch-up.
        ask_kernel = can_see_writers(decode_path(path))
        self.announced = SettleQueue(settle, ask_kernel=ask_kernel)
        self.scanned = SettleQueue(settle, ask_kernel=ask_kernel)
        self.to_scan: set[bytes] = set()
        self.scan: Iterator[Candidate] | None = None
        self.scan_cost = self.next_scan = 0.0
        self.last_arrival: tuple[float | None, str | None] = None, None

    @property
    def state(self) -> str:
        if self.identity is None:
            return "missing"
        return "polling" if self.polls else "watching"

    def stop_listening(self) -> None:
        if self.listener:
            self.listener.close()
            self.listener = None


class Watcher:
    def __init__(
        self,
        database: Database,
        folders: Sequence[str | os.PathLike[str]],
        patterns: PathPatterns,
        options: IngestOptions,
        *,
        settle: float,
        rescan: float | None,
        poll: bool,
        progress: Callable[[Outcome], None] | None,
        command: CommandTemplate | None,
    ) -> None:
        if not folders:
            raise UsageError("name at least one folder to watch")
        if not (0 <= settle < 1e9 and (rescan is None or 0 < rescan < 1e9)):
            raise UsageError(
                "must be 0 seconds or more, and --rescan more than 0", option="--settle"
            )
        self._roots = [
            _WatchedFolder(path, settle, poll) for path in resolve_distinct_roots(folders)
        ]
        for root in self._roots:
            if not disk.is_folder(root.path):
                raise UsageError(
                    f"{root.label} is not a folder", remedy="For one file, use `archive ingest`"
                )
        self._database, self._patterns = database, patterns
        self._rescan = rescan
        self._log, self._status = OutcomeLog(progress), StatusPublisher(database)
        self._wake = threading.Event()
        if command:
            options = options._replace(command_folders=tuple(root.path for root in self._roots))
        self._options, self._command, self._settle = options, command, settle
        self._runner: CommandRunner | None = None
        self._ingester = BatchIngester(database, options)
        self._large_files = LargeFileQueue(BatchIngester(database, options), self._wake)
        self._views_due = self._views_pause = self._tidy_due = 0.0

    def _open_archive(self, stop: threading.Event) -> bool:
        """Open the archive, and wait for its arrays if need be.

        Return False if stopped first. A service may start before the disk of the arrays is mounted.
        """
        has_warned = False
        while True:
            try:
                self._chunk_store = crawl.open_for_ingest(self._database)
                return True
            except LocationError as error:
                if not has_warned:
                    log.warning("%s. The watcher waits for them", error)
                has_warned = True
            if stop.wait(_ARRAYS_RETRY_SECONDS):
                return False

    def run(self, stop: threading.Event) -> None:
        if not self._open_archive(stop):
            return
        self._scanner = self._new_scanner()
        self._database.stop = stop
        try:
            for root in self._roots:
                self._attach(root)
                log.info("%s %s", "Polling" if root.polls else "Watching", root.label)
            self._publish_status()
            if self._command:
                folders = self._options.command_folders
                self._runner = CommandRunner(self._database, self._command, folders, self._settle)
            self._keep_up(stop)
        finally:
            self._log.report_foreign(now=True)
            for root in self._roots:
                root.stop_listening()
            self._database.stop = threading.Event()
            self._database.stop.set()  # This ends the reading of a large file.
            self._large_files.close()
            if self._runner:
                self._runner.close()
            with suppress(DatabaseError):
                self._publish_status(stopped=True)
            self._database.stop = None

    def _keep_up(self, stop: threading.Event) -> None:
        failed_attempts = 0
        while not stop.is_set():
            try:
                if failed_attempts:
                    self._chunk_store = open_writable_chunk_store(self._database)
                    self._publish_status(force=True)
                    log.info("The database answers again")
                busy = [self._step(root) for root in self._roots]
                self._collect_large()
                self._log.report_foreign()
                self._renew_views()
                self._join_small_packs()
                self._publish_status()
                failed_attempts = 0
            except DatabaseChangedError:
                raise
            except DatabaseError as error:
                if not (failed_attempts or stop.is_set()):
                    log.warning("%s. The watcher keeps trying, and will catch up", error)
                failed_attempts += 1
                for root in self._roots:
                    root.scan, root.next_scan = None, 0
                stop.wait(min(0.5 * failed_attempts, 10))
                continue
            if not any(busy):
                due = min(
                    queue.next_due()
                    for root in self._roots
                    for queue in (root.announced, root.scanned)
                )
                if self._wake.wait(
                    min(_TICK_SECONDS, max(due - time.monotonic(), _GATHER_SECONDS))
                ):
                    stop.wait(_GATHER_SECONDS)
                self._wake.clear()

    def _new_scanner(self) -> FolderScanner:
        return FolderScanner(
            self._database, self._patterns, IngestReport(), self._on_scanned, self._options
        )

    def _attach(self, root: _WatchedFolder) -> None:
        """Start listening for a folder's events afresh, and have it scanned at once."""
        root.stop_listening()
        root.identity, root.scan, root.next_scan = _get_folder_identity(root.path), None, 0
        if root.identity and not root.polls:
            own = {os.fsencode(path) for path in database_files(self._database.url)}
            try:
                root.listener = EventListener(root.path, self._wake, own)
            except FileNotFoundError:
                root.identity = None
            except OSError as error:
                self._fall_back_to_polling(root, error.strerror or str(error))

    def _fall_back_to_polling(self, root: _WatchedFolder, cause: str) -> None:
        log.warning("%s cannot be watched for events (%s), so it is polled", root.label, cause)
        root.stop_listening()
        root.polls, root.next_scan = True, 0

    def _check_root(self, root: _WatchedFolder) -> None:
        if root.listener and root.listener.is_exhausted:
            self._fall_back_to_polling(root, "the inotify watch limit is reached")
        identity = _get_folder_identity(root.path)
        if identity == root.identity and (root.listener is None or root.listener.is_alive):
            return
        if identity is None:
            news, then = "is gone", "waiting for it to return"
        else:
            news, then = "was replaced" if root.identity else "is back", "watching resumes"
        log.warning("%s %s. The archive keeps all its files; %s", root.label, news, then)
        self._attach(root)

    def _step(self, root: _WatchedFolder) -> bool:
        """Do a little of the work that is due for a folder. Return whether more is waiting."""
        self._check_root(root)
        if root.listener:
            files, folders = root.listener.take_hints()
            root.to_scan |= folders
            self._queue_announced(root, files)
        more = self._continue_scan(root)
        for queue in (root.announced, root.scanned):
            ready = list(islice(queue.ready(), crawl.MAX_BATCH_FILES))
            more |= len(ready) == crawl.MAX_BATCH_FILES
            self._ingest(root, ready)
        return more

    def _find_changed(self, paths: Sequence[bytes]) -> list[Candidate]:
        """Return the files that differ from the catalogue, out of those given."""
        grouped = defaultdict(list)
        for path in paths:
            grouped[folder_of(path)].append(path)
        return [
            candidate
            for folder, in_folder in grouped.items()
            for candidate in self._scanner.scan_files(folder, in_folder)
        ]

    def _queue_announced(self, root: _WatchedFolder, files: set[bytes]) -> None:
        wanted = []
        for path in sorted(files):
            if disk.is_folder(path):  # This is a link to a folder, which only a scan follows.
                root.next_scan = 0
            elif not self._patterns.skips(root.path, path):
                wanted.append(path)
        if len(root.announced) + len(wanted) > 2 * _MAX_WAITING_FILES:
            root.to_scan.add(root.path)
            return
        for candidate in self._find_changed(wanted):
            root.announced.add(candidate.path)

    def _continue_scan(self, root: _WatchedFolder) -> bool:
        """Start a scan if one is due, or advance the one in progress.

        Return whether it advanced.
        """
        if root.scan is None:
            if time.monotonic() >= root.next_scan:
                root.to_scan.add(root.path)
            if not root.to_scan:
                return False
            starts = [
                folder
                for folder in keep_outermost(root.to_scan)
                if is_within(folder, root.path) and not self._patterns.skips_tree(root.path, folder)
            ]
            root.to_scan = set()
            if root.path in starts:
                self._scanner, root.scan_cost, root.next_scan = self._new_scanner(), 0, float("inf")
            root.scan = self._scanner.scan_below(root.path, starts)
        room = min(_MAX_WAITING_FILES - len(root.scanned), 1000)
        started, count = time.monotonic(), 0
        for candidate in islice(root.scan, room):
            root.scanned.add(candidate.path)
            count += 1
        root.scan_cost += time.monotonic() - started
        if count < room:
            root.scan = None
            if root.next_scan == float("inf"):
                usual = max(
                    _RESCAN_SECONDS[root.polls], min(_SCAN_PAUSE_FACTOR * root.scan_cost, 3600)
                )
                root.next_scan = time.monotonic() + (self._rescan or usual)
        return room > 0

    def _ingest(self, root: _WatchedFolder, ready: list[Candidate]) -> None:
        small = []
        # The files are compared again, since an event and a scan may both have queued one.
        for candidate in self._find_changed([candidate.path for candidate in ready]):
            if candidate.size > LARGE_FILE_BYTES or candidate.path in self._large_files:
                self._large_files.add(candidate.path)
            else:
                small.append(candidate)
        for batch in crawl.group_into_batches(small, self._chunk_store):
            outcomes = self._ingester.run(batch)
            self._database.flush_wal()
            for path, outcome in zip(batch, outcomes, strict=True):
                self._on_ingested(root, path, outcome)

    def _collect_large(self) -> None:
        for path, outcome, added_again in self._large_files.pop_finished():
            self._database.flush_wal()
            root = next(root for root in self._roots if is_within(path, root.path))
            self._on_ingested(root, path, outcome)
            if added_again and outcome.status not in FAULT_STATUSES:
                root.announced.add(path)

    def _on_ingested(self, root: _WatchedFolder, path: bytes, outcome: Outcome) -> None:
        if outcome.action == "changing":
            root.announced.add(path)
            return
        if outcome.status not in FAULT_STATUSES and outcome.action != "unchanged":
            root.last_arrival = time.time(), outcome.path
            self._views_due = min(self._views_due, time.monotonic() + self._views_pause)
        self._log.report(outcome)
        if self._runner:
            self._runner.wake()

    def _renew_views(self) -> None:
        """Renew the SQL views soon after an arrival, and at intervals.

        The repetition is needed because a reader may have blocked an earlier attempt.
        """
        if (started := time.monotonic()) > self._views_due:
            crawl.renew_views(self._database, quiet=True)
            self._views_pause = _VIEWS_PAUSE_FACTOR * (time.monotonic() - started)
            self._views_due = time.monotonic() + max(self._views_pause, _VIEWS_RETRY_SECONDS)

    def _join_small_packs(self) -> None:
        """Join the small packs that files make when they arrive one by one."""
        if time.monotonic() > self._tidy_due:
            self._tidy_due = time.monotonic() + _TIDY_PAUSE_SECONDS
            self._chunk_store.tidy()

    def _on_scanned(self, outcome: Outcome) -> None:
        if outcome.action != "unchanged":  # A fault is reported once, and not at every scan.
            self._log.report(outcome)

    def _publish_status(self, *, stopped: bool = False, force: bool = False) -> None:
        states = []
        for root in self._roots:
            queued = len(root.announced) + len(root.scanned)
            backlog = queued + self._large_files.count_waiting_below(root.path)
            state = "stopped" if stopped else root.state
            states.append(FolderState(root.path, state, backlog, root.last_arrival))
        self._status.publish(states, now=stopped or force)
