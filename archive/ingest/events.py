"""File system events for one folder. They are hints; a scan is the truth."""

from __future__ import annotations

import errno
import logging
import os
import threading
from typing import NamedTuple

from watchdog import events
from watchdog.observers import Observer

_MOST_HINTS = 20_000  # beyond this, one scan is cheaper than remembering them all
_WANTED = [
    events.FileCreatedEvent, events.FileModifiedEvent, events.FileMovedEvent,
    events.FileDeletedEvent, events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent,
    events.FileAttribEvent, events.DirAttribEvent, events.EventsLostEvent,
]  # fmt: skip


class Hints(NamedTuple):
    files: set[bytes]
    folders: set[bytes]  # to be scanned, with all below them


class Listener(events.FileSystemEventHandler):
    """Raises OSError where the system has no watches left."""

    def __init__(self, root: bytes, wake: threading.Event, ignored: set[bytes]) -> None:
        self._root, self._wake, self._ignored = root, wake, ignored
        self._lock = threading.Lock()
        self._hints = Hints(set(), set())
        self.exhausted = False  # some folder could not be watched
        self._observer = Observer()
        logging.getLogger("watchdog").addHandler(handler := _LimitReached(self))
        self._handler = handler
        try:
            self._observer.schedule(self, os.fsdecode(root), recursive=True, event_filter=_WANTED)
            self._observer.start()
        except OSError:
            self.close()
            raise

    def dispatch(self, event: events.FileSystemEvent) -> None:
        paths = {os.fsencode(path) for path in (event.src_path, event.dest_path) if path}
        if event.is_synthetic or not paths - self._ignored:
            return  # a folder's own event covers what moved with it
        with self._lock:
            (self._hints.folders if event.is_directory else self._hints.files).update(paths)
            if len(self._hints.files) + len(self._hints.folders) > _MOST_HINTS:
                self._hints = Hints(set(), {self._root})
        self._wake.set()

    def take(self) -> Hints:
        with self._lock:
            hints, self._hints = self._hints, Hints(set(), set())
        return hints

    @property
    def alive(self) -> bool:
        """False once the folder was deleted, even if another now has its name and inode."""
        threads = [self._observer, *self._observer.emitters]
        return len(threads) > 1 and all(thread.is_alive() for thread in threads)

    def close(self) -> None:
        logging.getLogger("watchdog").removeHandler(self._handler)
        self._observer.stop()
        if self._observer.is_alive():
            self._observer.join()


class _LimitReached(logging.Handler):
    """When the watches run out after the start, watchdog only logs it."""

    def __init__(self, listener: Listener) -> None:
        super().__init__(logging.WARNING)
        self._listener = listener

    def emit(self, record: logging.LogRecord) -> None:
        causes = [*(record.args or ()), record.exc_info and record.exc_info[1]]
        if any(getattr(cause, "errno", None) in (errno.ENOSPC, errno.EMFILE) for cause in causes):
            self._listener.exhausted = True
