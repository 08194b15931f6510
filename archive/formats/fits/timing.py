"""When an HDU says that it was observed, and for how long."""

from __future__ import annotations

import re
from functools import lru_cache
from typing import NamedTuple

from archive.formats.fits.columns import Header
from archive.model.documents import Part
from archive.sky import times
from archive.sky.numbers import number
from archive.sky.times import DAY, JD_ZERO, Span


class _Moment(NamedTuple):
    """The keywords for one end of an interval, best first within each kind."""

    mjd: tuple[str, ...]
    date: tuple[str, ...]
    clock: tuple[str, ...]
    last_resort: tuple[str, ...]  # Julian dates, modified or not
    elapsed: str


_START = _Moment(
    ("EXPSTART", "MJD-OBS", "MJD-BEG", "MJD_OBS", "OBSMJD"),
    (
        "DATE-OBS",
        "DATE_OBS",
        "DATE-BEG",
        "DATEOBS",
        "UT-DATE",
        "UTDATE",
        "OBS-DATE",
        "UT_DATE",
        "LDATEOBS",
    ),
    (
        "TIME-OBS",
        "TIME_OBS",
        "UT",
        "UTSTART",
        "UT-START",
        "UT-TIME",
        "UTC-OBS",
        "UTC",
        "TAIHMS",
        "LTIMEOBS",
    ),
    ("JD", "JD-OBS", "OBSJD", "UTMJD", "MJD"),
    "TSTART",
)
_END = _Moment(
    ("MJD-END", "EXPEND", "MJD_END"),
    ("DATE-END", "DATE_END"),
    ("TIME-END", "TIME_END"),
    (),
    "TSTOP",
)
_MIDDLE = _Moment(("MJD-AVG",), ("DATE-AVG",), (), (), "TMIDDLE")
_EXPOSURES = ("EXPTIME", "EXPOSURE", "XPOSURE", "EXP_TIME", "EFFEXPTM", "ELAPTIME", "LEXPTIME")
_EVENT_LIST = ("ONTIME", "LIVETIME", "TSTART")
_SECONDS_PER = (
    (re.compile(r"\b(ms|msec|milli-?sec(ond)?s?)\b"), 1e-3),
    (re.compile(r"\b(us|usec|micro-?sec(ond)?s?)\b"), 1e-6),
    (re.compile(r"\b(ks|ksec)\b"), 1e3),
    (re.compile(r"\b(s|secs?|seconds?)\b"), 1.0),
    (re.compile(r"\b(minutes?|mins)\b|[\[(]min[\])]|\bin min\b"), 60.0),
    (re.compile(r"\bhours?\b|[\[(]hr?[\])]"), 3600.0),
    (re.compile(r"\bdays\b|[\[(]d(ay)?[\])]"), DAY),
)
_CENTURY = 33282  # 1950
_DAYS_PER = {"s": 1 / DAY, "d": 1.0, "day": 1.0, "days": 1.0, "min": 1 / 1440, "h": 1 / 24}
KEYWORDS = frozenset(
    {*_START.mjd, *_START.date, *_START.last_resort, _START.elapsed, *_MIDDLE.mjd, *_MIDDLE.date}
)


class Interval(NamedTuple):
    start: float
    end: float | None  # None where the header gives no end
    whole_day: bool


def interval(header: Header, primary: Header, seconds: float | None) -> Interval | None:
    start = _moment(header, primary, _START)
    if (start is None or start.end > start.start) and (middle := _moment(header, primary, _MIDDLE)):
        if middle.start == middle.end:
            start = Span(*[middle.start - (seconds or 0) / 2 / DAY] * 2)
    if start is None:
        return None
    end = _moment(header, primary, _END)
    whole_day = start.end > start.start
    last = None
    if end and end.end >= start.start:
        # An end that is only a date adds nothing to a start and an exposure that reach that day.
        reached = end.end > end.start and start.start + (seconds or 0) / DAY >= end.start
        if whole_day or not reached:
            last = end.end
    if whole_day:
        return Interval(start.start, max(start.end, last or start.end), True)
    scale = str(header.get("TIMESYS") or primary.get("TIMESYS") or "").strip().upper()
    scale = scale.partition("(")[0]
    return Interval(times.to_utc(start.start, scale), last and times.to_utc(last, scale), False)


def _moment(header: Header, primary: Header, keywords: _Moment) -> Span | None:
    dated = _dated(header, keywords)
    if dated and dated.start < _CENTURY and "/" in str(header.get(keywords.date[0])):
        # dd/mm/yy means 19yy, but old software went on writing it.
        later = Span(dated.start + 36525, dated.end + 36525)
        if any(_counted(header.get(key), later) for key in (*keywords.mjd, *keywords.last_resort)):
            dated = later
    for keyword in keywords.mjd:
        if keyword in header and (counted := _counted(header[keyword], dated)):
            return counted
    if dated and dated.start == dated.end:
        return dated
    for keyword in keywords.last_resort:
        if keyword in header and (counted := _counted(header[keyword], dated)):
            if counted.start == counted.end or dated is None:
                return counted
    elapsed = _elapsed(header, primary, keywords.elapsed)
    if elapsed is not None and (dated is None or abs(elapsed - dated.start) < 2):
        return Span(elapsed, elapsed)
    return dated


