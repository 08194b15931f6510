"""This module builds a star's light curve from its mean signal at each field-of-view crossing."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from archive.formats.file_access import FilesOfKind, hit_position
from archive.model.curves import CurveRequest, Measurement
from archive.model.filters import Filters

_PARAMETERS = range(1, 6)
# These columns hold the information matrix, row by row. The matrix is symmetric.
INFORMATION_MATRIX_COLUMNS = [
    [f"finf_{min(i, j)}_{max(i, j)}" for j in _PARAMETERS] for i in _PARAMETERS
]
_COLUMNS = (
    "row",
    "beta1",
    *sorted({name for names in INFORMATION_MATRIX_COLUMNS for name in names}),
)


def signal_measurement(
    mjd: float, beta1: float, error: float | None, band: str | None, star: str | None
) -> Measurement:
    return Measurement(mjd, beta1, error, "ct", band, star, "β₁ (counts per sample)")


def _beta1_error(matrix: Sequence[Sequence[float]]) -> float | None:
    """Return the error of β₁ from the covariance, which is the information matrix's inverse."""
    information = np.array(matrix)
    known = np.diag(information) > 0
    if not known[0]:
        return None
    try:
        variance = np.linalg.inv(information[np.ix_(known, known)])[0, 0]
    except np.linalg.LinAlgError:
        return None
    return math.sqrt(variance) if variance > 0 else None


def read_crossing_curves(
    holdings: FilesOfKind, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    """Yield a path and a point for each crossing that the filters match."""
    if request.is_by_id or request.column or request.quantity == "magnitude":
        return
    for file, hits in holdings.by_file(filters):
        matched = {hit.row: hit for hit in hits if hit.row is not None}
        for crossing in file.records("fovc_crossings", _COLUMNS, list(matched)):
            hit = matched[crossing["row"]]
            error = _beta1_error(
                [[crossing[name] for name in names] for names in INFORMATION_MATRIX_COLUMNS]
            )
            if hit.mjd is not None:
                point = signal_measurement(hit.mjd, crossing["beta1"], error, hit.band, hit.object)
                yield file.path, point._replace(position=hit_position(holdings, hit))
