"""This module prepares the observations of a large table, called sources, for storing as runs.

Keys in random order make an SQL index write a page for nearly every row. So sources go into a table
that has no such index, in the order of their rows. A run is a batch of sources, which sorts its own
keys and appends them as blocks. Nothing that is already stored is touched, however large the
archive grows.
"""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from archive.model.observations import Observation, ObservationColumns
from archive.sky import healpix, names
from archive.store.index import run_keys
from archive.store.index.run_keys import KeyFamily

# The next three constants are part of the database format.
MAP_NSIDE = 16
CELL_COUNT = np.dtype([("cell", "<u2"), ("ra", "<f4"), ("dec", "<f4"), ("count", "<u4")])
DAY_COUNT = np.dtype([("day", "<i4"), ("count", "<u4")])
_MAX_SOURCES_PER_RUN = 1 << 21  # The keys of a whole run are held in memory.
_NUMBER_KEY_BOUNDS = ("0", ":")  # As text, every number sorts between these two.
_SHARED_COLUMNS = (
    "part", "loose", "mjd_start", "mjd_end", "exposure", "band", "instrument", "longitude",
    "wavelength_min", "wavelength_max", "type", "product", "facility", "level", "dataset",
)  # fmt: skip


class SourceBatch(NamedTuple):
    """A batch is some consecutive sources of a run. A column that they all lack is left out."""

    start: int  # This is the position of the first source in its run.
    size: int
    numbers: dict[str, np.ndarray]  # NaN stands for NULL.
    texts: dict[str, list[str | None] | list[str]]
    # Each is a source's position in the run, and the key of a further name.
    other_keys: list[tuple[int, str]]


def _split_first_names(columns: list[list[str]]) -> tuple[list[str], list[tuple[int, str]]]:
    """Return each row's first name, and the row number and key of every further name."""
    if len(columns) == 1:
        return columns[0], []
    shown, others = [], []
    keyed = zip(*map(names.object_name_keys, columns), strict=True)
    for n, (row_names, row_keys) in enumerate(zip(zip(*columns, strict=True), keyed, strict=True)):
        shown.append(next(filter(None, row_names), ""))
        _, *more = dict.fromkeys(filter(None, row_keys)) or [""]
        others += [(n, key) for key in sorted(more)]
    return shown, others


