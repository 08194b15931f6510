"""This module finds the columns that give each row's time."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from archive.formats.fits.keywords.time import epochs
from archive.formats.fits.tables.table import Field, Table
from archive.sky import times
from archive.sky.times import DAY, JD_ZERO

Intervals = tuple[np.ndarray, np.ndarray]

_SCALES = ("UTC", "TAI", "TT", "TDB", "GPS", "TCB", "TCG")
_DAYS = "(?:[bh]?mjd|m[bh]jd|[bh]?jd|btjd|bkjd|juliandate)"
_TAIL = r"(?:utc|tai|tt|tdb|24\d{5,6})*"
# These titles give the time of a row, best first.
_STARTS = [
    re.compile(f"(?:{words}){_TAIL}")
    for words in (
        "mjd(?:obs|start|beg|begin)?|(?:obs|start)mjd|expstart",
        f"{_DAYS}(?:obs|start|beg|begin|time)?|(?:obs|start|datetime){_DAYS}|jdate",
        f"{_DAYS}(?:mid|avg|mean)|(?:mid|mean|expmid|midpoint){_DAYS}|epochmean",
        "date(?:obs|beg|time)|obs(?:date|time|ervationdate)|utdate|timestamp|starttime",
        "time|date|tstart|utc|isot|utctime|tmid",
    )
]
_END = re.compile(f"(?:{_DAYS}(?:end|stop)|end{_DAYS}|expend|dateend|endtime|tstop){_TAIL}")
_MIDDLE = re.compile("mid|avg|mean")
_CLOCK_TITLES = ("TIME-OBS", "UT", "UT-TIME", "UTC", "TIME")
_OFFSET = re.compile(r"jd\w* *- *(2[,.]?4\d[\d,]{4,5}(?:\.\d+)?)")
_NAMED_OFFSETS = {"btjd": 2457000.0, "bkjd": 2454833.0}
_DAYS_PER = {unit: seconds / DAY for unit, seconds in times.SECONDS_PER.items()}
# A number between these MJDs may be taken for one even if nothing says that it is.
_MODERN = (15_000, 80_000)
_ISO = re.compile(r"(?:[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d{1,6})?\n)*")
_UNIX_ZERO = np.datetime64("1970-01-01")


class Clock(NamedTuple):
    """This is a column of times, or a column of dates with one for the time of day."""

    fields: tuple[Field, ...]
    how: str  # `show` prints this, such as "JD - 2457000".
    # This reads the start and the end of some rows as MJDs in the column's own scale, or NaN.
    read_own_scale: Callable[[np.ndarray], Intervals]
    scale: str = ""
    elapsed: bool = False  # The values count from a reference time or an offset.

    def in_utc(self, mjd: np.ndarray) -> np.ndarray:
        known, utc = ~np.isnan(mjd), mjd.copy()
        utc[known] = times.to_utc(mjd[known], self.scale)
        return utc

    def read(self, rows: np.ndarray) -> Intervals:
        """Return the start and the end of each row, as MJDs in UTC.

        The end equals the start, unless the row has only a date, which stands for the whole day.
        """
        start, end = self.read_own_scale(rows)
        utc = np.where(end > start, start, self.in_utc(start))
        return utc, utc + (end - start)

    @property
    def at_middle(self) -> bool:
        return bool(_MIDDLE.search(self.fields[0].bare_title))


def plausible(mjd: np.ndarray) -> np.ndarray:
    """Return the MJDs with NaN for any that cannot be real. Tables write 0, -9 or 99 for none."""
    return np.where((mjd > -5000) & (mjd < 99_999) & (np.abs(mjd) > 1000), mjd, np.nan)


def _numbers(field: Field, rows: np.ndarray) -> np.ndarray:
    """Read a column as numbers. A cell with two, the day and its fraction, gives their sum."""
    values = field.floats(rows)
    return values.sum(axis=1) if values.ndim > 1 else values


def _linear(
    field: Field, zero: float, days: float, whole_days: bool, rows: np.ndarray
) -> Intervals:
    """Read numbers that count from the MJD `zero`, in steps of `days`."""
    values = _numbers(field, rows)
    start = plausible(zero + values * days)
    return start, start + 1 if whole_days else start


def _dates(field: Field, time_of_day: Field | None, rows: np.ndarray) -> Intervals:
    texts = field.texts(rows)
    if time_of_day:
        pairs = zip(texts, time_of_day.texts(rows), strict=True)
        texts = [
            f"{day}T{time}" if 0 < len(day) <= len("yyyy-mm-dd") else day for day, time in pairs
        ]
    if _ISO.fullmatch("\n".join([*texts, ""])):
        with suppress(ValueError):  # numpy refuses a leap second.
            days = (np.array(texts, "datetime64[us]") - _UNIX_ZERO) / np.timedelta64(1, "D")
            return (plausible(days + times.UNIX_EPOCH),) * 2
    spans = {text: times.header_date(text) or (np.nan, np.nan) for text in set(texts)}
    start, end = np.array([spans[text] for text in texts]).T
    return start, end


def _scale(table: Table, field: Field) -> str:
    """Return a column's time scale: by its title, as in BJD_TDB, or by TCTYPn, or by TIMESYS."""
    titled = (scale for scale in _SCALES if field.bare_title.endswith(scale.lower()))
    own = str(table.header.get(f"TCTYP{field.number}") or "").strip().upper()
    return next(titled, own if own in _SCALES else epochs.scale(table.hdu))


