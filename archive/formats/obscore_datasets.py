"""This module decides which observations are datasets. ObsCore has a row for each dataset.

A dataset is an image, a spectrum, an event list or their like. A whole catalogue is one dataset,
and so is a coadded spectrum of many exposures. An added observation, the summary, stands for each
of those.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property, partial

import numpy as np

from archive.model.observations import Observation, ObservationColumns
from archive.sky import footprints, position_sets, positions
from archive.sky.event_footprint import PositionCloud

_ROW_PRODUCTS = ("spectrum", "visibility")  # In these products, one row can be a dataset.
_VAGUE_PRODUCTS = (None, "measurements")
_SHARED_FIELDS = ("band", "instrument", "facility", "type", "product", "exposure")
_BATCH_ROWS = 10_000


class _CatalogueSummary:
    """This gathers the summary of a file that has no other dataset.

    It takes each value from the headers, or failing that from the rows.
    """

    def __init__(self) -> None:
        self._header: Observation | None = None
        self._rows: Observation | None = None  # This has the values that all rows share.
        self._waiting: list[Observation] = []
        self._names: set[str] = set()
        self._times: list[float] = []
        self._direction = np.zeros(3)

    @cached_property
    def _cloud(self) -> PositionCloud:  # Most files have a dataset, and never need this.
        return PositionCloud(with_strays=True)

    def _share(self, observation: Observation) -> None:
        """Forget the shared values that this observation does not have."""
        shared = self._rows or observation
        unshared: dict = {
            n: None for n in _SHARED_FIELDS if getattr(shared, n) != getattr(observation, n)
        }
        self._rows = shared._replace(**unshared)

    def _add_places(self, ra: np.ndarray, dec: np.ndarray) -> None:
        self._cloud.add(ra, dec)
        self._direction += np.nansum(position_sets.to_unit_vectors(ra, dec), axis=0)

    def _add_times(self, *columns: np.ndarray | None) -> None:
        known = np.concatenate([self._times, *(one for one in columns if one is not None)])
        if not np.isnan(known).all():
            self._times = [float(np.nanmin(known)), float(np.nanmax(known))]

    def _add_names(self, given: Iterable[str]) -> None:
        """Collect up to two names, which are enough to show that there are several objects."""
        for name in filter(None, given):
            if len(self._names) > 1:
                return
            self._names.add(name)

    def _flush(self) -> None:
        batch, self._waiting = self._waiting, []
        numbers = np.array([(o.ra, o.dec, o.mjd_start, o.mjd_end) for o in batch], float)
        ra, dec, start, end = numbers.reshape(-1, 4).T
        self._add_places(ra, dec)
        self._add_times(start, end)
        self._add_names(one.names[0] for one in batch if one.names)
        for one in {(o.band, o.instrument, o.exposure): o for o in batch}.values():
            self._share(one)

    def add(self, item: Observation | ObservationColumns) -> None:
        if isinstance(item, ObservationColumns):
            self._add_sources(item)
        elif item.row is None and not (self._header or self._rows or self._waiting):
            self._header = item
        elif not (self._header and self._header.footprint):  # A footprint covers the rows.
            self._waiting.append(item)
            if len(self._waiting) == _BATCH_ROWS:
                self._flush()

    def _add_sources(self, found: ObservationColumns) -> None:
        self._share(found.shared if found.band is None else found.shared._replace(band=None))
        if found.ra is not None and found.dec is not None:
            self._add_places(found.ra, found.dec)
        stated = np.array([found.shared.mjd_start, found.shared.mjd_end], float)
        self._add_times(found.mjd_start, found.mjd_end, stated)
        for column in found.names[:1]:
            self._add_names(map(str, column))

    def summary(self) -> Observation | None:
        self._flush()
        header, rows = self._header, self._rows
        if header is None or rows is None:
            whole = header or rows and rows._replace(names=(), inferred=(), ra=None, dec=None)
        else:
            lacking = {
                name: getattr(rows, name) for name in _SHARED_FIELDS if not getattr(header, name)
            }
            whole = header._replace(**lacking, level=rows.level or header.level)
        if whole is None:
            return None
        if not whole.names and len(self._names) == 1:
            whole = whole._replace(names=tuple(self._names))
        if self._times:
            self._add_times(np.array([whole.mjd_start, whole.mjd_end], float))
            whole = whole._replace(mjd_start=self._times[0], mjd_end=self._times[1])
        if self._cloud.centre and not whole.footprint:
            ra, dec = positions.vector_to_position(*self._direction.tolist()) or self._cloud.centre
            whole = whole._replace(ra=ra, dec=dec, footprint=self._cloud.footprint())
        return whole._replace(row=None, names=whole.names[:1], inferred=(), night=None, loose=0)


def _summarise_exposures(sources: ObservationColumns, firsts: np.ndarray) -> ObservationColumns:
    """Return a summary of each row, which lasts from its first exposure to its last."""

    def each(combine: np.ufunc, values: np.ndarray | None) -> np.ndarray | None:
        return None if values is None else combine.reduceat(values, firsts)

    first = partial(each, np.fmin)
    return ObservationColumns(
        sources.shared._replace(is_summary=True),
        sources.total,
        sources.rows[firsts],
        [[column[n] for n in firsts.tolist()] for column in sources.texts()[:1]],
        first(sources.ra),
        first(sources.dec),
        first(sources.mjd_start),
        each(np.fmax, sources.mjd_end),
        each(np.add, sources.exposure),
    )


def _mark_rows(sources: ObservationColumns, least_level: int) -> Iterator[ObservationColumns]:
    """Mark each row as a dataset, or add a summary of each if some have several exposures."""
    level = max(sources.shared.level or 0, least_level)
    own = sources._replace(shared=sources.shared._replace(dataset=0, level=level))
    (firsts,) = np.nonzero(np.diff(sources.rows, prepend=-1))
    yield from (
        [own] if len(firsts) == len(sources.rows) else [sources, _summarise_exposures(own, firsts)]
    )


def _centred_summary(observation: Observation) -> Observation | None:
    """Return a summary at the centre of a field whose target lies outside it, as in a cutout."""
    if not observation.footprint or observation.ra is None or observation.dec is None:
        return None
    if footprints.touches_footprint(
        footprints.pack_footprint(observation.footprint),
        positions.to_unit_vector(observation.ra, observation.dec),
        0,
    ):
        return None
    corners = position_sets.to_unit_vectors(*np.reshape(observation.footprint, (-1, 2)).T)
    ra, dec = positions.vector_to_position(*corners.sum(axis=0).tolist()) or (
        observation.ra,
        observation.dec,
    )
    return observation._replace(ra=ra, dec=dec, is_summary=True)


def mark_datasets(
    found: Iterable[Observation | ObservationColumns], least_level: int
) -> Iterator[Observation | ObservationColumns]:
    """Yield a file's observations with its datasets marked, and the summaries that it needs."""
    catalogue, has_dataset = _CatalogueSummary(), False
    numbers: dict[tuple[int, int | None], int] = defaultdict(int)

    def as_dataset(one: Observation) -> Observation:
        level, number = max(one.level or 0, least_level), numbers[one.part, one.row]
        numbers[one.part, one.row] += 1
        return one._replace(dataset=number, level=level)

    for item in found:
        if isinstance(item, ObservationColumns):
            is_dataset = item.shared.product in _ROW_PRODUCTS
        else:
            is_dataset = (
                item.product not in _VAGUE_PRODUCTS
                if item.row is None
                else item.product in _ROW_PRODUCTS
            )
        has_dataset |= is_dataset
        if not has_dataset:
            catalogue.add(item)
        if not is_dataset:
            yield item
        elif isinstance(item, ObservationColumns):
            yield from _mark_rows(item, least_level)
        elif centred := _centred_summary(item):
            yield from (item, as_dataset(centred))
        else:
            yield as_dataset(item)
    if not has_dataset and (summary := catalogue.summary()):
        yield as_dataset(summary._replace(is_summary=True))
