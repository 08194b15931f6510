"""Every time that the cards of an HDU give, in UTC. `timing.py` chooses among them."""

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
_OWN_SCALE = re.compile(r"(.*\d)[_ ](TAI|TT|TDB|UTC?)")  # as the solar archives write it
_OWN_ZONE = re.compile(r":\d\d(\.\d*)? ?(Z|[+-]\d\d(:?\d\d)?)$")
_ELAPSED = {"TSTART": Role.START, "TMIDDLE": Role.MIDDLE, "TSTOP": Role.END}
_ELAPSED_OR_SPLIT = (*_ELAPSED, "TSTARTI", "TSTOPI")
_TIME_AXIS = re.compile(r"TIME\b.*|UTC|TAI|TT|TDB|TCB|TCG|GPS|MJD|JD")
_AXES = [(n, f"CTYPE{n}") for n in range(1, 10)]
_CENTURY = 36525  # days
_MJD_1950 = 33282
_EPOCHS = (33281.9235, 33281.9231, 51544.4993)  # B1950 in TT and in UTC; J2000 in UTC
_MJD_1900 = 15020


class Kind(IntEnum):
    """The most trusted first."""

    COUNTED = 0  # an MJD prevails over a date (FITS 4.0, 9.5)
    DATED = 1
    WEAK = 2
    ELAPSED = 3


class Stamp(NamedTuple):
    role: Role
    kind: Kind
    span: Span  # an instant, or a whole day
    keywords: tuple[str, ...]
    by_comment: bool = False  # its comment gave the role
    step: float = 0  # days; that of the last digit of a count

    @property
    def mjd(self) -> float:
        return self.span.start

    @property
    def is_instant(self) -> bool:
        return self.span.start == self.span.end


class _Card(NamedTuple):
    """A card that holds a time, with what its comment adds."""

    declared: Timing
    value: object
    role: Role
    by_comment: bool
    scale: str

    def stamp(self, kind: Kind, span: Span, *more: str, step: float = 0) -> Stamp:
        kind = Kind.WEAK if self.declared.weak else kind
        keywords = (self.declared.keyword, *more)
        return Stamp(self.role, kind, _in_utc(span, self.scale), keywords, self.by_comment, step)


def _in_utc(span: Span, scale: str) -> Span:
    """A whole day stays as it is."""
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
    """A comment that names several roles or scales settles nothing."""
    roles = [role for role, said in _SAYS.items() if said.search(comment)]
    scales = set(_SAYS_SCALE.findall(comment))
    local = bool(_SAYS_LOCAL.search(comment)) and not scales
    scale = scales.pop().upper() if len(scales) == 1 else ""
    return _Remarks(roles[0] if len(roles) == 1 else None, scale, local)


def _cards(hdu: Hdu) -> Iterator[_Card]:
    """Local times are left out: no standard card gives their zone."""
    header, usual_scale = hdu.header, epochs.scale(hdu)
    for keyword in [keyword for keyword in hdu.words.times if keyword in header]:
        role, declared = hdu.words.times[keyword]
        value, remarks = hdu.header[keyword], _remarks(hdu.comment(keyword))
        scale = declared.scale or remarks.scale or usual_scale
        if isinstance(value, str) and (own := _OWN_SCALE.fullmatch(value.strip())):
            value, scale = own.groups()
        elif remarks.local and not _OWN_ZONE.search(str(value)):
            continue
        said = remarks.role if role is Role.UNSAID else None
        yield _Card(declared, value, said or role, said is not None, scale)


def _in_its_century(hdu: Hdu, card: _Card, span: Span) -> Span:
    """dd/mm/yy means 19yy, but old software went on writing it. Another card shows when."""
    if span.start >= _MJD_1950 or not re.search(r"/\d\d?(?![\d/])", str(card.value)):
        return span
    later = Span(span.start + _CENTURY, span.end + _CENTURY)
    counts = (number(hdu.header.get(keyword)) for keyword in hdu.words.times)
    counted = any(abs(_as_mjd(count) - later.start) < 2 for count in counts if count)
    written = times.header_date(hdu.header.get("DATE"))
    just_written = written is not None and -1 <= written.start - later.start < 366
    return later if counted or just_written else span


