"""The time at which light passes the Earth, and at which it passes the barycentre or the Sun.

All is for the centre of the Earth: a site on its surface differs by at most 0.02 s.
"""

from __future__ import annotations

import warnings
from typing import Literal

import erfa
import numpy as np

from archive.sky.positions import vector
from archive.sky.times import DAY, JD_ZERO

Origin = Literal["barycentre", "sun"]

_GRID = 4  # places of the Earth in a day; a straight line from the nearest is good to 2 ms


def _lead(mjd: np.ndarray, position: tuple[float, float], origin: Origin) -> np.ndarray:
    """Days by which the light of this place reaches the Earth before the origin."""
    nodes, nearest = np.unique(np.round(mjd * _GRID) / _GRID, return_inverse=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a year outside 1900 to 2100
        from_sun, from_barycentre = erfa.epv00(JD_ZERO, nodes)
    earth, towards = from_sun if origin == "sun" else from_barycentre, np.array(vector(*position))
    along, speed = earth["p"] @ towards, earth["v"] @ towards
    return (along[nearest] + speed[nearest] * (mjd - nodes[nearest])) * erfa.AULT / DAY


def terrestrial(utc: np.ndarray) -> np.ndarray:
    """An MJD in TT, which stays within 2 ms of TDB."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # "dubious year", before 1960 and past the leap table
        whole, part = erfa.taitt(*erfa.utctai(JD_ZERO, utc))
    return (whole - JD_ZERO) + part


def bjd_tdb(utc: np.ndarray, position: tuple[float, float]) -> np.ndarray:
    """From the MJD at the Earth."""
    mjd = terrestrial(utc)
    return mjd + _lead(mjd, position, "barycentre") + JD_ZERO


def at_earth(utc: np.ndarray, position: tuple[float, float], origin: Origin) -> np.ndarray:
    """From an MJD in UTC at the origin."""
    mjd = terrestrial(utc)
    return utc - _lead(mjd - _lead(mjd, position, origin), position, origin)