class RunBuilder:
    """This collects the search keys and the counts of one run, batch by batch."""

    def __init__(self, shared: Observation) -> None:
        self.shared, self.size = shared, 0
        self._entries: dict[KeyFamily, list[np.ndarray]] = {family: [] for family in KeyFamily}
        self._lengths: list[np.ndarray] = []
        # These are the least and the greatest key of each batch.
        self._name_keys: list[str] = []
        self._cells = np.zeros(12 * MAP_NSIDE**2, CELL_COUNT)
        self._days: list[np.ndarray] = []
        self._bands, self._exposure_count = Counter[str](), 0

    def can_add(self, sources: ObservationColumns) -> bool:
        """Return whether these sources share this run's values, and fit into it."""
        return (
            sources.shared == self.shared and self.size + len(sources.rows) <= _MAX_SOURCES_PER_RUN
        )

    def _add_keys(self, family: KeyFamily, keys: np.ndarray, places: np.ndarray) -> None:
        self._entries[family].append(run_keys.pack_entries(keys, places + self.size))

    def _add_name_keys(self, name_keys: list[str], places: np.ndarray) -> None:
        if name_keys:
            self._add_keys(
                KeyFamily.NAME, np.fromiter(run_keys.hash_names(name_keys), "u4"), places
            )
            self._name_keys += [min(name_keys), max(name_keys)]

    def _add_names(self, columns: list[list[str]], batch: SourceBatch) -> None:
        shown, others = _split_first_names(columns)
        keys, places = names.object_name_keys(shown), np.arange(batch.size)
        batch.texts["object"] = shown
        if keys is not shown:
            pairs = zip(keys, shown, strict=True)
            batch.texts["name_key"] = [None if key == name else key for key, name in pairs]
        if not all(shown):
            batch.texts["object"] = [name or None for name in shown]
            places = np.flatnonzero(list(map(bool, shown)))
            keys = [keys[n] for n in places.tolist()]
        self._add_name_keys(keys, places)
        self._add_name_keys([key for _, key in others], np.array([n for n, _ in others]))
        batch.other_keys.extend((self.size + n, key) for n, key in others)

    def _add_ids(self, ids: np.ndarray, batch: SourceBatch) -> None:
        """Add names that are integers. Each is its own key, and becomes text on insertion."""
        batch.numbers["object"] = ids
        self._add_keys(KeyFamily.NAME, run_keys.hash_numbers(ids), np.arange(batch.size))
        self._name_keys += _NUMBER_KEY_BOUNDS

    def _add_positions(self, ra: np.ndarray, dec: np.ndarray, batch: SourceBatch) -> None:
        places = np.flatnonzero(~np.isnan(ra))
        pixels = healpix.finest_pixels(ra[places], dec[places])
        self._add_keys(KeyFamily.PLACE, pixels >> run_keys.CELL_SHIFT, places)
        batch.numbers["cell"] = np.full(batch.size, np.nan)
        batch.numbers["cell"][places] = pixels >> run_keys.CELL_SHIFT
        coarse = pixels >> healpix.bits_below_nside(MAP_NSIDE)
        self._cells["count"] += np.bincount(coarse, minlength=len(self._cells)).astype("u4")
        self._cells["ra"][coarse], self._cells["dec"][coarse] = ra[places], dec[places]

    def _add_times(self, batch: SourceBatch) -> None:
        start = batch.numbers["mjd_start"]
        end = np.fmax(start, batch.numbers.pop("mjd_end", start))
        places = np.flatnonzero(~np.isnan(start))
        first, lengths = run_keys.times_to_keys(start[places]), np.zeros(batch.size, "u4")
        self._add_keys(KeyFamily.TIME, first, places)
        if (end > start).any():
            batch.numbers["mjd_end"] = np.where(end > start, end, np.nan)
            lengths[places] = run_keys.times_to_keys(end[places]) - first
        self._lengths.append(lengths)
        self._days.append(np.floor(start[places]).astype("i4"))

    def add(self, sources: ObservationColumns) -> SourceBatch:
        """Add sources to the run, and return the batch to insert for them."""
        batch = SourceBatch(self.size, len(sources.rows), sources.numbers(), {}, [])
        if not np.array_equal(sources.rows, self.size + np.arange(batch.size)):
            batch.numbers["row"] = sources.rows
        if len(sources.names) == 1 and isinstance(sources.names[0], np.ndarray):
            self._add_ids(sources.names[0], batch)
        elif sources.names:
            self._add_names(sources.texts(), batch)
        if sources.ra is not None and sources.dec is not None:
            self._add_positions(sources.ra, sources.dec, batch)
        if sources.mjd_start is not None:
            self._add_times(batch)
        else:
            self._lengths.append(np.zeros(batch.size, "u4"))
        if sources.night is not None:
            places = np.flatnonzero(~np.isnan(sources.night))
            self._add_keys(KeyFamily.NIGHT, sources.night[places], places)
        if sources.exposure is not None:
            self._exposure_count += int(np.count_nonzero(~np.isnan(sources.exposure)))
        if sources.band is not None:
            batch.texts["band"] = [band or None for band in sources.band]
            self._bands.update(filter(None, sources.band))
        self.size += batch.size
        return batch

    def make_blocks(self) -> Iterator[run_keys.KeyBlock]:
        for family, pieces in self._entries.items():
            if any(map(len, pieces)):
                lengths = np.concatenate(self._lengths) if family == KeyFamily.TIME else None
                yield from run_keys.make_key_blocks(family, np.concatenate(pieces), lengths)

    def _day_counts(self) -> np.ndarray:
        if self.shared.mjd_start is not None:
            return np.array([(self.shared.mjd_start // 1, self.size)], DAY_COUNT)
        days = np.concatenate([np.empty(0, "i4"), *self._days])
        return np.rec.fromarrays(np.unique(days, return_counts=True), dtype=DAY_COUNT)

    def make_row(self) -> dict[str, object]:
        """Return the run's row in the table of runs, without its ids and count of blocks."""
        self._cells["cell"] = np.arange(len(self._cells))
        shared = self.shared._replace(loose=int(self.shared.loose))
        return {name: getattr(shared, name) for name in _SHARED_COLUMNS} | {
            "is_summary": shared.is_summary or None,
            "bands": json.dumps(self._bands, sort_keys=True) if self._bands else None,
            "exposed": self._exposure_count,
            "timed": sum(map(len, self._entries[KeyFamily.TIME])),
            "least_key": min(self._name_keys, default=None),
            "greatest_key": max(self._name_keys, default=None),
            "cells": self._cells[self._cells["count"] > 0].tobytes(),
            "days": self._day_counts().tobytes(),
        }
