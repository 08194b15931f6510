"""What an ingest did."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

FAULTS = ("damaged", "unrecognised")
# A file with such a name that is not recognised has failed. Any other is merely foreign.
OWN_NAME = r"(?i)\.(fits?|fts|fz|pht)(\.(gz|bz2|xz|z|zip|zst))?$"
_MOST_LISTED = 1000
_MOST_SUFFIXES = 8


def foreign_summary(suffixes: Counter[str]) -> str:
    common = suffixes.most_common(_MOST_SUFFIXES)
    counts = [f"{count:,} {suffix or 'without a suffix'}" for suffix, count in common]
    if more := suffixes.total() - sum(count for _, count in common):
        counts.append(f"{more:,} more")
    amount = "1 file" if suffixes.total() == 1 else f"{suffixes.total():,} files"
    return f"{amount} of no known kind ({', '.join(counts)}): --keep-others stores such files too."


class Outcome(NamedTuple):
    """What became of one file."""

    path: str
    status: str
    kind: str | None
    action: str  # new, updated, moved, completed, healed, returned, unchanged, kept or changing
    reason: str | None = None

    @property
    def foreign_suffix(self) -> str | None:
        """For a file that is of no known kind, and whose name does not promise one."""
        name = os.path.basename(self.path)
        if self.status != "unrecognised" or self.action == "kept" or re.search(OWN_NAME, name):
            return None
        return os.path.splitext(name)[1].lower()


class Progress(NamedTuple):
    """How many of the new or changed files an ingest has read, and of their bytes."""

    files: int
    all_files: int
    size: int
    all_size: int


@dataclass
class IngestReport:
    """Counts of every file that an ingest met, read or not."""

    counts: Counter[tuple[str | None, str]] = field(default_factory=Counter)  # by kind and status
    actions: Counter[str] = field(default_factory=Counter)  # of the archived files
    faults: list[tuple[str, str]] = field(default_factory=list)  # path and reason; the first 1000
    left_out: int = 0
    absent: int = 0
    foreign: Counter[str] = field(default_factory=Counter)  # files of no known kind, by suffix

    def _add(self, outcome: Outcome) -> None:
        if outcome.status == "absent":
            self.absent += outcome.action == "absent"  # else it went before it was ever read
            return
        self.counts[outcome.kind, outcome.status] += 1
        if (suffix := outcome.foreign_suffix) is not None:
            self.foreign[suffix] += 1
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
