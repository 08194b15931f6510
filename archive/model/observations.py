"""What the index knows of a file."""

from typing import NamedTuple

Corner = tuple[float, float]
Patch = tuple[Corner, Corner, Corner, Corner]


class Observation(NamedTuple):
    """One mention of an object, an interval or a position: ICRS degrees, MJD in UTC, seconds."""

    part: int
    row: int | None = None
    names: tuple[str, ...] = ()  # the first is the one shown
    ra: float | None = None
    dec: float | None = None
    mjd_start: float | None = None
    mjd_end: float | None = None
    exposure: float | None = None
    band: str | None = None
    instrument: str | None = None
    night: int | None = None  # yyyymmdd, where the file itself names the night
    longitude: float | None = None  # of the site, degrees east
    footprint: tuple[Patch, ...] = ()
    wavelength_min: float | None = None  # nm
    wavelength_max: float | None = None
    resolving_power: float | None = None
