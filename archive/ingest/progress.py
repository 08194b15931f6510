"""How much of an ingest is done. The folders are scanned first, so that the total is known."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from archive.ingest.scan import Candidate
from archive.model.ingest_report import Outcome, Progress
from archive.store.catalogue.files import readable

_AT_ONCE = 2000  # files; the rest of the list waits on the disk
_IN_MEMORY = 4 << 20


class Meter:
    def __init__(self, tell: Callable[[Progress], None]) -> None:
        self._tell = tell
        self._now = Progress(0, 0, 0, 0)
        self._underway: dict[str, int] = {}  # sizes, by path

    def counted(self, candidates: Iterable[Candidate]) -> Iterator[Candidate]:
        remaining, files, size = iter(candidates), 0, 0
        with tempfile.SpooledTemporaryFile(_IN_MEMORY) as spool:
            while some := list(islice(remaining, _AT_ONCE)):
                pickle.dump(some, spool)
                files, size = files + len(some), size + sum(one.size for one in some)
            self._now = Progress(0, files, 0, size)
            self._tell(self._now)
            spool.seek(0)
            for _ in range(0, files, _AT_ONCE):
                for candidate in pickle.load(spool):
                    self._underway[readable(candidate.path)] = candidate.size
                    yield candidate

    def add(self, outcome: Outcome) -> None:
        if (size := self._underway.pop(outcome.path, None)) is not None:
            self._now = self._now._replace(files=self._now.files + 1, size=self._now.size + size)
            self._tell(self._now)