def _dated(header: Header, keywords: _Moment) -> Span | None:
    day = None
    for keyword in keywords.date:
        if keyword in header and (found := times.header_date(header[keyword])):
            if found.start == found.end and (found.start % 1 or not _has_clock(header, keywords)):
                return found
            day = day or Span(found.start, found.start + 1)
    if day is None:
        return None
    for keyword in keywords.clock:
        value = header.get(keyword)
        hours = number(value)
        fraction = times.clock(value) if isinstance(value, str) else None
        # ESO's UTC counts seconds; elsewhere a bare number is decimal hours.
        if fraction is None and hours is not None and 0 <= hours <= 24 and keyword != "UTC":
            fraction = hours / 24
        if fraction is None and (whole := times.header_date(value)) and whole.start == whole.end:
            return whole
        if fraction is not None:
            return Span(day.start + fraction, day.start + fraction)
    return day


def _has_clock(header: Header, keywords: _Moment) -> bool:
    values = (header.get(keyword) for keyword in keywords.clock)
    return any(isinstance(value, str) and times.clock(value) is not None for value in values)


def _counted(value: object, dated: Span | None) -> Span | None:
    """A Julian date, modified or not, unless the calendar date refutes it or is finer."""
    mjd = number(value)
    if mjd is not None and mjd > JD_ZERO - 5000:
        mjd = round(mjd - JD_ZERO, 10)
    if mjd is None or not times.plausible(mjd) or (dated and abs(mjd - dated.start) > 2):
        return None
    if dated and dated.start == dated.end:
        decimals = len(repr(mjd).partition(".")[2].rstrip("0"))
        step = 1 / 256 if mjd * 256 % 1 == 0 else 0  # what single precision leaves of an MJD
        if abs(mjd - dated.start) <= max(10.0**-decimals, step):
            return dated
    return Span(mjd, mjd + 1) if mjd % 1 == 0 else Span(mjd, mjd)


def _elapsed(header: Header, primary: Header, keyword: str) -> float | None:
    count = _split_number(header, keyword)
    if count is None:
        return None
    for found in filter(None, map(reference, (header, primary))):
        unit = header.get("TIMEUNIT") or primary.get("TIMEUNIT") or found.unit
        if days := _DAYS_PER.get(str(unit).strip().lower()):
            mjd = found.mjd + (count + (number(header.get("TIMEZERO")) or 0)) * days
            return mjd if times.plausible(mjd) else None
    return None


class Reference(NamedTuple):
    mjd: float
    unit: str  # of the times that count from it, unless TIMEUNIT says otherwise


def reference(header: Header) -> Reference | None:
    for name, zero in (("MJDREF", 0.0), ("BJDREF", JD_ZERO), ("JDREF", JD_ZERO)):
        if (value := _split_number(header, name)) is not None:
            return Reference(value - zero, "d" if name == "BJDREF" else "s")
    return None


def zero_point(header: Header) -> float:
    """What is added to every time that counts from the reference."""
    if "TIMEZERI" in header:
        return (number(header["TIMEZERI"]) or 0) + (number(header.get("TIMEZERF")) or 0)
    return number(header.get("TIMEZERO")) or number(header.get("TIMEOFFS")) or 0


def _split_number(header: Header, keyword: str) -> float | None:
    """A value that may be given as an integer part and a fraction."""
    whole = number(header.get(f"{keyword}I"))
    if whole is None:
        return number(header.get(keyword))
    return whole + (number(header.get(f"{keyword}F")) or 0)


def exposure(part: Part) -> float | None:
    """Seconds. In an event list EXPTIME is the time of one frame, and EXPOSURE the total."""
    header = part.header
    events = part.type == "table" and (
        part.name.upper() == "EVENTS" or any(keyword in header for keyword in _EVENT_LIST)
    )
    for keyword in ("EXPOSURE", *_EXPOSURES) if events else _EXPOSURES:
        if keyword in header and (card := part.card(keyword)):
            spelled = (
                re.fullmatch(r"(.*\d) ?([a-z]+)", card.value)
                if isinstance(card.value, str)
                else None
            )
            value = number(spelled[1] if spelled else card.value)
            if value is not None and 0 <= value < 1e10:
                return min(
                    value * _seconds_per(f"[{spelled[2]}]" if spelled else card.comment), 1e10
                )
    return None


@lru_cache(maxsize=256)
def _seconds_per(comment: str) -> float:
    """The first unit named counts, unless it measures something else, as in "1 ms steps"."""
    text = re.sub(r"\d ?[a-z]+", "", comment.lower())
    found = [(match.start(), size) for unit, size in _SECONDS_PER if (match := unit.search(text))]
    return min(found)[1] if found else 1.0
