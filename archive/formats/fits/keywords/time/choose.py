"""This module chooses when an HDU was observed, among the times that its cards give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from archive.formats.fits.keywords.hdu import Fact, Hdu
from archive.formats.fits.keywords.time import candidates
from archive.formats.fits.keywords.time.candidates import Kind, Stamp
from archive.formats.fits.keywords.vocabulary import Role
from archive.sky.times import DAY

# A numeric time that lies further than this from the calendar date is not believed.
_REFUTING = 2
_YEAR = 366
_SAME = 1 / DAY
# An end that reads earlier than its start is moved to the next day, if that puts it this near.
_LONGEST_NIGHT = 0.5
# The start is taken from the first of these that the header gives.
_ORDER = (
    (Role.START, Kind.COUNTED),
    (Role.START, Kind.DATED),
    (Role.UNSAID, Kind.COUNTED),
    (Role.UNSAID, Kind.DATED),
    (Role.START, Kind.WEAK),
    (Role.START, Kind.ELAPSED),
    (Role.MIDDLE, Kind.COUNTED),
    (Role.MIDDLE, Kind.DATED),
    (Role.END, Kind.COUNTED),
    (Role.END, Kind.DATED),
    (Role.UNSAID, Kind.WEAK),
    (Role.MIDDLE, Kind.WEAK),
    (Role.MIDDLE, Kind.ELAPSED),
    (Role.END, Kind.WEAK),
)
_PLACE_IN_ORDER = {pair: n for n, pair in enumerate(_ORDER)}
# This fraction of the exposure has passed at each instant.
_EXPOSED_BY = {Role.START: 0, Role.UNSAID: 0, Role.MIDDLE: 0.5, Role.END: 1}
_HOW = {Role.MIDDLE: "the middle, less half the exposure", Role.END: "the end, less the exposure"}


class Interval(NamedTuple):
    """This is the time of an observation, as MJDs in UTC."""

    start: float
    end: float | None  # This is None if the header gives no end.
    whole_day: bool  # The header gives the date of the start, but no time of day.


def _opens(stamp: Stamp) -> bool:
    return stamp.role in (Role.START, Role.UNSAID)


def _same_role(one: Stamp, other: Stamp) -> bool:
    return one.role is other.role or (_opens(one) and _opens(other))


def _is_refuted(stamp: Stamp, found: Sequence[Stamp]) -> bool:
    """Return whether a time lies days away from every calendar date of the same role.

    Such a number means something else, or counts from the wrong reference.
    """
    if stamp.kind is Kind.DATED:
        return False
    dates = [other for other in found if other.kind is Kind.DATED]
    alike = [date for date in dates if _same_role(date, stamp)]
    if not alike or any(abs(stamp.mjd - date.mjd) <= _REFUTING for date in alike):
        return False
    # The date of a stack may be that of any of its frames.
    last = max((other.mjd for other in found if other.role is Role.END), default=stamp.mjd)
    during = alike[0].role is Role.UNSAID and stamp.mjd <= alike[0].mjd <= last
    return not (stamp.role is Role.START and during)


def _is_rounded(stamp: Stamp, found: Sequence[Stamp]) -> bool:
    """Return whether a numeric time only repeats a calendar time with fewer digits."""
    return bool(stamp.step) and any(
        other.kind is Kind.DATED
        and other.is_instant
        and abs(other.mjd - stamp.mjd) <= stamp.step
        and _same_role(other, stamp)
        for other in found
    )


def _repeats_a_later_time(stamp: Stamp, found: Sequence[Stamp]) -> bool:
    """Return whether a time without a role repeats one that is the middle or the end.

    If the comment of DATE-OBS says "end of exposure", an equal MJD-OBS is the end too.
    """
    return stamp.role is Role.UNSAID and any(
        (other.role is Role.MIDDLE or (other.role is Role.END and other.by_comment))
        and other.kind <= Kind.DATED
        and other.is_instant
        and abs(other.mjd - stamp.mjd) < _SAME / 10 + min(stamp.step, _SAME)
        for other in found
    )


def _believed(found: list[Stamp]) -> list[Stamp]:
    if len(found) < 2:
        return found
    return [
        stamp
        for stamp in found
        if not (
            _is_rounded(stamp, found)
            or _is_refuted(stamp, found)
            or _repeats_a_later_time(stamp, found)
        )
    ]


def _start_by(stamp: Stamp, day: Stamp | None, seconds: float | None) -> float | None:
    """Return the start that a time implies, given the exposure in seconds.

    If another card gives only the `day` of the start, a middle or an end must imply a start on that
    day or the one before. Otherwise the result is None.
    """
    start = stamp.mjd - _EXPOSED_BY[stamp.role] * (seconds or 0) / DAY
    if _opens(stamp) or day is None:
        return start
    if stamp.role is Role.END and seconds is None and not stamp.by_comment:
        return None
    return start if day.mjd - 1 <= start < day.span.end else None


def _start(found: Sequence[Stamp], seconds: float | None) -> tuple[Stamp, float] | None:
    """Return the best time and the start that it implies. A time of day outranks a date alone."""
    day = next((stamp for stamp in found if _opens(stamp) and not stamp.is_instant), None)
    ranked = [s for s in found if s.is_instant and (s.role, s.kind) in _PLACE_IN_ORDER]
    for stamp in sorted(ranked, key=lambda one: _PLACE_IN_ORDER[one.role, one.kind]):
        if (start := _start_by(stamp, day, seconds)) is not None:
            return stamp, start
    day = day or next((stamp for stamp in found if not stamp.is_instant), None)
    return (day, day.mjd) if day else None


def _past_midnight(end: Stamp, first: Stamp, start: float) -> Stamp:
    """Move an end to the next day if it borrowed the start's date, and midnight lay between.

    An example is UTSTART = '23:58:00' with UTEND = '00:03:00'.
    """
    shares_date = end.keywords[0] == first.keywords[0] and len(end.keywords) == 2
    if shares_date and end.is_instant and 0 < end.mjd + 1 - start < _LONGEST_NIGHT:
        return end._replace(span=end.span._replace(start=end.mjd + 1, end=end.mjd + 1))
    return end


def _end(found: Sequence[Stamp], first: Stamp, start: float, seconds: float | None) -> Stamp | None:
    """Return the best end that lies after the start, or None.

    An end that is only a date is ignored if the start plus the exposure reaches that day.
    """
    ends = [_past_midnight(stamp, first, start) for stamp in found if stamp.role is Role.END]
    for end in sorted(ends, key=lambda stamp: (not stamp.is_instant, stamp.kind)):
        reached = first.is_instant and start + (seconds or 0) / DAY >= end.mjd
        if end.mjd > start if end.is_instant else end.span.end > start and not reached:
            return end
    return None


def interval(hdu: Hdu, seconds: float | None) -> Fact[Interval] | None:
    """Return when the HDU was observed, given its exposure in seconds, or None."""
    found = _believed(candidates.read(hdu))
    if (chosen := _start(found, seconds)) is None:
        return None
    first, start = chosen
    end = _end(found, first, start, seconds)
    last = end.span.end if end else None
    keywords = dict.fromkeys(first.keywords + (end.keywords if end else ()))
    if not first.is_instant:
        whole = Interval(start, max(first.span.end, last or start), whole_day=True)
        return hdu.fact(whole, *keywords, how="only the day")
    how = _HOW.get(first.role, "") if seconds else ""
    return hdu.fact(Interval(start, last, whole_day=False), *keywords, how=how, rank=first.kind)


def is_miscounted(own: Fact[Interval], primary: Fact[Interval]) -> bool:
    """Return whether an extension's elapsed time, such as TSTART, has the wrong reference.

    The sign is that it comes out over a year before the time of the primary header.
    """
    return own.rank == Kind.ELAPSED and own.value.start < primary.value.start - _YEAR