def _stated_offset(field: Field) -> float | None:
    """Return the Julian date that was subtracted from a column, as in "BJD - 2454833", or None."""
    for text in field.unit, field.title.lower(), field.comments:
        if match := _OFFSET.search(text):
            return float(re.sub(r"^2\.|^2,", "2", match[1]).replace(",", ""))
        if named := re.search("|".join(_NAMED_OFFSETS), text):
            return _NAMED_OFFSETS[named[0]]
    return None


def _elapsed(table: Table, field: Field) -> tuple[float, float] | None:
    """Return the header's reference time as an MJD, and the column's unit in days, or None."""
    if (reference := epochs.find(table.hdu)) is None:
        return None
    own = field.unit or table.header.get(f"TCUNI{field.number}") or reference.unit
    days = _DAYS_PER.get(str(own).strip().lower())
    return (reference.mjd, days) if days else None


def _readings(table: Table, field: Field, typical: float) -> Iterator[tuple[str, float, float]]:
    """Yield what a column's numbers may mean, best first, given a typical one.

    Each meaning is a label for `show`, the MJD that the numbers count from, and their unit in days.
    """
    in_days = _DAYS_PER.get(field.unit, 1) == 1
    is_jd = in_days and _MODERN[0] - 20_000 < typical - JD_ZERO < _MODERN[1]
    says_mjd = bool(re.search("mjd|m[bh]jd|expstart|expend", f"{field.bare_title} {field.unit}"))
    says_jd = not says_mjd and "jd" in f"{field.bare_title} {field.unit}"
    if (offset := _stated_offset(field)) and not is_jd:
        yield f"JD - {offset:.10g}", offset - JD_ZERO, 1
    if not (says_mjd or says_jd) and (elapsed := _elapsed(table, field)):
        yield "from the reference time", *elapsed
    if is_jd:
        yield "JD", -JD_ZERO, 1
    # A JD of five digits may lack either 2400000 or 2400000.5, so it is not used.
    likely = (
        field.ucd
        or field.unit in _DAYS_PER
        or field.bare_title != "time"
        or "mjd" in field.comments
    )
    if in_days and (says_mjd or (likely and not says_jd and _MODERN[0] < typical < _MODERN[1])):
        yield "MJD", 0, 1


def clock(table: Table, field: Field) -> Clock | None:
    """Return a reader of the times in a column, or None if its values are not times."""
    if not (field.is_scalar or (field.column.kind == "number" and field.column.shape == (2,))):
        return None
    scale, values = _scale(table, field), _numbers(field, table.sample)
    values = values[~np.isnan(values) & (values != 0)]
    typical = float(np.median(values)) if len(values) else 0.0
    if field.is_text or (
        field.is_integer and 19000101 <= typical < 22000000 and "date" in field.bare_title
    ):
        hours = table.find_column(*_CLOCK_TITLES)
        hours = hours if hours and hours.is_text and hours != field else None
        read = partial(_dates, field, hours)
        if not np.isnan(read(table.sample)[0]).all():
            return Clock((field, hours) if hours else (field,), "dates", read, scale)
    for how, zero, days in _readings(table, field, typical):
        if len(values) and not np.isnan(plausible(np.array(zero + typical * days))):
            whole_days = how == "MJD" and (field.is_integer or bool((values % 1 == 0).all()))
            read = partial(_linear, field, zero, days, whole_days)
            return Clock((field,), how, read, scale, how not in ("MJD", "JD"))
    return None


def _first(table: Table, fields: Iterator[Field]) -> Clock | None:
    return next(filter(None, (clock(table, field) for field in fields)), None)


def _starts(table: Table) -> Iterator[Field]:
    """Yield the columns that may give the time, best first: by UCD, by TCTYPn, then by title."""
    for ucd in "time.start", "time.epoch":
        yield from table.with_ucd(ucd)
    plain = table.without_ucd() + table.with_ucd("time")
    for field in plain:
        if str(table.header.get(f"TCTYP{field.number}")).strip().upper() in (*_SCALES, "TIME"):
            yield field
    for titles in _STARTS:
        yield from (field for field in plain if titles.fullmatch(field.bare_title))
    yield from (field for field in plain if field.bare_title == "t" and "jd" in field.unit)


def find(table: Table) -> tuple[Clock | None, Clock | None]:
    """Return the columns of the start and of the end.

    A column with the time of day outranks one that has only dates.
    """
    start = None
    for column in filter(None, (clock(table, field) for field in _starts(table))):
        first, last = column.read_own_scale(table.sample)
        if (first == last).any():
            start = column
            break
        start = start or column
    ends = table.with_ucd("time.end") + [
        f for f in table.without_ucd() if _END.fullmatch(f.bare_title)
    ]
    return start, start and _first(table, iter(ends))


def seconds(field: Field, rows: np.ndarray) -> np.ndarray:
    """Read a column of durations as seconds, with NaN for a value that cannot be one."""
    values = field.floats(rows) * (_DAYS_PER.get(field.unit, 1 / DAY) * DAY)
    return np.where((values >= 0) & (values < 1e10), values, np.nan)
