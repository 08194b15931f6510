"""This module finds cards in one header that disagree on the time, position or exposure."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from archive.formats.base import Breach
from archive.formats.fits.keywords import observations, pointing
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.keywords.observations import STRAY, Group
from archive.formats.fits.keywords.time import candidates, exposures
from archive.formats.fits.keywords.time.candidates import Kind, Stamp
from archive.formats.fits.keywords.time.choose import interval
from archive.formats.fits.keywords.vocabulary import ExposureRank, PlaceRank, Role
from archive.sky import times
from archive.sky.positions import separation
from archive.sky.times import DAY

# Writers confuse time scales, which differ by up to 70 s. A less trusted card may also be
# heliocentric, which shifts it by up to 500 s.
_SLACK = 90 / DAY
_SLACK_OF_WEAK = 600 / DAY


def _allowed(candidate: Stamp, start: float, end: float, day_only: bool) -> tuple[float, float]:
    """Return the earliest and the latest MJD at which a card agrees with the chosen interval."""
    slack = candidate.step_days + (_SLACK if candidate.kind <= Kind.CALENDAR else _SLACK_OF_WEAK)
    # A date alone may be that of the evening on which the night began.
    if not candidate.is_instant:
        slack = 1
    if candidate.role is Role.END:
        return start - slack, math.inf
    is_the_start = candidate.role is Role.START and candidate.kind <= Kind.CALENDAR and not day_only
    return start - slack, (start if is_the_start else end) + slack


def _times(hdu: Hdu, group: Group) -> Iterator[str]:
    seconds = group.exposure.value if group.exposure else None
    if (used := interval(hdu, seconds)) is None:
        return
    start, end, day_only = used.value
    end = max(end or start, start + (seconds or 0) / DAY)
    for candidate in candidates.read(hdu):
        earliest, latest = _allowed(candidate, start, end, day_only)
        if candidate.span.end < earliest or candidate.mjd > latest:
            given = times.iso(candidate.mjd)
            keywords = [keyword for keyword in candidate.keywords if keyword != used.keywords[0]]
            yield (
                f"{' with '.join(keywords[:2] or candidate.keywords)} gives "
                f"{given if candidate.is_instant else given.partition(' ')[0]}, "
                f"but {used.keywords[0]}, which outranks it, puts the start at {times.iso(start)}"
            )


def _positions(hdu: Hdu, group: Group) -> Iterator[str]:
    """Yield a message for each pair of cards that contradicts the WCS or the chosen position.

    A field centre and one source among many are not compared with other cards, since they may well
    lie apart.
    """
    if (used := group.position()) is None:
        return
    for place in pointing.stated(hdu, group.interval.value.start if group.interval else None):
        distance = separation(*place.value, *used.value)
        of_one_target = PlaceRank.SOURCE < min(place.rank, used.rank) and place.rank < PlaceRank.WCS
        if place.rank < PlaceRank.WCS and group.is_off_image(place):
            yield f"{' and '.join(place.keywords)} lie far outside the image; searches use its WCS"
        elif distance > STRAY and of_one_target and used.rank < PlaceRank.WCS:
            yield (
                f"{' and '.join(place.keywords)} lie {distance:.1f} degrees from "
                f"{' and '.join(used.keywords)}, which searches use"
            )


def _exposures(hdu: Hdu, group: Group) -> Iterator[str]:
    """Yield a message for each exposure card that differs from the chosen one.

    Nothing is reported if a convention ranks the cards, or if the chosen one is a total.
    """
    used = exposures.best(hdu)
    if used is None or hdu.vocabulary.ranks_exposures or exposures.is_total(hdu, used):
        return
    for other in exposures.stated(hdu):
        differs = not math.isclose(other.value, used.value, rel_tol=0.05, abs_tol=0.5)
        if differs and other.rank == ExposureRank.EXPOSURE:
            yield (
                f"{other.keywords[0]} gives {other.value:g} s, but {used.keywords[0]} "
                f"{used.value:g} s, which searches use"
            )


_CHECKS = {
    "fits.time-conflict": _times,
    "fits.position-conflict": _positions,
    "fits.exposure-conflict": _exposures,
}


def find(hdus: Sequence[Hdu]) -> Iterator[Breach]:
    """Yield the conflicts in each HDU, at most one for each rule."""
    groups, group_index = observations.grouped(hdus)
    for hdu, number in zip(hdus, group_index, strict=True):
        for rule, check in _CHECKS.items():
            if message := next(check(hdu, groups[number]), None):
                yield hdu.number, rule, message
