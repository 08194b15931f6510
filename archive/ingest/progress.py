"""This module measures how much of an ingest is done."""

from __future__ import annotations

import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator
from itertools import islice

from archive.ingest.scan import Candidate
from archive.model.ingest_report import Outcome, Progress
from archive.system.paths import path_as_text

_FILES_PER_PICKLE = 2000  # Only so many are loaded at once. The rest of the list is spooled.
_MAX_SPOOL_MEMORY_BYTES = 4 << 20


class ProgressMeter:
    def __init__(self, callback: Callable[[Progress], None]) -> None:
        self._callback = callback
        self._progress = Progress(0, 0, 0, 0)
        self._pending_sizes: dict[str, int] = {}  # The keys are paths.

    def count_candidates(self, candidates: Iterable[Candidate]) -> Iterator[Candidate]:
        """Yield the candidates, after scanning them all first so that the total is known."""
        remaining, files, size = iter(candidates), 0, 0
        with tempfile.SpooledTemporaryFile(_MAX_SPOOL_MEMORY_BYTES) as spool:
            while batch := list(islice(remaining, _FILES_PER_PICKLE)):
                pickle.dump(batch, spool)
                files, size = files + len(batch), size + sum(file.size for file in batch)
            self._progress = Progress(0, files, 0, size)
            self._callback(self._progress)
            spool.seek(0)
            for _ in range(0, files, _FILES_PER_PICKLE):
                for candidate in pickle.load(spool):
                    self._pending_sizes[path_as_text(candidate.path)] = candidate.size
                    yield candidate

    def add(self, outcome: Outcome) -> None:
        if (size := self._pending_sizes.pop(outcome.path, None)) is not None:
            self._progress = self._progress._replace(
                files=self._progress.files + 1, size=self._progress.size + size
            )
            self._callback(self._progress)