def _date(hdu: Hdu, card: _Card) -> Span | None:
    """Whatever was declared, text that is a date with a time of day is read as one."""
    is_declared = isinstance(card.declared, Date)
    if not (is_declared or isinstance(card.value, str)):
        return None
    span = times.header_date(card.value)
    if span is None or not (is_declared or span.start == span.end):
        return None
    return _in_its_century(hdu, card, span)


def _fraction(card: _Card) -> float | None:
    """Of a day. A plain 0 is a placeholder, and a few seconds cannot be told from hours."""
    if not isinstance(card.declared, Clock):
        return None
    if isinstance(card.value, str) and (fraction := times.clock(card.value)) is not None:
        return fraction
    amount = number(card.value) or 0
    if card.declared.in_seconds:
        return amount / DAY if 24 < amount <= DAY else None
    return amount / 24 if 0 < amount <= 24 else None


def _on_date(clock: _Card, fraction: float, dates: Sequence[tuple[_Card, Span]]) -> Stamp:
    """A clock goes with the date of its own role, or else with that of the start."""
    own = [pair for pair in dates if pair[0].role is clock.role]
    date, span = (own or [pair for pair in dates if pair[0].role is not Role.END] or dates)[0]
    mjd, kind = span.start // 1 + fraction, Kind.WEAK if date.declared.weak else Kind.DATED
    if span.start % 1:  # the date has a time of its own, perhaps on the other side of midnight
        mjd, kind = mjd + round(span.start - mjd), Kind.WEAK
    if clock.role is Role.UNSAID and date.by_comment:
        clock = clock._replace(role=date.role, by_comment=True)
    stamp = clock.stamp(kind, Span(mjd, mjd))
    return stamp._replace(keywords=(date.declared.keyword, *stamp.keywords))


def _dated(hdu: Hdu, cards: Sequence[_Card]) -> Iterator[Stamp]:
    dates = [(card, span) for card in cards if (span := _date(hdu, card))]
    clocks = [(card, fraction) for card in cards if (fraction := _fraction(card)) is not None]
    for card, span in dates:
        if clocks and span.start % 1 == 0:  # T00:00:00 beside a clock is only padding
            span = Span(span.start, span.start + 1) if _has_clock(card, clocks) else span
        yield card.stamp(Kind.DATED, span)
    for card, fraction in clocks if dates else ():
        if fraction or card.role is not Role.END or any(d.role is Role.END for d, _ in dates):
            yield _on_date(card, fraction, dates)


def _has_clock(date: _Card, clocks: Sequence[tuple[_Card, float]]) -> bool:
    return any((card.role is Role.END) == (date.role is Role.END) for card, _ in clocks)


def _as_mjd(count: float) -> float:
    return round(count - JD_ZERO, 10) if count > JD_ZERO - 5000 else count


def _step(mjd: float) -> float:
    decimals = len(repr(mjd).partition(".")[2].rstrip("0"))
    single = 1 / 256 if mjd * 256 % 1 == 0 else 0  # what single precision leaves of an MJD
    return max(10.0**-decimals, single)


def _counted(hdu: Hdu, card: _Card) -> Stamp | None:
    """A Julian date without a fraction is that whole day."""
    declared, count = card.declared, number(card.value)
    if not isinstance(declared, Count) or not count:
        return None
    if declared.if_comment and declared.if_comment not in hdu.comment(declared.keyword):
        return None
    if declared.unit == DAY and not declared.zero and not declared.plus:
        mjd = _as_mjd(count)
        span = Span(mjd, mjd + 1 if mjd % 1 == 0 else mjd)
        return card.stamp(Kind.COUNTED, span, step=_step(mjd)) if _is_date(mjd) else None
    terms = {key: unit for key, unit in declared.plus if number(hdu.header.get(key)) is not None}
    seconds = sum((number(hdu.header[key]) or 0) * unit for key, unit in terms.items())
    mjd = declared.zero + count * (declared.unit / DAY) + seconds / DAY
    plausible = times.plausible(mjd) and mjd > max(_MJD_1900, declared.zero + 1)
    return card.stamp(Kind.COUNTED, Span(mjd, mjd), *terms) if plausible else None


