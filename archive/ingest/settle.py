"""This module holds files back from a watcher's ingest until they have stopped changing."""

from __future__ import annotations

import time
from collections import OrderedDict
from collections.abc import Iterator
from typing import NamedTuple

from archive.ingest import scan
from archive.ingest.scan import Candidate, FileSignature
from archive.system import disk
from archive.system.locks import has_writer

# Wait this long at most for a program that keeps an unchanged file open for writing.
_MAX_WRITER_WAIT_SECONDS = 60.0


class _WaitingFile(NamedTuple):
    signature: FileSignature | None
    since: float
    due: float


def _read_signature(path: bytes) -> FileSignature | None:
    try:
        return scan.get_file_signature(disk.read_status(path))
    except OSError:
        return None


class SettleQueue:
    """This queue releases each file once it has not changed for `settle` seconds.

    Time is counted on this machine's clock, since a file server's may differ. With `ask_kernel`, a
    file also waits while some program has it open for writing.
    """

    def __init__(self, settle: float, *, ask_kernel: bool) -> None:
        self._settle, self._ask_kernel = settle, ask_kernel
        # The entries are kept in order of `due`.
        self._waiting: OrderedDict[bytes, _WaitingFile] = OrderedDict()

    def __len__(self) -> int:
        return len(self._waiting)

    def add(self, path: bytes) -> None:
        signature, known = _read_signature(path), self._waiting.get(path)
        if known is None or known.signature != signature:
            self._wait(path, signature, time.monotonic())

    def _wait(self, path: bytes, signature: FileSignature | None, since: float) -> None:
        self._waiting[path] = _WaitingFile(
            signature, since, time.monotonic() + max(self._settle, 0.05)
        )
        self._waiting.move_to_end(path)

    def next_due(self) -> float:
        """Return the monotonic time at which the next file is due, or infinity if none waits."""
        return next(iter(self._waiting.values())).due if self._waiting else float("inf")

    def ready(self) -> Iterator[Candidate]:
        """Yield the files that are due and unchanged. A file that has changed waits again."""
        now = time.monotonic()
        while self.next_due() <= now:
            path, seen = self._waiting.popitem(last=False)
            signature = _read_signature(path)
            if signature != seen.signature:
                self._wait(path, signature, now)
            elif (
                self._ask_kernel
                and now - seen.since < _MAX_WRITER_WAIT_SECONDS
                and has_writer(path)
            ):
                self._wait(path, signature, seen.since)
            elif signature or disk.is_taken(path):
                yield Candidate(path, signature[0] if signature else 0)
