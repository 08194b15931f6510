"""What an ingest did."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

FAULTS = ("damaged", "unrecognised")
_MOST_LISTED = 1000


class Outcome(NamedTuple):
    """What became of one file."""

    path: str
    status: str
    kind: str | None
    action: str  # new, updated, moved, completed, healed, returned, unchanged, kept or changing
    reason: str | None = None


@dataclass
class IngestReport:
    """Counts of every file that an ingest met, read or not."""

    counts: Counter[tuple[str | None, str]] = field(default_factory=Counter)  # by kind and status
    actions: Counter[str] = field(default_factory=Counter)  # of the archived files
    faults: list[tuple[str, str]] = field(default_factory=list)  # path and reason; the first 1000
    left_out: int = 0
    absent: int = 0

    def _add(self, outcome: Outcome) -> None:
        if outcome.status == "absent":
            self.absent += outcome.action == "absent"  # else it went before it was ever read
            return
        self.counts[outcome.kind, outcome.status] += 1
        if outcome.status not in FAULTS:
            self.actions[outcome.action] += 1
        elif len(self.faults) < _MOST_LISTED:
            self.faults.append((outcome.path, outcome.reason or outcome.status))

    def _total(self, *statuses: str) -> int:
        return sum(count for (_, status), count in self.counts.items() if status in statuses)

    @property
    def stored(self) -> int:
        return self._total("stored")

    @property
    def indexed(self) -> int:
        return self._total("indexed")

    @property
    def not_archived(self) -> int:
        return self._total(*FAULTS)