def _is_date(mjd: float) -> bool:
    """A small number is a duration, or a Julian date without its first digits."""
    return times.plausible(mjd) and mjd > 10_000


def _from_reference(
    role: Role, reference: epochs.Reference, mjd: float | None, scale: str, *keywords: str
) -> Iterator[Stamp]:
    if mjd is not None and times.plausible(mjd) and mjd > _MJD_1900:
        yield Stamp(
            role, Kind.ELAPSED, _in_utc(Span(mjd, mjd), scale), keywords + reference.keywords
        )


def _reference(hdu: Hdu, count: float, unit: str = "") -> epochs.Reference | None:
    """Without one, MJDREF is 0 (FITS 4.0, 9.2.2). That is believed of days, not of seconds."""
    in_days = (unit or str(hdu.inherited("TIMEUNIT"))).strip().lower() in ("d", "day", "days")
    zero = -JD_ZERO if count > JD_ZERO else 0
    modern = in_days and count + zero > _MJD_1950
    return epochs.find(hdu, epochs.Reference(zero, "d", ()) if modern else None)


def _elapsed(hdu: Hdu) -> Iterator[Stamp]:
    if hdu.header.keys().isdisjoint(_ELAPSED_OR_SPLIT):
        return
    for keyword, role in _ELAPSED.items():
        if found := epochs.split_number(hdu.header, keyword):
            count, keywords = found
            if reference := _reference(hdu, count):
                mjd = reference.plus(count - epochs.counted_twice(hdu.header))
                yield from _from_reference(role, reference, mjd, epochs.scale(hdu), *keywords)


def _time_axis(hdu: Hdu) -> tuple[int, str] | None:
    for n, keyword in _AXES:
        if keyword in hdu.header and _TIME_AXIS.fullmatch(kind := str(hdu.header[keyword]).upper()):
            return n, kind
    return None


def _axis_step(hdu: Hdu, n: int, unit: str) -> float:
    """On an axis of days, a step that equals the seconds of the exposure is in seconds too."""
    step = number(hdu.header.get(f"CDELT{n}", hdu.header.get(f"CD{n}_{n}"))) or 0
    exposure = exposures.best(hdu)
    in_seconds = unit == "d" and exposure and math.isclose(step, exposure.value, rel_tol=1e-3)
    return step / DAY if in_seconds else step


def _along_axis(hdu: Hdu, n: int, kind: str) -> Iterator[Stamp]:
    """The first and the last pixel of an axis of time."""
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
        mjd = reference.plus(value + (pixel - origin) * step, unit)
        yield from _from_reference(role, reference, mjd, scale, f"CTYPE{n}", keyword)


def _is_default(stamp: Stamp) -> bool:
    """A camera whose clock was never set starts in 1970. WCS libraries write their own epoch."""
    return stamp.mjd // 1 == times.UNIX_EPOCH or round(stamp.mjd, 4) in _EPOCHS


def read(hdu: Hdu) -> list[Stamp]:
    cards = list(_cards(hdu))
    if axis := _time_axis(hdu):
        keyword = f"CRVAL{axis[0]}"
        if isinstance(value := hdu.header.get(keyword), str):  # a clock, as radio telescopes write
            cards.append(_Card(Clock(keyword), value, Role.START, False, epochs.scale(hdu)))
    found = [*_dated(hdu, cards), *filter(None, (_counted(hdu, card) for card in cards))]
    found += [*_elapsed(hdu), *(_along_axis(hdu, *axis) if axis else ())]
    return [stamp for stamp in found if not _is_default(stamp)]
