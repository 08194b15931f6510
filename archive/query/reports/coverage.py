"""This module counts observations across the sky and by day, for the portal's home page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import sqlalchemy as sa

from archive.model.status import Coverage, SkyCell, SkyPixel
from archive.query.filters import private_files
from archive.query.reports import sky_pixels, status
from archive.query.search import result_cache
from archive.sky import healpix, position_sets, shapes
from archive.store.db.session import Session
from archive.store.index import run_keys, runs, selects
from archive.store.index.run_builder import DAY_COUNT, MAP_NSIDE
from archive.store.index.selects import Index
from archive.store.schema import files, observations, versions
from archive.store.schema import runs as run_table

Days = Counter[int]
Spans = Counter[tuple[int, int]]

_MAX_SKY_CELLS = 768
_OBSERVATION, _RUN = observations.c, run_table.c
_CELL = _OBSERVATION.pixel.bitwise_rshift(
    sa.literal_column(str(healpix.bits_below_nside(MAP_NSIDE)))
).label("cell")
_COUNT_BY_CELL = (
    sa.select(
        _CELL,
        sa.func.count().label("observations"),
        sa.func.count(_OBSERVATION.row).label("rows"),
        sa.func.min(_OBSERVATION.ra).label("ra"),
        sa.func.avg(_OBSERVATION.dec).label("dec"),
    )
    .select_from(selects.SINGLE.in_versions)
    .where(versions.c.findable, _OBSERVATION.pixel.is_not(None))
    .group_by(_CELL)
)


def _floor(value: sa.ColumnElement) -> sa.ColumnElement[int]:
    """Round down. PostgreSQL's cast rounds, SQLite's truncates, and not every SQLite has FLOOR."""
    whole = sa.cast(value, sa.Integer)
    return whole - sa.cast(value < whole, sa.Integer)


def _count_by_days(
    session: Session, index: Index, count: sa.ColumnElement, *tests: sa.ColumnElement[bool]
) -> Iterator[tuple[int, int, int]]:
    """Yield a first and a last day, and their count. An end at midnight is in the day before."""
    first, after = _floor(index.c.mjd_start).label("first"), _floor(-index.c.mjd_end).label("after")
    query = sa.select(first, after, count).select_from(index.in_versions).group_by(first, after)
    for day, negated, number in session.all(
        query.where(versions.c.findable, index.c.mjd_start.is_not(None), *tests)
    ):
        yield day, day if negated is None else -negated - 1, int(number)


def _count_crossing_sources(session: Session) -> Iterator[tuple[int, int, int]]:
    """Count the sources that reach into a later day. A run of mere instants is not read."""
    sources = selects.PACKED_BY_RUN
    is_crossing = sources.c.mjd_end > _floor(sources.c.mjd_start) + 1
    for first_id in run_keys.find_runs_with_durations(session):
        in_run = _RUN.first_id == first_id
        yield from _count_by_days(session, sources, sa.func.count(), in_run, is_crossing)


def _count_times(session: Session, run_days: np.ndarray) -> tuple[Days, Spans]:
    """Count the observations by the day of their start, and those that reach into a later day."""
    unique, positions = np.unique(run_days["day"], return_inverse=True)
    sums = np.bincount(positions, run_days["count"]).astype(int)
    days, spans = Days(dict(zip(unique.tolist(), sums.tolist(), strict=True))), Spans()
    single = list(_count_by_days(session, selects.SINGLE, sa.func.count()))
    for first, _, count in single:
        days[first] += count
    sizes = sa.func.sum(_RUN.last_id - _RUN.first_id + 1)
    for first, last, count in (
        *single,
        *_count_by_days(session, selects.RUNS, sizes, _RUN.timed == 0),
        *_count_crossing_sources(session),
    ):
        if last > first:
            spans[first, last] += count
    return days, spans


def _make_sky_cells(cells: sky_pixels.CellCounts) -> list[SkyCell]:
    """Return the HEALPix cells that hold observations.

    If they would crowd a map, each four cells are merged into one, at their mean position.
    """
    ra, dec, counts, _ = cells
    if np.count_nonzero(counts) > _MAX_SKY_CELLS:
        weighted = position_sets.to_unit_vectors(ra, dec) * counts[:, None]
        ra, dec = shapes.vectors_to_positions(weighted.reshape(-1, 4, 3).sum(axis=1))
        counts = counts.reshape(-1, 4).sum(axis=1)
    return list(map(SkyCell, *(values[counts > 0].tolist() for values in (ra, dec, counts))))


def _count_by_cell_and_day(session: Session) -> tuple[list[SkyCell], list[SkyPixel], Days, Spans]:
    """Add up the stored counts of the runs of large tables and those of single observations."""
    ra, dec = np.zeros((2, 12 * MAP_NSIDE**2))
    counts, pointings = np.zeros((2, len(ra)), int)
    run_days = [np.empty(0, DAY_COUNT)]
    for cells, day_counts in runs.read_run_counts(session):
        ra[cells["cell"]], dec[cells["cell"]] = cells["ra"], cells["dec"]
        counts[cells["cell"]] += cells["count"]
        run_days.append(day_counts)
    for row in session.all(_COUNT_BY_CELL):
        ra[row.cell], dec[row.cell] = row.ra, row.dec
        counts[row.cell] += row.observations
        pointings[row.cell] = row.observations - row.rows
    counted = sky_pixels.CellCounts(ra, dec, counts, pointings)
    pixels = sky_pixels.choose_pixels(session, counted)
    return _make_sky_cells(counted), pixels, *_count_times(session, np.concatenate(run_days))


def compute_coverage(session: Session, hides_private: bool) -> Coverage:
    sky, pixels, days, spans = result_cache.get_latest(
        session, "coverage", partial(_count_by_cell_and_day, session)
    )
    recent = status.list_recent_files(
        session, files.c.fault.is_(None) & private_files.select_shown(hides_private)
    )
    return Coverage(list(sky), dict(days), recent, pixels=list(pixels), spans=dict(spans))
