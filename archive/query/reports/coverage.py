"""This module counts observations across the sky and by day, for the portal's home page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from functools import partial

import numpy as np
import sqlalchemy as sa

from archive.model.status import Coverage, SkyCell
from archive.query.reports import status
from archive.query.search import result_cache
from archive.sky import healpix, position_sets, shapes
from archive.store.db.session import Session
from archive.store.index import runs, selects
from archive.store.index.run_builder import DAY_COUNT, MAP_NSIDE
from archive.store.schema import files, observations, versions

_MOST_CELLS = 768
_SEEN = observations.c
_COUNTED = (
    sa.select(sa.func.count().label("observations"))
    .select_from(selects.SINGLE.in_versions)
    .where(versions.c.findable)
)
_CELL = _SEEN.pixel.bitwise_rshift(sa.literal_column(str(healpix.shift(MAP_NSIDE)))).label("cell")
_CELLS = (
    _COUNTED.add_columns(
        _CELL, sa.func.min(_SEEN.ra).label("ra"), sa.func.avg(_SEEN.dec).label("dec")
    )
    .where(_SEEN.pixel.is_not(None))
    .group_by(_CELL)
)


def _days(session: Session) -> Counter[int]:
    """Count the single observations by the whole MJD of their start."""
    # PostgreSQL's cast would round, and some builds of SQLite have no FLOOR.
    start = sa.func.floor(_SEEN.mjd_start) if session.postgres else _SEEN.mjd_start
    day = sa.cast(start, sa.Integer).label("day")
    query = _COUNTED.add_columns(day).where(_SEEN.mjd_start.is_not(None)).group_by(day)
    return Counter({row.day: row.observations for row in session.all(query)})


def _summed(day_counts: np.ndarray) -> Counter[int]:
    days, positions = np.unique(day_counts["day"], return_inverse=True)
    sums = np.bincount(positions, day_counts["count"]).astype(int)
    return Counter(dict(zip(days.tolist(), sums.tolist(), strict=True)))


def _sky_cells(ra: np.ndarray, dec: np.ndarray, counts: np.ndarray) -> list[SkyCell]:
    """Return the HEALPix cells that hold observations.

    If they would crowd a map, each four cells are merged into one, at their mean position.
    """
    if np.count_nonzero(counts) > _MOST_CELLS:
        weighted = position_sets.vectors(ra, dec) * counts[:, None]
        ra, dec = shapes.angles(weighted.reshape(-1, 4, 3).sum(axis=1))
        counts = counts.reshape(-1, 4).sum(axis=1)
    return list(map(SkyCell, *(values[counts > 0].tolist() for values in (ra, dec, counts))))


def _counted(session: Session) -> tuple[list[SkyCell], Counter[int]]:
    """Add up the stored counts of the runs of large tables and those of single observations."""
    ra, dec = np.zeros((2, 12 * MAP_NSIDE**2))
    counts, run_days = np.zeros(len(ra), int), [np.empty(0, DAY_COUNT)]
    for cells, day_counts in runs.counts(session):
        ra[cells["cell"]], dec[cells["cell"]] = cells["ra"], cells["dec"]
        counts[cells["cell"]] += cells["count"]
        run_days.append(day_counts)
    for row in session.all(_CELLS):
        ra[row.cell], dec[row.cell] = row.ra, row.dec
        counts[row.cell] += row.observations
    days = _summed(np.concatenate(run_days))
    days.update(_days(session))
    return _sky_cells(ra, dec, counts), days


def coverage(session: Session, hidden_kinds: Sequence[str]) -> Coverage:
    sky, days = result_cache.recalled(session, "coverage", partial(_counted, session))
    recent = status.recent(session, files.c.fault.is_(None) & status.is_shown(hidden_kinds))
    return Coverage(list(sky), dict(days), recent)
