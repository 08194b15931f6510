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
# An end is moved past midnight only if it then follows the start by less than this.
_LONGEST_NIGHT = 0.5
# The start is taken from the first of these that the header gives.
_ORDER = (
    (Role.START, Kind.NUMERIC),
    (Role.START, Kind.CALENDAR),
    (Role.UNSPECIFIED, Kind.NUMERIC),
    (Role.UNSPECIFIED, Kind.CALENDAR),
    (Role.START, Kind.FALLBACK),
    (Role.START, Kind.ELAPSED),
    (Role.MIDDLE, Kind.NUMERIC),
    (Role.MIDDLE, Kind.CALENDAR),
    (Role.END, Kind.NUMERIC),
    (Role.END, Kind.CALENDAR),
    (Role.UNSPECIFIED, Kind.FALLBACK),
    (Role.MIDDLE, Kind.FALLBACK),
    (Role.MIDDLE, Kind.ELAPSED),
    (Role.END, Kind.FALLBACK),
)
_PLACE_IN_ORDER = {pair: n for n, pair in enumerate(_ORDER)}
# This fraction of the exposure has passed at each instant.
_EXPOSED_BY = {Role.START: 0, Role.UNSPECIFIED: 0, Role.MIDDLE: 0.5, Role.END: 1}
_HOW = {Role.MIDDLE: "the middle, less half the exposure", Role.END: "the end, less the exposure"}


class Interval(NamedTuple):
    """This is the time of an observation, as MJDs in UTC."""

    start: float
    end: float | None  # This is None if the header gives no end.
    whole_day: bool  # The header gives the date of the start, but no time of day.


def _opens(time: Stamp) -> bool:
    return time.role in (Role.START, Role.UNSPECIFIED)


def _same_role(one: Stamp, other: Stamp) -> bool:
    return one.role is other.role or (_opens(one) and _opens(other))


def _is_refuted(time: Stamp, all_times: Sequence[Stamp]) -> bool:
    """Return whether a time lies days away from every calendar date of the same role.

    Such a number means something else, or counts from the wrong reference.
    """
    if time.kind is Kind.CALENDAR:
        return False
    dates = [other for other in all_times if other.kind is Kind.CALENDAR]
    alike = [date for date in dates if _same_role(date, time)]
    if not alike or any(abs(time.mjd - date.mjd) <= _REFUTING for date in alike):
        return False
    # The date of a stack may be that of any of its frames.
    last = max((other.mjd for other in all_times if other.role is Role.END), default=time.mjd)
    during = alike[0].role is Role.UNSPECIFIED and time.mjd <= alike[0].mjd <= last
    return not (time.role is Role.START and during)


def _is_rounded(time: Stamp, all_times: Sequence[Stamp]) -> bool:
    """Return whether a numeric time only repeats a calendar time with fewer digits."""
    return bool(time.step_days) and any(
        other.kind is Kind.CALENDAR
        and other.is_instant
        and abs(other.mjd - time.mjd) <= time.step_days
        and _same_role(other, time)
        for other in all_times
    )


def _repeats_a_later_time(time: Stamp, all_times: Sequence[Stamp]) -> bool:
    """Return whether a time without a role repeats one that is the middle or the end.

    If the comment of DATE-OBS says "end of exposure", an equal MJD-OBS is the end too.
    """
    return time.role is Role.UNSPECIFIED and any(
        (other.role is Role.MIDDLE or (other.role is Role.END and other.role_from_comment))
        and other.kind <= Kind.CALENDAR
        and other.is_instant
        and abs(other.mjd - time.mjd) < _SAME / 10 + min(time.step_days, _SAME)
        for other in all_times
    )


def _believed(all_times: list[Stamp]) -> list[Stamp]:
    if len(all_times) < 2:
        return all_times
    return [
        time
        for time in all_times
        if not (
            _is_rounded(time, all_times)
            or _is_refuted(time, all_times)
            or _repeats_a_later_time(time, all_times)
        )
    ]


def _start_by(time: Stamp, day: Stamp | None, exposure: float | None) -> float | None:
    """Return the start that a time implies, given the exposure in seconds.

    If another card gives only the `day` of the start, a middle or an end must imply a start on that
    day or the one before, or the result is None. Such an end also needs a known exposure, unless it
    was its comment that called it the end.
    """
    start = time.mjd - _EXPOSED_BY[time.role] * (exposure or 0) / DAY
    if _opens(time) or day is None:
        return start
    if time.role is Role.END and exposure is None and not time.role_from_comment:
        return None
    return start if day.mjd - 1 <= start < day.span.end else None


def _start(all_times: Sequence[Stamp], exposure: float | None) -> tuple[Stamp, float] | None:
    """Return the best time and the start that it implies. A time of day outranks a date alone."""
    day = next((time for time in all_times if _opens(time) and not time.is_instant), None)
    ranked = [s for s in all_times if s.is_instant and (s.role, s.kind) in _PLACE_IN_ORDER]
    for time in sorted(ranked, key=lambda time: _PLACE_IN_ORDER[time.role, time.kind]):
        if (start := _start_by(time, day, exposure)) is not None:
            return time, start
    day = day or next((time for time in all_times if not time.is_instant), None)
    return (day, day.mjd) if day else None


def _past_midnight(end: Stamp, first: Stamp, start: float) -> Stamp:
    """Move an end to the next day if it borrowed the start's date, and midnight lay between.

    An example is UTSTART = '23:58:00' with UTEND = '00:03:00'.
    """
    shares_date = end.keywords[0] == first.keywords[0] and len(end.keywords) == 2
    if shares_date and end.is_instant and 0 < end.mjd + 1 - start < _LONGEST_NIGHT:
        return end._replace(span=end.span._replace(start=end.mjd + 1, end=end.mjd + 1))
    return end


def _end(
    all_times: Sequence[Stamp], first: Stamp, start: float, exposure: float | None
) -> Stamp | None:
    """Return the best end that lies after the start, or None.

    An end that is only a date is ignored if the start plus the exposure reaches that day.
    """
    ends = [_past_midnight(time, first, start) for time in all_times if time.role is Role.END]
    for end in sorted(ends, key=lambda time: (not time.is_instant, time.kind)):
        reached = first.is_instant and start + (exposure or 0) / DAY >= end.mjd
        is_usable = end.mjd > start if end.is_instant else (end.span.end > start and not reached)
        if is_usable:
            return end
    return None


def interval(hdu: Hdu, exposure: float | None) -> Fact[Interval] | None:
    """Return when the HDU was observed, given its exposure in seconds, or None."""
    all_times = _believed(candidates.read(hdu))
    if (chosen := _start(all_times, exposure)) is None:
        return None
    first, start = chosen
    end = _end(all_times, first, start, exposure)
    last = end.span.end if end else None
    keywords = dict.fromkeys(first.keywords + (end.keywords if end else ()))
    if not first.is_instant:
        whole = Interval(start, max(first.span.end, last or start), whole_day=True)
        return hdu.from_cards(whole, *keywords, how="only the day")
    how = _HOW.get(first.role, "") if exposure else ""
    timed = Interval(start, last, whole_day=False)
    return hdu.from_cards(timed, *keywords, how=how, rank=first.kind)


def is_miscounted(extension: Fact[Interval], primary: Fact[Interval]) -> bool:
    """Return whether an extension's elapsed time, such as TSTART, has the wrong reference.

    The sign is that it comes out over a year before the time of the primary header.
    """
    return extension.rank == Kind.ELAPSED and extension.value.start < primary.value.start - _YEAR
