"""The observations in ordinary headers: one for a file, and more only where its HDUs disagree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from archive.formats.fits import pointing, timing
from archive.formats.fits.columns import Header
from archive.model.documents import Part
from archive.model.observations import Observation, Patch
from archive.sky import names
from archive.sky.times import DAY

_NAMES = ("OBJECT", "TARGNAME", "OBJNAME", "FIELD", "ESO OBS TARG NAME", "TARGPROP")
_BANDS = (
    "FILTER",
    "FILTNAM1",
    "GRATING",
    "FILTER1",
    "FILTER2",
    "PUPIL",
    "ESO INS FILT1 NAME",
    "OPT_ELEM",
)
_INSTRUMENTS = ("INSTRUME", "TELESCOP")
_RECENT = 16  # groups that an HDU is compared with, besides the first, to stay linear


@dataclass
class _Group:
    """What the HDUs of one observation say between them."""

    part: int
    names: dict[str, str]
    interval: timing.Interval | None
    exposure: float | None
    place: pointing.Place | None
    band: str | None
    instrument: str | None
    longitude: float | None
    footprint: dict[Patch, None] = field(default_factory=dict)

    def span(self) -> tuple[float, float] | None:
        if self.interval is None:
            return None
        start, end, _ = self.interval
        return start, start + (self.exposure or 0) / DAY if end is None else end

    def same_target(self, other: _Group) -> bool:
        return not self.names or not other.names or not self.names.keys().isdisjoint(other.names)

    def same_time(self, other: _Group) -> bool:
        mine, theirs = self.span(), other.span()
        if mine is None or theirs is None or abs(mine[0] - theirs[0]) < 1e-3 / DAY:
            return True
        shared = min(mine[1], theirs[1]) - max(mine[0], theirs[0])
        return shared >= min(mine[1] - mine[0], theirs[1] - theirs[0]) / 2

    def fill(self, other: _Group, *, target: bool = True) -> None:
        """Take what this group lacks from another."""
        if target:
            self.names |= {key: name for key, name in other.names.items() if key not in self.names}
            if other.place and (self.place is None or other.place.rank < self.place.rank):
                self.place = other.place
        if self.interval is None or (
            self.interval.whole_day
            and other.interval
            and not other.interval.whole_day
            and self.same_time(other)
        ):
            self.interval = other.interval
        for name in ("exposure", "band", "instrument", "longitude"):
            if getattr(self, name) is None:
                setattr(self, name, getattr(other, name))


def words(header: Header, keywords: Sequence[str]) -> list[str]:
    """The values of these keywords that name something."""
    values = [header[keyword] for keyword in keywords if keyword in header]
    texts = [str(v).strip() for v in values if v is not None and not isinstance(v, bool)]
    return [text for text in texts if names.is_name(text)]


def _read(number: int, part: Part, primary: Header) -> _Group:
    header = part.header
    exposure = timing.exposure(part)
    interval = (
        None if timing.KEYWORDS.isdisjoint(header) else timing.interval(header, primary, exposure)
    )
    place, footprint = pointing.locate(part, primary, interval.start if interval else None)
    found: dict[str, str] = {}
    for name in words(header, _NAMES):
        found.setdefault(names.key(name), name)
    return _Group(
        number,
        found,
        interval,
        exposure,
        place,
        min(words(header, _BANDS), key=lambda band: band.upper().startswith("CLEAR"), default=None),
        next(iter(words(header, _INSTRUMENTS)), None),
        pointing.site_longitude(part),
        dict.fromkeys(footprint),
    )


class Grouped(NamedTuple):
    found: list[Observation]
    of_part: list[int]  # for each part, the place of its observation in `found`


def observations(parts: Sequence[Part]) -> list[Observation]:
    return grouped(parts).found


def grouped(parts: Sequence[Part]) -> Grouped:
    """A file that names nothing still has one observation, so that header searches list it."""
    primary = parts[0].header
    groups = [_read(0, parts[0], primary)]
    owners = groups.copy()
    if len(parts) > 1:
        inherited = _read(0, parts[0], primary)
        latest = groups[0]
        for number, part in enumerate(parts[1:], 1):
            own = _read(number, part, primary)
            candidates = [latest, groups[0], *groups[-_RECENT:]]
            match = next((g for g in candidates if g.same_target(own) and g.same_time(own)), None)
            if match is None:
                own.fill(inherited, target=own.same_target(inherited))
                groups.append(own)
            else:
                if not (match.names or match.interval or match.place) and (
                    own.names or own.interval or own.place
                ):
                    match.part = number
                match.fill(own)
                match.footprint |= own.footprint
            latest = match or own
            owners.append(latest)
    places = {id(group): n for n, group in enumerate(groups)}
    return Grouped(list(map(_observation, groups)), [places[id(group)] for group in owners])


def _observation(group: _Group) -> Observation:
    start, end = group.span() or (None, None)
    place = group.place
    return Observation(
        group.part,
        names=tuple(group.names.values()),
        ra=place.ra if place else None,
        dec=place.dec if place else None,
        mjd_start=start,
        mjd_end=end,
        exposure=group.exposure,
        band=group.band,
        instrument=group.instrument,
        longitude=group.longitude,
        footprint=tuple(group.footprint) if place else (),
    )
