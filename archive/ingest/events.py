"""This module collects the file system's events for one folder.

Events are only hints at what may have changed. A scan decides what did.
"""

from __future__ import annotations

import errno
import logging
import threading
from typing import NamedTuple

from watchdog import events
from watchdog.observers import Observer

from archive.system import disk
from archive.system.paths import decode_path

_MAX_HINTS = 20_000  # Beyond this, one scan is cheaper than remembering them all.
_WANTED_EVENTS = [
    events.FileCreatedEvent, events.FileModifiedEvent, events.FileMovedEvent,
    events.FileDeletedEvent, events.DirCreatedEvent, events.DirMovedEvent, events.DirDeletedEvent,
    events.FileAttribEvent, events.DirAttribEvent, events.EventsLostEvent,
]  # fmt: skip


class ChangeHints(NamedTuple):
    files: set[bytes]
    folders: set[bytes]  # Each is to be scanned, with everything below it.


class EventListener(events.FileSystemEventHandler):
    """An event listener notes the paths that change below a folder.

    Creating one raises OSError if the system has no watches left.
    """

    def __init__(self, root: bytes, wake: threading.Event, ignored: set[bytes]) -> None:
        self._root, self._wake, self._ignored = root, wake, ignored
        self._lock = threading.Lock()
        self._hints = ChangeHints(set(), set())
        self.is_exhausted = False  # This becomes true if some folder could not be watched.
        self._observer = Observer()
        logging.getLogger("watchdog").addHandler(handler := _WatchLimitHandler(self))
        self._handler = handler
        try:
            self._observer.schedule(
                self, disk.to_native(decode_path(root)), recursive=True, event_filter=_WANTED_EVENTS
            )
            self._observer.start()
        except OSError:
            self.close()
            raise

    def dispatch(self, event: events.FileSystemEvent) -> None:
        paths = {
            disk.from_native(decode_path(path))
            for path in (event.src_path, event.dest_path)
            if path
        }
        if event.is_synthetic or not paths - self._ignored:
            return  # A folder's own event covers the files that moved with it.
        with self._lock:
            (self._hints.folders if event.is_directory else self._hints.files).update(paths)
            if len(self._hints.files) + len(self._hints.folders) > _MAX_HINTS:
                self._hints = ChangeHints(set(), {self._root})
        self._wake.set()

    def take_hints(self) -> ChangeHints:
        with self._lock:
            hints, self._hints = self._hints, ChangeHints(set(), set())
        for paths in hints:
            # On Windows an event may spell a name as the program that wrote the file did.
            paths.update(list(map(disk.spell_as_on_disk, paths)))
        return hints

    @property
    def is_alive(self) -> bool:
        """Return whether events still arrive.

        They stop once the folder is deleted, even if another takes its name and inode.
        """
        threads = [self._observer, *self._observer.emitters]
        return len(threads) > 1 and all(thread.is_alive() for thread in threads)

    def close(self) -> None:
        logging.getLogger("watchdog").removeHandler(self._handler)
        self._observer.stop()
        if self._observer.is_alive():
            self._observer.join()


class _WatchLimitHandler(logging.Handler):
    """This handler notices when the watches run out after the start, which watchdog only logs."""

    def __init__(self, listener: EventListener) -> None:
        super().__init__(logging.WARNING)
        self._listener = listener

    def emit(self, record: logging.LogRecord) -> None:
        causes = [*(record.args or ()), record.exc_info and record.exc_info[1]]
        if any(getattr(cause, "errno", None) in (errno.ENOSPC, errno.EMFILE) for cause in causes):
            self._listener.is_exhausted = True
