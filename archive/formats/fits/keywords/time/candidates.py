"""This module lists every time that an HDU's cards give, in UTC. `choose.py` picks the best."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.keywords.spec import Clock, Count, Date, Timing
from archive.formats.fits.keywords.time import epochs, exposures
from archive.formats.fits.keywords.vocabulary import Role
from archive.sky import times
from archive.sky.numbers import number
from archive.sky.times import DAY, JD_ZERO, Span

_SAYS = {
    Role.START: re.compile(r"\b(start\w*|begin\w*|shutter open\w*)"),
    Role.MIDDLE: re.compile(
        r"\b(mid|middle|mid-?(point|exp\w*|time|obs\w*)|median|averaged?"
        r"|cent(er|re|ral)\)? (of (the )?)?(exp\w*|obs\w*|int\w*|time|frame))\b"
    ),
    Role.END: re.compile(r"\b(end|ended|ending|stop|finish\w*|shutter clos\w*|frame grabbed)\b"),
}
_SAYS_LOCAL = re.compile(r"\blocal\b")
_SAYS_SCALE = re.compile(r"\b(utc|ut|gmt|tai|tt|tdb)\b")
# Solar archives append the scale to the value, as in 2011.02.15_00:00:00_TAI.
_OWN_SCALE = re.compile(r"(.*\d)[_ ](TAI|TT|TDB|UTC?)")
_OWN_ZONE = re.compile(r":\d\d(\.\d*)? ?(Z|[+-]\d\d(:?\d\d)?)$")
_ELAPSED = {"TSTART": Role.START, "TMIDDLE": Role.MIDDLE, "TSTOP": Role.END}
_ELAPSED_OR_SPLIT = (*_ELAPSED, "TSTARTI", "TSTOPI")
_TIME_AXIS = re.compile(r"TIME\b.*|UTC|TAI|TT|TDB|TCB|TCG|GPS|MJD|JD")
_AXES = [(n, f"CTYPE{n}") for n in range(1, 10)]
_CENTURY = 36525
_MJD_1950 = 33282
# These are the MJDs of B1950 in TT and in UTC, and of J2000 in UTC.
_EPOCHS = (33281.9235, 33281.9231, 51544.4993)
_MJD_1900 = 15020


class Kind(IntEnum):
    """This says how a header gives a time, with the most trusted way first."""

    NUMERIC = 0  # An MJD prevails over a calendar date (FITS 4.0, 9.5).
    CALENDAR = 1
    FALLBACK = 2  # The card is declared as a fallback, or belongs to another convention.
    ELAPSED = 3  # The time counts from a reference, as TSTART does from MJDREF.


class Stamp(NamedTuple):
    """This is one time that a header gives, in one card or in several together."""

    role: Role
    kind: Kind
    span: Span  # This is an instant, or a whole day.
    keywords: tuple[str, ...]
    role_from_comment: bool = False  # The role came from the card's comment.
    step_days: float = 0  # This is the value of the last digit of an MJD or a JD.

    @property
    def mjd(self) -> float:
        return self.span.start

    @property
    def is_instant(self) -> bool:
        return self.span.start == self.span.end


class _Card(NamedTuple):
    """This is a card that holds a time, with the role and the scale that apply to it."""

    declared: Timing
    value: object
    role: Role
    role_from_comment: bool
    scale: str

    def as_candidate(self, kind: Kind, span: Span, *more: str, step_days: float = 0) -> Stamp:
        kind = Kind.FALLBACK if self.declared.fallback else kind
        keywords = (self.declared.keyword, *more)
        return Stamp(
            self.role, kind, _in_utc(span, self.scale), keywords, self.role_from_comment, step_days
        )


def _in_utc(span: Span, scale: str) -> Span:
    """Convert an instant to UTC. A whole day is returned unchanged."""
    if span.end > span.start:
        return span
    mjd = times.to_utc(span.start, scale)
    return Span(mjd, mjd)


class _Remarks(NamedTuple):
    role: Role | None
    scale: str
    local: bool


@lru_cache(maxsize=1024)
def _remarks(comment: str) -> _Remarks:
    """Return the role and the scale that a comment names, and whether it says "local".

    A comment that names several roles gives no role, and likewise for scales.
    """
    roles = [role for role, pattern in _SAYS.items() if pattern.search(comment)]
    scales = set(_SAYS_SCALE.findall(comment))
    local = bool(_SAYS_LOCAL.search(comment)) and not scales
    scale = scales.pop().upper() if len(scales) == 1 else ""
    return _Remarks(roles[0] if len(roles) == 1 else None, scale, local)


def _cards(hdu: Hdu) -> Iterator[_Card]:
    """Yield the cards that hold times. A local time without a zone in its value is left out."""
    header, usual_scale = hdu.header, epochs.scale(hdu)
    for keyword in [keyword for keyword in hdu.vocabulary.times if keyword in header]:
        role, declared = hdu.vocabulary.times[keyword]
        value, remarks = hdu.header[keyword], _remarks(hdu.comment(keyword))
        scale = declared.scale or remarks.scale or usual_scale
        if isinstance(value, str) and (suffixed := _OWN_SCALE.fullmatch(value.strip())):
            value, scale = suffixed.groups()
        elif remarks.local and not _OWN_ZONE.search(str(value)):
            continue
        comment_role = remarks.role if role is Role.UNSPECIFIED else None
        yield _Card(declared, value, comment_role or role, comment_role is not None, scale)


def _in_its_century(hdu: Hdu, card: _Card, span: Span) -> Span:
    """Move a date with a two-digit year to 20yy, if a Julian date or DATE shows that it is meant.

    In FITS, dd/mm/yy means 19yy, but old software went on writing it after 1999.
    """
    if span.start >= _MJD_1950 or not re.search(r"/\d\d?(?![\d/])", str(card.value)):
        return span
    later = Span(span.start + _CENTURY, span.end + _CENTURY)
    counts = (number(hdu.header.get(keyword)) for keyword in hdu.vocabulary.times)
    has_julian_date = any(abs(_as_mjd(count) - later.start) < 2 for count in counts if count)
    written = times.header_date(hdu.header.get("DATE"))
    just_written = written is not None and -1 <= written.start - later.start < 366
    return later if has_julian_date or just_written else span


def _date(hdu: Hdu, card: _Card) -> Span | None:
    """Return the calendar date in a card, or None.

    Text that has both a date and a time of day is read as one, whatever the keyword was declared to
    hold.
    """
    is_declared = isinstance(card.declared, Date)
    if not (is_declared or isinstance(card.value, str)):
        return None
    span = times.header_date(card.value)
    if span is None or not (is_declared or span.start == span.end):
        return None
    return _in_its_century(hdu, card, span)


def _fraction(card: _Card) -> float | None:
    """Return the time of day in a card as a fraction of a day, or None.

    A plain 0 is a placeholder. A count of 24 seconds or less is refused, since it may be hours.
    """
    if not isinstance(card.declared, Clock):
        return None
    if isinstance(card.value, str) and (fraction := times.clock(card.value)) is not None:
        return fraction
    amount = number(card.value) or 0
    if card.declared.in_seconds:
        return amount / DAY if 24 < amount <= DAY else None
    return amount / 24 if 0 < amount <= 24 else None


def _on_date(time_card: _Card, fraction: float, dates: Sequence[tuple[_Card, Span]]) -> Stamp:
    """Combine a time of day with the date of the same role, or else with one that is no end."""
    same_role = [pair for pair in dates if pair[0].role is time_card.role]
    date, span = (same_role or [pair for pair in dates if pair[0].role is not Role.END] or dates)[0]
    mjd, kind = (
        span.start // 1 + fraction,
        Kind.FALLBACK if date.declared.fallback else Kind.CALENDAR,
    )
    # The date has its own time of day, perhaps on the other side of midnight.
    if span.start % 1:
        mjd, kind = mjd + round(span.start - mjd), Kind.FALLBACK
    if time_card.role is Role.UNSPECIFIED and date.role_from_comment:
        time_card = time_card._replace(role=date.role, role_from_comment=True)
    candidate = time_card.as_candidate(kind, Span(mjd, mjd))
    return candidate._replace(keywords=(date.declared.keyword, *candidate.keywords))


def _dated(hdu: Hdu, cards: Sequence[_Card]) -> Iterator[Stamp]:
    """Yield each calendar date, and each time of day combined with its date."""
    dates = [(card, span) for card in cards if (span := _date(hdu, card))]
    times_of_day = [(card, fraction) for card in cards if (fraction := _fraction(card)) is not None]
    for card, span in dates:
        # Beside a card with the time of day, T00:00:00 is only padding.
        if times_of_day and span.start % 1 == 0:
            span = Span(span.start, span.start + 1) if _has_clock(card, times_of_day) else span
        yield card.as_candidate(Kind.CALENDAR, span)
    for card, fraction in times_of_day if dates else ():
        if fraction or card.role is not Role.END or any(d.role is Role.END for d, _ in dates):
            yield _on_date(card, fraction, dates)


def _has_clock(date: _Card, times_of_day: Sequence[tuple[_Card, float]]) -> bool:
    return any((card.role is Role.END) == (date.role is Role.END) for card, _ in times_of_day)


def _as_mjd(count: float) -> float:
    """Return a number as an MJD, whether it is a JD or an MJD already."""
    return round(count - JD_ZERO, 10) if count > JD_ZERO - 5000 else count


def _step(mjd: float) -> float:
    """Return the precision of an MJD in days, judged by its digits."""
    decimals = len(repr(mjd).partition(".")[2].rstrip("0"))
    # Single precision rounds a modern MJD to 1/256 of a day.
    single = 1 / 256 if mjd * 256 % 1 == 0 else 0
    return max(10.0**-decimals, single)


def _counted(hdu: Hdu, card: _Card) -> Stamp | None:
    """Return the time in a numeric card, or None. An MJD without a fraction is that whole day."""
    declared, count = card.declared, number(card.value)
    if not isinstance(declared, Count) or not count:
        return None
    if declared.if_comment and declared.if_comment not in hdu.comment(declared.keyword):
        return None
    if declared.unit_seconds == DAY and not declared.zero_mjd and not declared.plus:
        mjd = _as_mjd(count)
        span = Span(mjd, mjd + 1 if mjd % 1 == 0 else mjd)
        return (
            card.as_candidate(Kind.NUMERIC, span, step_days=_step(mjd)) if _is_date(mjd) else None
        )
    terms = {key: unit for key, unit in declared.plus if number(hdu.header.get(key)) is not None}
    seconds = sum((number(hdu.header[key]) or 0) * unit for key, unit in terms.items())
    mjd = declared.zero_mjd + count * (declared.unit_seconds / DAY) + seconds / DAY
    plausible = times.plausible(mjd) and mjd > max(_MJD_1900, declared.zero_mjd + 1)
    return card.as_candidate(Kind.NUMERIC, Span(mjd, mjd), *terms) if plausible else None


def _is_date(mjd: float) -> bool:
    """Return whether a number can be an MJD.

    A small one is a duration, or a JD without its first digits.
    """
    return times.plausible(mjd) and mjd > 10_000


def _from_reference(
    role: Role, reference: epochs.Reference, mjd: float | None, scale: str, *keywords: str
) -> Iterator[Stamp]:
    if mjd is not None and times.plausible(mjd) and mjd > _MJD_1900:
        yield Stamp(
            role, Kind.ELAPSED, _in_utc(Span(mjd, mjd), scale), keywords + reference.keywords
        )


def _reference(hdu: Hdu, count: float, unit: str = "") -> epochs.Reference | None:
    """Return the reference time that `count` is measured from, or None.

    The standard's default is MJDREF = 0 (FITS 4.0, 9.2.2). That is assumed only for a count of days
    that then falls after 1950.
    """
    in_days = (unit or str(hdu.inherited("TIMEUNIT"))).strip().lower() in ("d", "day", "days")
    zero = -JD_ZERO if count > JD_ZERO else 0
    modern = in_days and count + zero > _MJD_1950
    return epochs.find(hdu, epochs.Reference(zero, "d", ()) if modern else None)


def _elapsed(hdu: Hdu) -> Iterator[Stamp]:
    """Yield the times in TSTART, TMIDDLE and TSTOP."""
    if hdu.header.keys().isdisjoint(_ELAPSED_OR_SPLIT):
        return
    for keyword, role in _ELAPSED.items():
        if given := epochs.split_number(hdu.header, keyword):
            count, keywords = given
            if reference := _reference(hdu, count):
                mjd = reference.mjd_after(count - epochs.counted_twice(hdu.header))
                yield from _from_reference(role, reference, mjd, epochs.scale(hdu), *keywords)


def _time_axis(hdu: Hdu) -> tuple[int, str] | None:
    for n, keyword in _AXES:
        if keyword in hdu.header and _TIME_AXIS.fullmatch(kind := str(hdu.header[keyword]).upper()):
            return n, kind
    return None


def _axis_step(hdu: Hdu, n: int, unit: str) -> float:
    """Return the step of a time axis, in the axis's unit.

    On an axis of days, a step that equals the exposure in seconds is taken to be in seconds.
    """
    step = number(hdu.header.get(f"CDELT{n}", hdu.header.get(f"CD{n}_{n}"))) or 0
    exposure = exposures.best(hdu)
    in_seconds = unit == "d" and exposure and math.isclose(step, exposure.value, rel_tol=1e-3)
    return step / DAY if in_seconds else step


def _along_axis(hdu: Hdu, n: int, kind: str) -> Iterator[Stamp]:
    """Yield the times of the first and the last pixel of a time axis."""
    header, keyword = hdu.header, f"CRVAL{n}"
    if (value := number(header.get(keyword))) is None:
        return
    unit = str(header.get(f"CUNIT{n}") or "").strip().lower()
    unit = "d" if {kind.lower(), unit} & {"jd", "mjd"} or value > JD_ZERO and not unit else unit
    if (reference := _reference(hdu, value, unit)) is None:
        return
    scale = epochs.scale(hdu) if kind.startswith(("TIME", "MJD", "JD")) else kind
    step = _axis_step(hdu, n, unit)
    origin = number(header.get(f"CRPIX{n}", 1)) or 0
    for role, pixel in (Role.START, 1), (Role.END, number(header.get(f"NAXIS{n}")) or 1):
        mjd = reference.mjd_after(value + (pixel - origin) * step, unit)
        yield from _from_reference(role, reference, mjd, scale, f"CTYPE{n}", keyword)


def _is_default(candidate: Stamp) -> bool:
    """Return whether a time is only a default.

    A camera whose clock was never set starts on 1970-01-01, and WCS libraries write B1950 or J2000.
    """
    return candidate.mjd // 1 == times.UNIX_EPOCH or round(candidate.mjd, 4) in _EPOCHS


def read(hdu: Hdu) -> list[Stamp]:
    """Return every time that the HDU's cards give."""
    cards = list(_cards(hdu))
    if axis := _time_axis(hdu):
        keyword = f"CRVAL{axis[0]}"
        # Radio telescopes write a time of day as text in CRVALn.
        if isinstance(value := hdu.header.get(keyword), str):
            cards.append(_Card(Clock(keyword), value, Role.START, False, epochs.scale(hdu)))
    candidates = [*_dated(hdu, cards), *filter(None, (_counted(hdu, card) for card in cards))]
    candidates += [*_elapsed(hdu), *(_along_axis(hdu, *axis) if axis else ())]
    return [candidate for candidate in candidates if not _is_default(candidate)]
