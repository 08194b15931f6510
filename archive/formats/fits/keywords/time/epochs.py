"""This module finds the reference time that TSTART, a time column or a time axis counts from.

The rules are those of FITS 4.0, sections 9.2 to 9.4.
"""

from __future__ import annotations

from typing import NamedTuple

from archive.formats.fits.columns import Header
from archive.formats.fits.keywords.hdu import Hdu
from archive.sky import times
from archive.sky.numbers import number
from archive.sky.times import DAY, JD_ZERO, SECONDS_PER

# These are in the standard's order of precedence. Subtracting the number gives an MJD.
_REFERENCES = (("MJDREF", 0.0), ("BJDREF", JD_ZERO), ("JDREF", JD_ZERO))
_OFFSETS = ("TIMEZERO", "TIMEOFFS")
# TIMEZERO is split as TIMEZERI and TIMEZERF, since a keyword has only eight characters.
_SPLIT_AS = {"TIMEZERO": "TIMEZER"}


class Reference(NamedTuple):
    """This is the instant that elapsed times count from, with the cards that gave it."""

    mjd: float  # TIMEZERO or TIMEOFFS is included.
    unit: str  # Elapsed times have this unit, unless they state their own.
    keywords: tuple[str, ...]

    def mjd_after(self, count: float, unit: str = "") -> float | None:
        """Return the MJD that lies `count` units later, or None if the unit is unknown."""
        seconds = SECONDS_PER.get(unit.strip().lower() or self.unit)
        return None if seconds is None else self.mjd + count * seconds / DAY


def split_number(header: Header, keyword: str) -> tuple[float, tuple[str, ...]] | None:
    """Return a keyword's number and the keywords that gave it, or None.

    A split value, such as MJDREFI plus MJDREFF, prevails over MJDREF.
    """
    stem = _SPLIT_AS.get(keyword, keyword)
    if (whole := number(header.get(f"{stem}I"))) is not None:
        return whole + (number(header.get(f"{stem}F")) or 0), (f"{stem}I", f"{stem}F")
    value = number(header.get(keyword))
    return None if value is None else (value, (keyword,))


def _stated(header: Header) -> Reference | None:
    for keyword, zero in _REFERENCES:
        if given := split_number(header, keyword):
            value, keywords = given
            return Reference(value - zero, "d" if keyword == "BJDREF" else "s", keywords)
    dated = times.header_date(header.get("DATEREF"))
    return Reference(dated.start, "s", ("DATEREF",)) if dated else None


def _by_convention(hdu: Hdu) -> Reference | None:
    if (epoch := hdu.vocabulary.epoch) is None:
        return None
    if not isinstance(epoch.mjd, str):
        return Reference(epoch.mjd, epoch.unit, ())
    if not (day := number(hdu.part.header.get(epoch.mjd, hdu.primary.get(epoch.mjd)))):
        return None
    return Reference(day - JD_ZERO if day > JD_ZERO else day, epoch.unit, (epoch.mjd,))


def find(hdu: Hdu, default: Reference | None = None) -> Reference | None:
    """Return the reference time of an HDU, or None.

    It comes from the HDU's header, the primary header, the convention or `default`, in that order.
    """
    reference = _stated(hdu.header) or _stated(hdu.primary) or _by_convention(hdu) or default
    if reference is None:
        return None
    reference = reference._replace(
        unit=str(hdu.inherited("TIMEUNIT") or reference.unit).strip().lower()
    )
    for offset, keywords in filter(None, (split_number(hdu.header, key) for key in _OFFSETS)):
        if offset:
            mjd = reference.mjd_after(offset)
            return (
                None
                if mjd is None
                else Reference(mjd, reference.unit, reference.keywords + keywords)
            )
    return reference


def counted_twice(header: Header) -> float:
    """Return TIMEZERO if TSTART includes it already, or else 0.

    That is so in a light curve whose TIME counts from TSTART. The two cards then agree within 1%.
    """
    start, zero = (split_number(header, keyword) for keyword in ("TSTART", "TIMEZERO"))
    return zero[0] if start and zero and abs(start[0] - zero[0]) < abs(zero[0]) / 100 else 0


def scale(hdu: Hdu) -> str:
    """Return the time scale without its realisation: TIMESYS = 'TT(TAI)' gives "TT"."""
    stated = hdu.inherited("TIMESYS") or (
        hdu.vocabulary.epoch.scale if hdu.vocabulary.epoch else ""
    )
    return str(stated).strip().upper().partition("(")[0]
