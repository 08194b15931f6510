"""This module defines what an ingest reports: its progress, each file's outcome, and the totals."""

from __future__ import annotations

import os
import re
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from archive.system.paths import name_of

FAULT_STATUSES = ("damaged", "unrecognised")
# An unrecognised file counts as a failure if its name promises a supported format. Any other
# unrecognised file is called foreign, and is only counted.
SUPPORTED_NAME_PATTERN = r"(?i)\.(fits?|fts|fz|pht|ecsv|vot|parquet)(\.(gz|bz2|xz|z|zip|zst))?$"
_MAX_LISTED_FAULTS = 1000
_MAX_LISTED_SUFFIXES = 8


def summarise_foreign_files(suffixes: Counter[str]) -> str:
    """Return one line that counts the foreign files by suffix."""
    common = suffixes.most_common(_MAX_LISTED_SUFFIXES)
    counts = [f"{count:,} {suffix or 'without a suffix'}" for suffix, count in common]
    if more := suffixes.total() - sum(count for _, count in common):
        counts.append(f"{more:,} more")
    amount = "1 file" if suffixes.total() == 1 else f"{suffixes.total():,} files"
    return f"{amount} of no known kind ({', '.join(counts)}): --keep-others stores such files too."


class Outcome(NamedTuple):
    """An outcome says what an ingest did with one file."""

    path: str
    status: str
    kind: str | None
    # The action is new, updated, moved, completed, healed, returned, unchanged, kept, changing or
    # absent.
    action: str
    reason: str | None = None

    @property
    def foreign_suffix(self) -> str | None:
        """Return the suffix of a foreign file, or None for any other file.

        A file is foreign if it is of no known kind, and its name does not promise one.
        """
        name = name_of(self.path)
        if (
            self.status != "unrecognised"
            or self.action == "kept"
            or re.search(SUPPORTED_NAME_PATTERN, name)
        ):
            return None
        return os.path.splitext(name)[1].lower()


class Progress(NamedTuple):
    """Progress counts the new or changed files that an ingest has read, and their bytes."""

    files: int
    all_files: int
    size: int
    all_size: int


@dataclass
class IngestReport:
    """An ingest report counts every file that an ingest met, whether or not it was read.

    `counts` counts the files by kind and status, `actions` the archived ones by action, and
    `foreign` those of no known kind by suffix. `faults` has the path and the reason for the first
    1000 files that were not archived.
    """

    counts: Counter[tuple[str | None, str]] = field(default_factory=Counter)
    actions: Counter[str] = field(default_factory=Counter)
    faults: list[tuple[str, str]] = field(default_factory=list)
    left_out: int = 0
    absent: int = 0
    foreign: Counter[str] = field(default_factory=Counter)

    def _add(self, outcome: Outcome) -> None:
        if outcome.status == "absent":
            # With any other action, the file vanished before it was ever read.
            self.absent += outcome.action == "absent"
            return
        self.counts[outcome.kind, outcome.status] += 1
        if (suffix := outcome.foreign_suffix) is not None:
            self.foreign[suffix] += 1
        if outcome.status not in FAULT_STATUSES:
            self.actions[outcome.action] += 1
        elif len(self.faults) < _MAX_LISTED_FAULTS:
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
        return self._total(*FAULT_STATUSES)
