"""This module converts between the times at which light reaches the Earth and the barycentre.

The Sun can take the barycentre's place. All times are for the centre of the Earth, from which a
site on its surface differs by at most 0.02 s.
"""

from __future__ import annotations

import warnings
from typing import Literal

import erfa
import numpy as np

from archive.sky.positions import vector
from archive.sky.times import DAY, JD_ZERO

Origin = Literal["barycentre", "sun"]

# The Earth's position is computed this often, and extrapolated in a straight line from the nearest
# one. That is good to 2 ms.
_GRID = 4


def _lead(mjd: np.ndarray, position: tuple[float, float], origin: Origin) -> np.ndarray:
    """Return the days by which light from `position` reaches the Earth before the origin."""
    nodes, nearest = np.unique(np.round(mjd * _GRID) / _GRID, return_inverse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ERFA warns of a year outside 1900 to 2100.
        from_sun, from_barycentre = erfa.epv00(JD_ZERO, nodes)
    earth, towards = from_sun if origin == "sun" else from_barycentre, np.array(vector(*position))
    along, speed = earth["p"] @ towards, earth["v"] @ towards
    return (along[nearest] + speed[nearest] * (mjd - nodes[nearest])) * erfa.AULT / DAY


def terrestrial(utc: np.ndarray) -> np.ndarray:
    """Convert MJDs from UTC to TT, which stays within 2 ms of TDB."""
    with warnings.catch_warnings():
        # ERFA warns of a "dubious year" before 1960, and past its table of leap seconds.
        warnings.simplefilter("ignore")
        whole, part = erfa.taitt(*erfa.utctai(JD_ZERO, utc))
    return (whole - JD_ZERO) + part


def bjd_tdb(utc: np.ndarray, position: tuple[float, float]) -> np.ndarray:
    """Return the barycentric Julian dates in TDB for MJDs in UTC at the Earth."""
    mjd = terrestrial(utc)
    return mjd + _lead(mjd, position, "barycentre") + JD_ZERO


def at_earth(utc: np.ndarray, position: tuple[float, float], origin: Origin) -> np.ndarray:
    """Convert MJDs in UTC at the barycentre or the Sun to MJDs in UTC at the Earth."""
    mjd = terrestrial(utc)
    return utc - _lead(mjd - _lead(mjd, position, origin), position, origin)
