"""One object's brightness across files."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from archive.errors import UsageError
from archive.model.filters import Filters
from archive.present.listing import fields
from archive.query import photometry, search
from archive.store.session import Session

log = logging.getLogger("archive")

POINTS = fields("mjd:real:d value:real error:real unit band path source")
QUANTITIES = ("magnitude", "flux")
_MATRIX = ", ".join(f"finf_{min(i, j)}_{max(i, j)}" for i in range(1, 6) for j in range(1, 6))

Rows = Iterator[tuple[Any, ...]]


def _by_file(session: Session, filters: Filters, kind: str) -> Iterator[list[Sequence[Any]]]:
    if not filters.kinds or kind in filters.kinds:
        found = search.observations(session, replace(filters, kinds=(kind,)), order=search.BY_FILE)
        for _, rows in groupby(found, lambda row: row[0]):
            yield list(rows)


def _beta1_error(matrix: Sequence[float]) -> float | None:
    """The inverse of the information matrix is the covariance."""
    information = np.reshape(matrix, (5, 5))
    known = np.diag(information) > 0
    if not known[0]:
        return None
    try:
        variance = np.linalg.inv(information[np.ix_(known, known)])[0, 0]
    except np.linalg.LinAlgError:
        return None
    return math.sqrt(variance) if variance > 0 else None


def _crossings(session: Session, filters: Filters) -> Rows:
    for rows in _by_file(session, filters, "hipparcos-fovc"):
        sql = (
            f'SELECT "row", beta1, {_MATRIX} FROM fovc_crossings WHERE file_id = ? AND "row" IN (*)'
        )
        values = {
            row[0]: row[1:] for row in session.among(sql, [row[4] for row in rows], rows[0][0])
        }
        for row in rows:
            beta1, *matrix = values[row[4]]
            yield (row[8] + row[9]) / 2, beta1, _beta1_error(matrix), "ct", row[11], row[1], row[5]


def _brightness(
    magnitude: float | None, flux: float | None, quantity: str | None, default: str
) -> tuple[float, str] | None:
    choices = {"magnitude": (magnitude, "mag"), "flux": (flux, "adu")}
    for name in [quantity] if quantity else sorted(choices, key=lambda name: name != default):
        value, unit = choices[name]
        if value is not None:
            return value, unit
    return None


def _meteors(
    session: Session, filters: Filters, object_id: int | None, quantity: str | None
) -> Rows:
    for rows in _by_file(session, filters, "omdx"):
        file_id, path = rows[0][:2]
        matched = {(row[3], row[4]): row for row in rows}
        event = matched.get((0, None))
        for hdu, number, mjd, ra, *brightness in session.all(
            "SELECT hdu, object_id, mjd, ra, magnitude, flux FROM omdx_detections WHERE "
            "file_id = ?",
            file_id,
        ):
            # A detection without a direction is no observation, so its event stands for it.
            timely = mjd is not None and (filters.after or -math.inf) <= mjd < (
                filters.before or math.inf
            )
            row = matched.get((hdu, number)) or (event if ra is None and timely else None)
            found = _brightness(brightness[0], brightness[1], quantity, "magnitude")
            if row and found and mjd is not None and object_id in (None, number):
                yield (
                    mjd,
                    found[0],
                    None,
                    found[1],
                    None,
                    path,
                    f"{row[5] or 'object'}/{number:02X}",
                )
        for part, number, *brightness in session.all(
            'SELECT part, "row", star_mag, star_flux FROM omdx_stars WHERE file_id = ?', file_id
        ):
            # A reference star's magnitude is the catalogue's; only its flux was measured.
            row, found = (
                matched.get((part, number)),
                _brightness(brightness[0], brightness[1], quantity, "flux"),
            )
            if row and found and row[8] is not None and object_id is None:
                yield (
                    (row[8] + row[9]) / 2,
                    found[0],
                    None,
                    found[1],
                    None,
                    path,
                    row[5] or f"star {number}",
                )


def points(
    session: Session,
    filters: Filters,
    *,
    star: int | None = None,
    aperture: int | None = None,
    comparison: int | None = None,
    quantity: str | None = None,
) -> list[tuple[Any, ...]]:
    """Rows of POINTS, in order of time."""
    if not (filters.names or filters.cone or star is not None):
        raise UsageError("a light curve is of one object: give --object, --near or --star")
    if quantity not in (None, *QUANTITIES):
        raise UsageError(f"--quantity is {' or '.join(QUANTITIES)}, not {quantity!r}")
    try:
        star, aperture, comparison = (
            None if n is None else int(str(n)) for n in (star, aperture, comparison)
        )
    except ValueError:
        raise UsageError("star, aperture and comparison are ids, which are whole numbers") from None
    found: list[tuple[Any, ...]] = []
    if (not filters.kinds or "cmunipack" in filters.kinds) and quantity != "flux":
        found += photometry.points(session, filters, star, aperture, comparison)
    if comparison is None and (filters.names or filters.cone or filters.kinds == ("omdx",)):
        found += _meteors(session, filters, star, quantity)
        if star is None and quantity != "magnitude":
            found += _crossings(session, filters)
    for what, column in (("units", 3), ("bands", 4), ("sources", 6)):
        kinds = sorted(
            {
                str(row[column] or "none")
                for row in found
                if what != "sources" or row[6][:5] != "star "
            }
        )
        if len(kinds) > 1:
            log.warning(
                "The light curve holds %d %s (%s); a column tells them apart",
                len(kinds),
                what,
                ", ".join(kinds[:8]),
            )
    return sorted(found, key=lambda row: (row[0], row[5], row[6]))
