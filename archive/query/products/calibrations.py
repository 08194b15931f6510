"""This module finds the darks, flats and biases that fit some lights."""

from __future__ import annotations

import logging
import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from operator import itemgetter
from typing import NamedTuple

import sqlalchemy as sa

from archive.model import frame_types
from archive.model.filters import Filters
from archive.model.frame_types import RAW_LEVEL, FrameType
from archive.model.overview import CalibrationPlan, CalibrationSet, FileVersion, Shortfall
from archive.model.results import Calibration
from archive.query.products import calibration_rules, frames_by_path
from archive.query.products.calibration_rules import FrameTraits
from archive.query.search import result_cache
from archive.query.search.files import find_matches
from archive.query.search.observations import replace_null
from archive.query.search.rejected import report_rejected
from archive.store.db.session import Session
from archive.store.index.selects import Index
from archive.store.schema import files, versions
from archive.system.paths import name_of

log = logging.getLogger("archive")

MATCHED_TYPES: tuple[FrameType, ...] = ("dark", "flat", "bias")
_FLAT_DARK_TYPES: tuple[FrameType, ...] = ("dark", "darkflat")
_LISTED_TYPES: tuple[FrameType, ...] = (*MATCHED_TYPES, "darkflat")
# Frames on either side of noon are one set, unless a longer pause parts them.
_SET_PAUSE_DAYS = 2 / 24
# A set of at most so many frames is a stray, if another set is so many times as large.
_MAX_STRAY_FRAMES, _STRAY_RATIO = 2, 3
_MASTER_FRAMES = 10  # A master counts as this many frames.
# Dust moves, so stray flats give way only to a set that is this close in time.
_STRAY_FLAT_DAYS = 30
# These vary a little from frame to frame, which makes no new reason for a warning.
_WANDERING = ("temperature", "rotator_angle", "position_angle")
_MAX_NAMED_LIGHTS = 3
_MAX_REASONS = 20


class _Frame(NamedTuple):
    key: tuple[int, int]
    path: str
    type: str | None
    night: str | None
    mjd: float | None
    setup: frame_types.CameraSetup
    camera: str | None
    exposure: float | None
    band: str | None
    level: int

    @property
    def file(self) -> FileVersion:
        return FileVersion(*self.key, self.path)

    def traits(self, wanted: FrameType) -> FrameTraits:
        return calibration_rules.relevant_traits(
            wanted, self.setup, self.camera, self.exposure, self.band
        )


def _order_by_content(index: Index) -> Sequence[sa.ColumnElement]:
    camera = sa.func.coalesce(index.c.setup, ""), replace_null(index.c.level, RAW_LEVEL)
    return index.c.content_id, files.c.id, versions.c.version, replace_null(index.c.id, 0), *camera


def _find_frames(session: Session, filters: Filters) -> Iterator[_Frame]:
    """Yield each matching image once, however many copies it has."""
    last = None
    for row, _ in find_matches(session, replace(filters, with_setup=True), _order_by_content):
        if (setup := row.by_4) and row.by_0 != last:
            last = row.by_0
            frame = _Frame(
                (row.file_id, row.version), row.path, row.type, row.night, row.mjd_start,
                frame_types.setup_from_json(setup), row.instrument, row.exposure, row.band,
                row.by_5,
            )  # fmt: skip
            yield frame if frame.type else _complete_by_path(frame)


def _complete_by_path(frame: _Frame) -> _Frame:
    """Return a frame without a type, with what a smart telescope says in its path."""
    if (named := frames_by_path.read_path(frame.path)) is None:
        return frame
    stated = {name: value for name, value in frame.setup._asdict().items() if value is not None}
    stated["is_master"] |= named.setup.is_master
    return frame._replace(
        type=named.type,
        setup=named.setup._replace(**stated),
        camera=frame.camera or named.camera,
        exposure=frame.exposure or named.exposure,
        band=frame.band or named.band,
    )


