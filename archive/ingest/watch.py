"""Keep up with folders."""

from __future__ import annotations

import logging
import os
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import islice

from archive.errors import DatabaseError, UsageError
from archive.ingest import crawl
from archive.ingest.batch import Intake
from archive.ingest.events import Listener
from archive.ingest.include_exclude import Patterns
from archive.ingest.large_files import LARGE, Heavy
from archive.ingest.options import Options
from archive.ingest.scan import Candidate, Scanner, distinct_roots, is_within, outermost
from archive.ingest.settle import Settling
from archive.model.ingest_report import FAULTS, IngestReport, Outcome, foreign_summary
from archive.store.catalogue import watch_status
from archive.store.catalogue.files import readable
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import for_writing
from archive.store.db.database import Database
from archive.store.db.driver_errors import DatabaseChangedError
from archive.store.db.url import on_network, own_files
from archive.system import processes

log = logging.getLogger("archive")

_MOST_WAITING = 10_000  # a scan pauses here, which keeps memory flat
_TICK = 0.25
_GATHER = 0.05  # lets the events of one write, and the files of one commit, collect
_RESCAN = {True: 5.0, False: 300.0}  # by whether it polls
_VIEWS_SHARE = 10  # renewing SQL views takes at most one part in this of the time
_FOREIGN_PAUSE = 60.0
_TIDY_PAUSE = 60  # seconds
_ARRAYS_RETRY = 1
_VIEWS_RETRY = 60.0
_SCAN_SHARE = 200  # unless told otherwise, scans take at most one part in this of the time


def _identity(path: bytes) -> tuple[int, int] | None:
    try:
        status = os.stat(path)
    except OSError:
        return None
    return (status.st_dev, status.st_ino) if os.path.isdir(path) else None


class _Root:
    def __init__(self, path: bytes, settle: float, poll: bool) -> None:
        self.path, self.label = path, readable(path)
        remote = on_network(os.fsdecode(path))
        self.polls = poll or remote
        self.identity: tuple[int, int] | None = None
        self.listener: Listener | None = None
        # Apart, so that a new file does not queue behind a long catch-up.
        self.announced = Settling(settle, ask_kernel=not remote)
        self.found = Settling(settle, ask_kernel=not remote)
        self.to_scan: set[bytes] = set()
        self.scan: Iterator[Candidate] | None = None
        self.scan_cost = self.next_scan = 0.0
        self.last_arrival: tuple[float | None, str | None] = None, None

    def deafen(self) -> None:
        if self.listener:
            self.listener.close()
            self.listener = None


