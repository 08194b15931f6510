"""This module adds up files, observations and exposure time in groups, for `summary`."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, islice
from operator import attrgetter

import sqlalchemy as sa

from archive.model.filters import Filters
from archive.model.frame_types import CALIBRATION_FRAME_TYPES
from archive.model.results import Cell, Total
from archive.query.filters.to_sql import FOREVER_DAYS
from archive.query.reports import group_keys
from archive.query.search.files import find_matches
from archive.query.search.observations import replace_null
from archive.store.db.session import Session
from archive.store.index.selects import Index
from archive.store.schema import files, versions

log = logging.getLogger("archive")

Group = tuple[Cell, ...]

_BATCH_OBSERVATIONS = 2000  # The header keywords of this many observations are read together.
_SLACK_DAYS = 1e-8  # End times that are this close count as equal.


def _order_by_content(index: Index) -> Sequence[sa.ColumnElement]:
    """Return the sort order: by content, and within a file by start, the longest interval first."""
    interval = (
        replace_null(index.c.mjd_start, FOREVER_DAYS),
        -replace_null(index.c.mjd_end, FOREVER_DAYS),
    )
    return index.c.content_id, files.c.id, versions.c.version, *interval


def _skip_duplicate_files(rows: Iterator[sa.Row]) -> Iterator[sa.Row]:
    """Yield only the rows of the first file or version that has each content."""
    for _, copies in groupby(rows, attrgetter("by_0")):
        _, first = next(groupby(copies, attrgetter("file_id", "version")))
        yield from first


@dataclass(slots=True)
class _GroupTotal:
    files: int = 0
    observations: int = 0
    exposure: float = 0
    content: int | None = None  # This is the id of the last content that was added.
    until: float = -FOREVER_DAYS  # That content's exposure is counted up to this MJD.

    def add(self, content: int, end: float | None, exposure: float | None) -> None:
        """Add an observation. They must come in the order of `_order_by_content`.

        Its exposure counts only if it ends after those already counted in the same file, since the
        fibres of an exposure, or the stars of a frame, share one exposure time.
        """
        if content != self.content:
            self.files, self.content, self.until = self.files + 1, content, -FOREVER_DAYS
        self.observations += 1
        if (
            exposure
            and (reached := FOREVER_DAYS if end is None else end) > self.until + _SLACK_DAYS
        ):
            self.exposure, self.until = self.exposure + exposure, reached


class _RepeatedLights:
    """This class notices light frames that are one exposure in different files.

    A calibrated frame and its raw original are such a pair.
    """

    def __init__(self) -> None:
        self._first: dict[tuple[object, ...], int] = {}
        self._count, self._example = 0, ""

    def add_rows(self, rows: list[sa.Row]) -> None:
        for row in rows:
            # A start at midnight is taken for a date without a time, which proves nothing.
            if row.type == "light" and (start := row.mjd_start) and start % 1:
                content = row.by_0
                if self._first.setdefault((start, row.instrument, row.band), content) != content:
                    self._count, self._example = self._count + 1, row.path

    def warn(self) -> None:
        if self._count:
            log.warning(
                "Light frames with the same camera and start time as another were counted again: "
                "%s, such as %s. If they are processed copies, choose the raw ones with --path.",
                f"{self._count:,}",
                self._example,
            )


def _read_batches(
    session: Session, filters: Filters, left_out: Counter[str]
) -> Iterator[list[sa.Row]]:
    """Yield the matching observations, but count and drop those whose type is in `left_out`."""
    rows = _skip_duplicate_files(
        row for row, _ in find_matches(session, filters, _order_by_content)
    )
    while batch := list(islice(rows, _BATCH_OBSERVATIONS)):
        if left_out.keys():
            left_out.update(row.type for row in batch if row.type in left_out)
            batch = [row for row in batch if row.type not in left_out]
        yield batch


def _log_left_out(left_out: Counter[str]) -> None:
    if listed := ", ".join(f"{name} {count:,}" for name, count in left_out.items() if count):
        log.info("Left out, by type: %s. To count those, use --type or --by type.", listed)


def _make_sort_key(group: Group) -> list[tuple[int, object]]:
    """Return a key that sorts numbers first, then texts (ignoring case), then missing values."""
    return [
        (2, 0) if cell is None else (1, cell.casefold()) if isinstance(cell, str) else (0, cell)
        for cell in group
    ]


def compute_totals(session: Session, filters: Filters, by: Sequence[str]) -> Iterator[Total]:
    """Yield the total of each group, in sorted order.

    Calibration frames and stacks are left out, unless the user filters or groups by type.
    """
    by_type = filters.types or "type" in by
    left_out = Counter[str](
        {} if by_type else dict.fromkeys(("stack", *CALIBRATION_FRAME_TYPES), 0)
    )
    grouper, sums = group_keys.Grouper(session, by), dict[Group, _GroupTotal]()
    repeats = _RepeatedLights()
    for batch in _read_batches(session, filters, left_out):
        repeats.add_rows(batch)
        for row, group in zip(batch, grouper.assign_groups(batch), strict=True):
            if group not in sums:
                sums[group] = _GroupTotal()
            sums[group].add(row.by_0, row.mjd_end, row.exposure)
    _log_left_out(left_out)
    repeats.warn()
    for spellings in grouper.list_merged_bands():
        log.info("Counted as one band: %s. --band needs each spelling.", ", ".join(spellings))
    named = {grouper.spell_group(group): total for group, total in sums.items()}
    for group in sorted(named, key=_make_sort_key):
        total = named[group]
        cells = dict(zip(by, group, strict=True))
        yield Total(cells, total.files, total.observations, float(total.exposure))