def _find_lights(session: Session, filters: Filters) -> Iterator[_Frame]:
    """Yield the matching lights. An image that states no type is a light."""
    return (frame for frame in _find_frames(session, filters) if frame.type in (None, "light"))


def _find_calibration_frames(session: Session, skips_rejected: bool) -> list[_Frame]:
    typed = Filters(types=_LISTED_TYPES, skips_rejected=skips_rejected)
    by_path = Filters(globs=frames_by_path.GLOBS, skips_rejected=skips_rejected)
    return list(dict.fromkeys(chain(_find_frames(session, typed), _find_frames(session, by_path))))


def _split_into_sets(found: Iterable[_Frame]) -> list[list[_Frame]]:
    """Return a set of frames for each night, in order of time. Frames without a time come last."""
    sets: list[list[_Frame]] = []
    of_night: dict[str | None, list[_Frame]] = {}
    previous = -math.inf
    for frame in sorted(found, key=lambda frame: (frame.mjd is None, frame.mjd or 0, frame.key)):
        follows = frame.mjd is not None and frame.mjd - previous < _SET_PAUSE_DAYS
        if frame.night not in of_night and not follows:
            sets.append([])
        of_night.setdefault(frame.night, sets[-1]).append(frame)
        previous = frame.mjd or previous
    return sets


def _drop_strays(sets: list[list[_Frame]]) -> list[list[_Frame]]:
    """Return the sets without the test shots, which would hide a full set of another night."""
    sizes = [sum(_MASTER_FRAMES if f.setup.is_master else 1 for f in frames) for frames in sets]
    full = [
        (size, frames[0]) for size, frames in zip(sizes, sets, strict=True) if size >= _STRAY_RATIO
    ]

    def is_stray(size: int, first: _Frame) -> bool:
        days = _STRAY_FLAT_DAYS if first.type == "flat" else math.inf
        return size <= _MAX_STRAY_FRAMES and any(
            other_size >= _STRAY_RATIO * size
            and (first.mjd is None or other.mjd is None or abs(first.mjd - other.mjd) <= days)
            for other_size, other in full
        )

    return [
        frames for size, frames in zip(sizes, sets, strict=True) if not is_stray(size, frames[0])
    ]


class _FrameSet:
    """A frame set holds frames that are used together. It is equal only to itself."""

    def __init__(self, frames: list[_Frame]) -> None:
        self.frames = frames


class _NightSets:
    """These are frames that fit, in a set for each night on which they were taken."""

    def __init__(self, found: Iterable[_Frame]) -> None:
        self._sets = list(map(_FrameSet, _drop_strays(_split_into_sets(found))))
        members = [(frame, one) for one in self._sets for frame in one.frames]
        self._of_night = {frame.night: one for frame, one in members}
        self._timed = [(frame.mjd, one) for frame, one in members if frame.mjd is not None]
        self._timed.sort(key=itemgetter(0))

    def nearest(self, light: _Frame) -> _FrameSet:
        """Return the set of a light's own night, or else the nearest in time.

        So all the lights of a night get the same set, if that night has one.
        """
        if light.night in self._of_night:
            return self._of_night[light.night]
        if (mjd := light.mjd) is None or not self._timed:
            return self._sets[-1]
        after = bisect_left(self._timed, mjd, key=itemgetter(0))
        around = self._timed[max(after - 1, 0) : after + 1]
        return min(around, key=lambda timed: abs(timed[0] - mjd))[1]