class Watcher:
    def __init__(
        self,
        database: Database,
        folders: Sequence[str | os.PathLike[str]],
        patterns: Patterns,
        options: Options,
        *,
        settle: float,
        rescan: float | None,
        poll: bool,
        progress: Callable[[Outcome], None] | None,
    ) -> None:
        if not folders:
            raise UsageError("name at least one folder to watch")
        if not (0 <= settle < 1e9 and (rescan is None or 0 < rescan < 1e9)):
            raise UsageError("--settle must be 0 seconds or more, and --rescan more than 0")
        self._roots = [_Root(path, settle, poll) for path in distinct_roots(folders)]
        for root in self._roots:
            if not os.path.isdir(root.path):
                raise UsageError(
                    f"{root.label} is not a folder; for one file, use `archive ingest`"
                )
        self._database, self._patterns, self._rescan, self._progress = (
            database,
            patterns,
            rescan,
            progress,
        )
        self._owner = processes.new_owner()
        self._wake = threading.Event()
        self._options = options
        self._intake = Intake(database, options)
        self._heavy = Heavy(Intake(database, options), self._wake)
        self._foreign, self._foreign_due = Counter[str](), 0.0
        self._views_due = self._views_pause = self._tidy_due = 0.0
        self._published: tuple[float, object] = 0.0, None

    def _open(self, stop: threading.Event) -> bool:
        """A service may start before the disk of the arrays is mounted."""
        told = False
        while True:
            try:
                self._home = crawl.open_for_files(self._database)
                return True
            except LocationError as error:
                if not told:
                    log.warning("%s. The watcher waits for them", error)
                told = True
            if stop.wait(_ARRAYS_RETRY):
                return False

    def run(self, stop: threading.Event) -> None:
        if not self._open(stop):
            return
        self._scanner = self._new_scanner()
        self._database.stop = stop
        try:
            for root in self._roots:
                self._attach(root)
                log.info("%s %s", "Polling" if root.polls else "Watching", root.label)
            self._publish()
            self._keep_up(stop)
        finally:
            self._tell_of_foreign(now=True)
            for root in self._roots:
                root.deafen()
            self._database.stop = threading.Event()
            self._database.stop.set()  # which ends the reading of a large file
            self._heavy.close()
            with suppress(DatabaseError):
                self._publish(stopped=True)
            self._database.stop = None

    def _keep_up(self, stop: threading.Event) -> None:
        outage = 0
        while not stop.is_set():
            try:
                if outage:
                    self._home = for_writing(self._database)
                    self._publish(force=True)
                    log.info("The database answers again")
                busy = [self._step(root) for root in self._roots]
                self._collect_large()
                self._tell_of_foreign()
                self._renew_views()
                self._tidy()
                self._publish()
                outage = 0
            except DatabaseChangedError:
                raise
            except DatabaseError as error:
                if not (outage or stop.is_set()):
                    log.warning("%s. The watcher keeps trying, and will catch up", error)
                outage += 1
                for root in self._roots:
                    root.scan, root.next_scan = None, 0
                stop.wait(min(0.5 * outage, 10))
                continue
            if not any(busy):
                due = min(
                    q.next_due() for root in self._roots for q in (root.announced, root.found)
                )
                if self._wake.wait(min(_TICK, max(due - time.monotonic(), _GATHER))):
                    stop.wait(_GATHER)
                self._wake.clear()

    def _new_scanner(self) -> Scanner:
        return Scanner(self._database, self._patterns, IngestReport(), self._scanned, self._options)

    def _attach(self, root: _Root) -> None:
        root.deafen()
        root.identity, root.scan, root.next_scan = _identity(root.path), None, 0
        if root.identity and not root.polls:
            own = {os.fsencode(path) for path in own_files(self._database.url)}
            try:
                root.listener = Listener(root.path, self._wake, own)
            except FileNotFoundError:
                root.identity = None
            except OSError as error:
                self._fall_back(root, error.strerror or str(error))

    def _fall_back(self, root: _Root, cause: str) -> None:
        log.warning("%s cannot be watched for events (%s), so it is polled", root.label, cause)
        root.deafen()
        root.polls, root.next_scan = True, 0

    def _check_root(self, root: _Root) -> None:
        if root.listener and root.listener.exhausted:
            self._fall_back(root, "the inotify watch limit is reached")
        identity = _identity(root.path)
        if identity == root.identity and (root.listener is None or root.listener.alive):
            return
        news = "is gone" if identity is None else "was replaced" if root.identity else "is back"
        then = "waiting for it to return" if identity is None else "watching resumes"
        log.warning("%s %s. The archive keeps all its files; %s", root.label, news, then)
        self._attach(root)

    def _step(self, root: _Root) -> bool:
        """Do a little of what is due. True if more is."""
        self._check_root(root)
        if root.listener:
            files, folders = root.listener.take()
            root.to_scan |= folders
            self._look_at(root, files)
        more = self._continue_scan(root)
        for queue in (root.announced, root.found):
            ready = list(islice(queue.ready(), crawl.BATCH_FILES))
            more |= len(ready) == crawl.BATCH_FILES
            self._ingest(root, ready)
        return more

    def _by_folder(self, paths: Sequence[bytes]) -> list[Candidate]:
        """Those of the paths that differ from the catalogue."""
        grouped = defaultdict(list)
        for path in paths:
            grouped[os.path.dirname(path)].append(path)
        return [
            found for folder, some in grouped.items() for found in self._scanner.files(folder, some)
        ]

    def _look_at(self, root: _Root, files: set[bytes]) -> None:
        wanted = []
        for path in sorted(files):
            if os.path.isdir(path):  # a link to a folder
                root.next_scan = 0
            elif not self._patterns.skips(root.path, path):
                wanted.append(path)
        if len(root.announced) + len(wanted) > 2 * _MOST_WAITING:
            root.to_scan.add(root.path)
            return
        for candidate in self._by_folder(wanted):
            root.announced.add(candidate.path)

    def _continue_scan(self, root: _Root) -> bool:
        if root.scan is None:
            if time.monotonic() >= root.next_scan:
                root.to_scan.add(root.path)
            if not root.to_scan:
                return False
            starts = [
                f
                for f in outermost(root.to_scan)
                if is_within(f, root.path) and not self._patterns.skips_tree(root.path, f)
            ]
            root.to_scan = set()
            if root.path in starts:
                self._scanner, root.scan_cost, root.next_scan = self._new_scanner(), 0, float("inf")
            root.scan = self._scanner.scan_below(root.path, starts)
        room = min(_MOST_WAITING - len(root.found), 1000)
        started, count = time.monotonic(), 0
        for candidate in islice(root.scan, room):
            root.found.add(candidate.path)
            count += 1
        root.scan_cost += time.monotonic() - started
        if count < room:
            root.scan = None
            if root.next_scan == float("inf"):
                usual = max(_RESCAN[root.polls], min(_SCAN_SHARE * root.scan_cost, 3600))
                root.next_scan = time.monotonic() + (self._rescan or usual)
        return room > 0

    def _ingest(self, root: _Root, ready: list[Candidate]) -> None:
        small = []
        # Checked again, since an event and a scan may both have queued a file.
        for candidate in self._by_folder([candidate.path for candidate in ready]):
            if candidate.size > LARGE or candidate.path in self._heavy:
                self._heavy.add(candidate.path)
            else:
                small.append(candidate)
        for batch in crawl.in_batches(small, self._home):
            outcomes = self._intake.run(batch)
            self._database.flush_wal()
            for path, outcome in zip(batch, outcomes, strict=True):
                self._ingested(root, path, outcome)

    def _collect_large(self) -> None:
        for path, outcome, again in self._heavy.finished():
            self._database.flush_wal()
            root = next(root for root in self._roots if is_within(path, root.path))
            self._ingested(root, path, outcome)
            if again and outcome.status not in FAULTS:
                root.announced.add(path)

    def _ingested(self, root: _Root, path: bytes, outcome: Outcome) -> None:
        if outcome.action == "changing":
            root.announced.add(path)
            return
        if outcome.status not in FAULTS and outcome.action != "unchanged":
            root.last_arrival = time.time(), outcome.path
            self._views_due = min(self._views_due, time.monotonic() + self._views_pause)
        self._tell(outcome)

    def _renew_views(self) -> None:
        """Soon after an arrival, and now and then in case a reader was in the way."""
        if (started := time.monotonic()) > self._views_due:
            crawl.renew_views(self._database, quiet=True)
            self._views_pause = _VIEWS_SHARE * (time.monotonic() - started)
            self._views_due = time.monotonic() + max(self._views_pause, _VIEWS_RETRY)

    def _tidy(self) -> None:
        """Files that arrive one by one make small packs, which are then joined."""
        if time.monotonic() > self._tidy_due:
            self._tidy_due = time.monotonic() + _TIDY_PAUSE
            self._home.tidy()

    def _scanned(self, outcome: Outcome) -> None:
        if outcome.action != "unchanged":  # a fault is told once, not at every scan
            self._tell(outcome)

    def _tell(self, outcome: Outcome) -> None:
        path, status, kind, action, reason = outcome
        if (suffix := outcome.foreign_suffix) is not None:
            self._foreign[suffix] += 1
        elif status in FAULTS:
            log.warning("%s: %s: %s", path, status, reason)
        elif status == "absent":
            log.info("%s: absent; it stays in the archive", path)
        else:
            log.info("%s: %s, %s (%s)", path, status, action, kind)
        if self._progress:
            self._progress(outcome)

    def _tell_of_foreign(self, *, now: bool = False) -> None:
        """In one line for many, since a folder of previews would fill the screen."""
        if self._foreign and (now or time.monotonic() > self._foreign_due):
            log.warning("%s", foreign_summary(self._foreign))
            self._foreign.clear()
            self._foreign_due = time.monotonic() + _FOREIGN_PAUSE

    def _publish(self, *, stopped: bool = False, force: bool = False) -> None:
        states = [
            (
                "stopped"
                if stopped
                else "missing"
                if root.identity is None
                else "polling"
                if root.polls
                else "watching",
                len(root.announced) + len(root.found) + self._heavy.waiting_below(root.path),
                root.last_arrival,
            )
            for root in self._roots
        ]
        then, before = self._published
        if (
            stopped
            or force
            or time.monotonic() - then > (watch_status.HEARTBEAT if states == before else 0.5)
        ):
            with self._database.write() as session:
                for root, (state, backlog, arrival) in zip(self._roots, states, strict=True):
                    watch_status.publish(
                        session,
                        watch_status.Watch(
                            root.path, self._owner, state, time.time(), backlog, *arrival
                        ),
                    )
            self._database.flush_wal()
            self._published = time.monotonic(), states
