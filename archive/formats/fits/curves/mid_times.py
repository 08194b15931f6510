"""This module gives a light curve's times of mid-exposure, at the Earth and the barycentre."""

from __future__ import annotations

import re

import numpy as np

from archive.formats.fits.tables import time_columns
from archive.formats.fits.tables.roles import Roles
from archive.formats.fits.tables.table import Table
from archive.sky import barycentre
from archive.sky.barycentre import Origin
from archive.sky.numbers import number
from archive.sky.times import DAY, JD_ZERO, SECONDS_PER

_BARYCENTRIC = re.compile(r"b[mtk]?jd|mbjd|bary|solarsystem")
_HELIOCENTRIC = re.compile(r"hm?jd|mhjd|helio")
_AT_START = re.compile(r"obs$|start|beg")


def _origin(table: Table, column: time_columns.Clock) -> Origin | None:
    """Return "barycentre" or "sun" if times are corrected to there, or None if they are not.

    The column's title, unit and comment outrank the header's TIMEREF.
    """
    field, epoch = column.fields[0], table.hdu.vocabulary.epoch
    clues = [f"{field.bare_title} {field.unit}", field.comments, column.how.lower()]
    if column.elapsed or field.bare_title == "time":
        place = table.keyword("TIMEREF") or table.keyword("TREFPOS")
        by_reference = table.keyword("BJDREFI") or table.keyword("BJDREF")
        by_convention = epoch.origin if epoch else ""
        by_default = "barycentric" if by_reference else by_convention
        clues.append(str(place or by_default).lower())
    for clue in clues:
        if _BARYCENTRIC.search(clue):
            return "barycentre"
        if _HELIOCENTRIC.search(clue):
            return "sun"
    return None


def _to_middle(table: Table, roles: Roles, rows: np.ndarray) -> np.ndarray | float:
    """Return the days from each row's time to the middle of its exposure.

    A column such as MJD_START is the start. Any other is the middle already, unless TIMEPIXR says
    otherwise (FITS 4.0, 9.4.2).
    """
    assert roles.start is not None
    if _AT_START.search(roles.start.fields[0].bare_title):
        if roles.end:
            return (
                np.nan_to_num(
                    roles.end.read_own_scale(rows)[0] - roles.start.read_own_scale(rows)[0]
                )
                / 2
            )
        if roles.exposure:
            return np.nan_to_num(time_columns.seconds(roles.exposure, rows)) / 2 / DAY
    timepixr = number(table.keyword("TIMEPIXR"))
    if timepixr is None or timepixr == 0.5:
        return 0
    if widths := table.find_column("TIMEDEL"):
        return (0.5 - timepixr) * np.nan_to_num(time_columns.seconds(widths, rows)) / DAY
    unit = SECONDS_PER.get(str(table.keyword("TIMEUNIT") or "s").strip().lower(), 1)
    return (0.5 - timepixr) * (number(table.keyword("TIMEDEL")) or 0) * unit / DAY


class Moments:
    """This reads the middle of each row's exposure, and converts it between MJD and BJD."""

    def __init__(self, table: Table, roles: Roles) -> None:
        assert roles.start is not None
        self._table, self._roles, self._origin = table, roles, _origin(table, roles.start)
        # A barycentric date is in TDB unless it says otherwise.
        assume_tdb = self._origin == "barycentre" and not roles.start.scale
        self._column = roles.start._replace(scale="TDB") if assume_tdb else roles.start

    def utc(self, rows: np.ndarray) -> np.ndarray:
        """Return the middles as MJDs in UTC, with any correction for light travel still in them."""
        start, _ = self._column.read_own_scale(rows)
        return self._column.in_utc(start + _to_middle(self._table, self._roles, rows))

    def lacks_position(self, position: tuple[float, float] | None) -> bool:
        """Return whether the position that is needed to undo a light-time correction is missing."""
        return position is None and self._origin is not None

    def mjd_and_bjd(
        self, utc: np.ndarray, position: tuple[float, float] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the MJD at the Earth, and the BJD in TDB or NaN where that cannot be known."""
        is_barycentric = self._origin == "barycentre"
        stated = barycentre.terrestrial(utc) + JD_ZERO if is_barycentric else np.nan * utc
        if position is None:
            return utc, stated
        mjd = barycentre.at_earth(utc, position, self._origin) if self._origin else utc
        return mjd, stated if is_barycentric else barycentre.bjd_tdb(mjd, position)
