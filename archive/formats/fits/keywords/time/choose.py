"""When an HDU was observed: the best of the times that its cards give."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from archive.formats.fits.keywords.hdu import Fact, Hdu
from archive.formats.fits.keywords.time import candidates
from archive.formats.fits.keywords.time.candidates import Kind, Stamp
from archive.formats.fits.keywords.vocabulary import Role
from archive.sky.times import DAY

_REFUTING = 2  # days between a count and a calendar date
_YEAR = 366
_SAME = 1 / DAY
_LONGEST_NIGHT = 0.5  # days between two clocks that share a date
# Where the start is taken from, best first.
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
_EXPOSED_BY = {Role.START: 0, Role.UNSAID: 0, Role.MIDDLE: 0.5, Role.END: 1}
_HOW = {Role.MIDDLE: "the middle, less half the exposure", Role.END: "the end, less the exposure"}


class Interval(NamedTuple):
    start: float
    end: float | None  # None where the header gives no end
    whole_day: bool


def _opens(stamp: Stamp) -> bool:
    return stamp.role in (Role.START, Role.UNSAID)


def _same_role(one: Stamp, other: Stamp) -> bool:
    return one.role is other.role or (_opens(one) and _opens(other))


def _is_refuted(stamp: Stamp, found: Sequence[Stamp]) -> bool:
    """A number that is days away from the calendar date is something else, or is miscounted."""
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
    """A count that is a date's time with fewer digits."""
    return bool(stamp.step) and any(
        other.kind is Kind.DATED
        and other.is_instant
        and abs(other.mjd - stamp.mjd) <= stamp.step
        and _same_role(other, stamp)
        for other in found
    )


def _repeats_a_later_time(stamp: Stamp, found: Sequence[Stamp]) -> bool:
    """An MJD-OBS that equals a DATE-OBS which is said to be the end is the end too."""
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
    """None for a middle or an end that is too long after the day on which it all began."""
    start = stamp.mjd - _EXPOSED_BY[stamp.role] * (seconds or 0) / DAY
    if _opens(stamp) or day is None:
        return start
    if stamp.role is Role.END and seconds is None and not stamp.by_comment:
        return None
    return start if day.mjd - 1 <= start < day.span.end else None


def _start(found: Sequence[Stamp], seconds: float | None) -> tuple[Stamp, float] | None:
    """A time of day outranks a date alone."""
    day = next((stamp for stamp in found if _opens(stamp) and not stamp.is_instant), None)
    ranked = [s for s in found if s.is_instant and (s.role, s.kind) in _PLACE_IN_ORDER]
    for stamp in sorted(ranked, key=lambda one: _PLACE_IN_ORDER[one.role, one.kind]):
        if (start := _start_by(stamp, day, seconds)) is not None:
            return stamp, start
    day = day or next((stamp for stamp in found if not stamp.is_instant), None)
    return (day, day.mjd) if day else None


def _past_midnight(end: Stamp, first: Stamp, start: float) -> Stamp:
    """A clock that shares the date of the start may be of the next day."""
    shares_date = end.keywords[0] == first.keywords[0] and len(end.keywords) == 2
    if shares_date and end.is_instant and 0 < end.mjd + 1 - start < _LONGEST_NIGHT:
        return end._replace(span=end.span._replace(start=end.mjd + 1, end=end.mjd + 1))
    return end


def _end(found: Sequence[Stamp], first: Stamp, start: float, seconds: float | None) -> Stamp | None:
    """An end that is only a date adds nothing to a start and an exposure that reach that day."""
    ends = [_past_midnight(stamp, first, start) for stamp in found if stamp.role is Role.END]
    for end in sorted(ends, key=lambda stamp: (not stamp.is_instant, stamp.kind)):
        reached = first.is_instant and start + (seconds or 0) / DAY >= end.mjd
        if end.mjd > start if end.is_instant else end.span.end > start and not reached:
            return end
    return None


def interval(hdu: Hdu, seconds: float | None) -> Fact[Interval] | None:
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
    """An extension's TSTART that comes out years before the file's date has a wrong reference."""
    return own.rank == Kind.ELAPSED and own.value.start < primary.value.start - _YEAR