class _Library:
    """A library holds the archive's calibration frames of one type."""

    def __init__(self, wanted: FrameType, found: Iterable[_Frame]) -> None:
        self.type, self._alike = wanted, defaultdict[FrameTraits, list[_Frame]](list)
        for frame in found:
            self._alike[frame.traits(wanted)].append(frame)
        self.closest, self._sets = cache(self._closest), cache(self._as_sets)

    def find_set(self, frame: _Frame) -> _FrameSet | None:
        """Return the set that calibrates a light or a flat, or None if no frame fits."""
        fits, closest = self.closest(frame.traits(self.type))
        return closest.nearest(frame) if fits and closest else None

    def _as_sets(self, alike: tuple[FrameTraits, ...]) -> _NightSets:
        return _NightSets(frame for traits in alike for frame in self._alike[traits])

    def _closest(self, light: FrameTraits) -> tuple[bool, _NightSets | None]:
        """Return whether any frames fit, and those that do or else those that differ least."""
        ranks = {}
        for traits in self._alike:
            names = list(calibration_rules.differing_traits(light, traits))
            ranks[traits] = "camera" in names, len(names)
        if not ranks:
            return False, None
        least = min(ranks.values())
        return not any(least), self._sets(tuple(t for t, rank in ranks.items() if rank == least))


def _explain_mismatch(light: _Frame, library: _Library) -> tuple[object, str]:
    """Return why no frame fits: a key that is equal for equal reasons, and the words."""
    wanted = library.type
    _, closest = library.closest(light.traits(wanted))
    if closest is None:
        return None, f"the archive has no {wanted}"
    candidate = min(
        closest.nearest(light).frames,
        key=lambda frame: abs((frame.mjd or math.inf) - (light.mjd or 0)),
    )
    own, other = light.traits(wanted), candidate.traits(wanted)
    names = list(calibration_rules.differing_traits(own, other))
    if "camera" in names:  # The other differences follow from that.
        names = ["camera"]
    contrasts = (
        f"{n.replace('_', ' ')} {calibration_rules.spell_trait(other, n)}, "
        f"not {calibration_rules.spell_trait(own, n)}"
        for n in names
    )
    same = tuple((n, round(getattr(own, n)) if n in _WANDERING else getattr(own, n)) for n in names)
    return same, f"the nearest, {candidate.path}, has {' and '.join(contrasts)}"


class Libraries:
    """These are the archive's calibration frames of every type."""

    def __init__(self, session: Session, of_lights: Filters) -> None:
        find = partial(_find_calibration_frames, session, of_lights.skips_rejected)
        frames = result_cache.get_latest(session, (__name__, of_lights.skips_rejected), find)
        self.by_type = {
            one: _Library(one, (f for f in frames if f.type == one)) for one in MATCHED_TYPES
        }
        self.flat_darks = _Library(
            "dark", (f for f in frames if f.type in _FLAT_DARK_TYPES and f.exposure)
        )
        self.list_lacking = cache(self._list_lacking)
        self._cameras = {frame.camera.casefold() for frame in frames if frame.camera}

    def expects_frames(self, type: str | None, camera: str | None) -> bool:
        """Return whether an image states its type, or its camera has calibration frames.

        Other images, such as those of radio telescopes and spacecraft, are not said to lack any.
        """
        return type is not None or (camera or "").casefold() in self._cameras

    def _list_lacking(
        self, setup: str, level: int, camera: str | None, exposure: float | None, band: str | None
    ) -> list[FrameType]:
        """Return the types of which no frame fits a light. A processed light needs none."""
        values = frame_types.setup_from_json(setup), camera, exposure, band
        return [
            wanted
            for wanted, library in self.by_type.items()
            if level <= RAW_LEVEL
            and not library.closest(calibration_rules.relevant_traits(wanted, *values))[0]
        ]


class _Shortfalls:
    """This gathers the lights and the flats that lack frames, by reason."""

    def __init__(self) -> None:
        self._reasons: dict[tuple[str, str, object], tuple[str, list[_Frame]]] = {}

    def add(self, frame: _Frame, library: _Library) -> None:
        same, why = _explain_mismatch(frame, library)
        reason = frame.type or "light", library.type, same
        self._reasons.setdefault(reason, (why, []))[1].append(frame)

    def list_commonest(self, keep: Callable[[_Frame], bool] = lambda _: True) -> list[Shortfall]:
        found = [
            Shortfall(own, wanted, why, chosen)
            for (own, wanted, _), (why, frames) in self._reasons.items()
            if (chosen := [f.file for f in frames if keep(f)])
        ]
        return sorted(found, key=lambda shortfall: -len(shortfall.files))


