"""This module converts between the times at which light reaches the Earth and the barycentre.

The Sun can take the barycentre's place. All times are for the centre of the Earth, from which a
site on its surface differs by at most 0.02 s.
"""

from __future__ import annotations

import warnings
from typing import Literal

import erfa
import numpy as np

from archive.sky.positions import to_unit_vector
from archive.sky.times import JD_AT_MJD_ZERO, SECONDS_PER_DAY

TimeOrigin = Literal["barycentre", "sun"]

# The Earth's position is computed this often, and extrapolated in a straight line from the nearest
# one. That is good to 2 ms.
_EARTH_POSITIONS_PER_DAY = 4


def _light_lead_days(
    mjd: np.ndarray, position: tuple[float, float], origin: TimeOrigin
) -> np.ndarray:
    """Return the days by which light from `position` reaches the Earth before the origin."""
    nodes, nearest = np.unique(
        np.round(mjd * _EARTH_POSITIONS_PER_DAY) / _EARTH_POSITIONS_PER_DAY, return_inverse=True
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ERFA warns of a year outside 1900 to 2100.
        from_sun, from_barycentre = erfa.epv00(JD_AT_MJD_ZERO, nodes)
    earth, towards = (
        from_sun if origin == "sun" else from_barycentre,
        np.array(to_unit_vector(*position)),
    )
    along, speed = earth["p"] @ towards, earth["v"] @ towards
    return (along[nearest] + speed[nearest] * (mjd - nodes[nearest])) * erfa.AULT / SECONDS_PER_DAY


def utc_to_tt(utc: np.ndarray) -> np.ndarray:
    """Convert MJDs from UTC to TT, which stays within 2 ms of TDB."""
    with warnings.catch_warnings():
        # ERFA warns of a "dubious year" before 1960, and past its table of leap seconds.
        warnings.simplefilter("ignore")
        whole, part = erfa.taitt(*erfa.utctai(JD_AT_MJD_ZERO, utc))
    return (whole - JD_AT_MJD_ZERO) + part


def utc_to_bjd_tdb(utc: np.ndarray, position: tuple[float, float]) -> np.ndarray:
    """Return the barycentric Julian dates in TDB for MJDs in UTC at the Earth."""
    mjd = utc_to_tt(utc)
    return mjd + _light_lead_days(mjd, position, "barycentre") + JD_AT_MJD_ZERO


def to_geocentric_utc(
    utc: np.ndarray, position: tuple[float, float], origin: TimeOrigin
) -> np.ndarray:
    """Convert MJDs in UTC at the barycentre or the Sun to MJDs in UTC at the Earth."""
    mjd = utc_to_tt(utc)
    return utc - _light_lead_days(mjd - _light_lead_days(mjd, position, origin), position, origin)