def _warn(commonest: Sequence[Shortfall]) -> None:
    for own, wanted, why, found in commonest[:_MAX_REASONS]:
        names = ", ".join(name_of(file.path) for file in found[:_MAX_NAMED_LIGHTS])
        if others := found[_MAX_NAMED_LIGHTS:]:
            names += f" and {len(others):,} more"
        amount = f"1 {own} has" if len(found) == 1 else f"{len(found):,} {own}s have"
        log.warning("%s no %s (%s): %s.", amount, wanted, names, why)
    if more := len(commonest[_MAX_REASONS:]):
        log.warning("Lights lack frames for %d more reasons. Choose fewer to see those.", more)


def _match(lights: Iterable[_Frame], libraries: Libraries) -> tuple[dict[_Frame, int], _Shortfalls]:
    """Return the frames that fit the lights or their flats, each with its number of lights."""
    shortfalls = _Shortfalls()

    @cache
    def find_darks_of_flat(flat: _Frame) -> _FrameSet | None:
        if flat.type != "flat" or flat.setup.is_master or not flat.exposure:
            return None
        darks = libraries.flat_darks.find_set(flat)
        if not (darks or libraries.by_type["bias"].find_set(flat)):  # A bias may stand in for them.
            shortfalls.add(flat, libraries.flat_darks)
        return darks

    lights_by_sets = Counter[frozenset[_FrameSet]]()
    for light in lights:
        own_sets = []
        for library in libraries.by_type.values():
            if fitting := library.find_set(light):
                own_sets.append(fitting)
            else:
                shortfalls.add(light, library)
        lights_by_sets[frozenset(own_sets)] += 1
    if not lights_by_sets:
        log.warning("No light frame matches. The filters choose lights, and not what fits them.")
    served = Counter[_Frame]()
    for sets, count in lights_by_sets.items():
        direct = [frame for one in sets for frame in one.frames]
        further = set(filter(None, map(find_darks_of_flat, direct)))
        served.update(dict.fromkeys(chain(direct, *(one.frames for one in further)), count))
    listed = sorted(served, key=lambda f: (_LISTED_TYPES.index(f.type), f.path, f.key))
    return {frame: served[frame] for frame in listed}, shortfalls


def find_calibrations(session: Session, filters: Filters) -> list[Calibration]:
    """Return the frames that fit the matching lights, and the darks that fit those flats."""
    typed = Filters(types=_LISTED_TYPES, skips_rejected=filters.skips_rejected)
    report_rejected(session, typed, "calibration frame")
    served, shortfalls = _match(_find_lights(session, filters), Libraries(session, filters))
    _warn(shortfalls.list_commonest())
    return [Calibration(f.key[0], f.path, str(f.type), served[f], f.key[1]) for f in served]


def plan_calibration(session: Session, filters: Filters) -> CalibrationPlan:
    """Return the frames of `find_calibrations` in sets, and what the raw frames lack."""
    if not (lights := list(_find_lights(session, filters))):
        return CalibrationPlan([], [], [])
    libraries = Libraries(session, filters)
    served, shortfalls = _match(lights, libraries)
    sets: dict[tuple, CalibrationSet] = {}
    for frame in sorted(served, key=lambda f: (_LISTED_TYPES.index(f.type), f.night or "")):
        band = frame.band if frame.type == "flat" else None
        exposure = frame.traits("dark").exposure if frame.type in _FLAT_DARK_TYPES else None
        shared = str(frame.type), frame.night, frame.camera, band, exposure and round(exposure, 2)
        sets.setdefault(shared, CalibrationSet(*shared, [])).files.append(frame.file)
    return CalibrationPlan(
        [light.file for light in lights],
        list(sets.values()),
        shortfalls.list_commonest(
            lambda f: f.level <= RAW_LEVEL and libraries.expects_frames(f.type, f.camera)
        ),
    )
