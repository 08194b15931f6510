"""This module groups the HDUs of a file into observations, by their headers alone.

A file is one observation, unless its HDUs disagree on the target or the time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple, TypeVar

from archive.formats.keywords import field_size, frame_types, passbands, pointing
from archive.formats.keywords import names as keywords_names
from archive.formats.keywords.hdu import Hdu, HeaderValue
from archive.formats.keywords.pointing import HeaderPosition
from archive.formats.keywords.rule_cache import RuleCache
from archive.formats.keywords.time import choose, exposures, site_longitude
from archive.formats.keywords.vocabulary import PositionRank
from archive.model.frame_types import (
    CALIBRATION_FRAME_TYPES,
    COMBINED_LEVEL,
    RAW_LEVEL,
    CameraSetup,
    FrameType,
    ProductType,
)
from archive.model.observations import Observation, Patch
from archive.sky import footprints, names
from archive.sky.positions import separation_degrees, to_unit_vector
from archive.sky.times import SECONDS_PER_DAY

T = TypeVar("T")

# A position in the cards that lies this far outside its image is not believed.
MAX_OFF_IMAGE_DEGREES = 1.0
# An HDU is compared only with the first group and this many recent ones, to keep the time linear.
_MAX_RECENT_GROUPS = 16
_SAME_TARGET_DEGREES = 2 / 3600  # Positions this far apart are two targets.
# HDUs that both name their target may lie this far apart, which allows for a dither.
_SAME_NAMED_TARGET_DEGREES = 1 / 60


def _better_ranked(
    first: HeaderValue[T] | None, other: HeaderValue[T] | None
) -> HeaderValue[T] | None:
    """Return the value with the lower rank, or the first if they tie."""
    return other if other and (first is None or other.rank < first.rank) else first


@dataclass
class HduGroup:
    """A group holds what the HDUs of one observation say between them."""

    part: int  # The observation is indexed under this HDU.
    names: dict[str, HeaderValue[str]]  # The keys are the normalised names.
    inferred: dict[str, HeaderValue[str]]
    interval: HeaderValue[choose.Interval] | None
    exposure: HeaderValue[float] | None
    card_position: HeaderPosition | None  # This comes from a pair of cards, such as RA and DEC.
    wcs_position: HeaderPosition | None  # This comes from the WCS.
    band: str | None
    instrument: str | None
    longitude: float | None
    footprint: dict[Patch, int] = field(default_factory=dict)  # Each patch has its first HDU.
    type: FrameType | None = None
    is_combined: bool = False
    product: ProductType | None = None  # The first array that has a product decides.
    setup: CameraSetup | None = None
    facility: str | None = None
    level: int = RAW_LEVEL
    wavelengths_nm: tuple[float, float] | None = None
    field_radius: float | None = None

    def span(self) -> tuple[float, float] | None:
        """Return the MJDs of the start and the end.

        A missing end is the start plus the exposure.
        """
        if self.interval is None:
            return None
        start, end, _ = self.interval.value
        seconds = self.exposure.value if self.exposure else 0
        return start, start + seconds / SECONDS_PER_DAY if end is None else end

    def is_off_image(self, place: HeaderPosition) -> bool:
        """Return whether a position lies far outside all the images of the group."""
        if not (self.footprint and self.wcs_position):
            return False
        if separation_degrees(*place.value, *self.wcs_position.value) <= MAX_OFF_IMAGE_DEGREES:
            return False
        outline = footprints.pack_footprint(list(self.footprint))
        return not footprints.touches_footprint(
            outline, to_unit_vector(*place.value), MAX_OFF_IMAGE_DEGREES
        )

    def position(self) -> HeaderPosition | None:
        """Return the better-ranked of the two positions.

        The WCS wins if the cards lie far off the image.
        """
        if self.card_position and self.is_off_image(self.card_position):
            return self.wcs_position
        return _better_ranked(self.card_position, self.wcs_position)

    def is_blank(self) -> bool:
        return not (self.names or self.interval or self.card_position or self.wcs_position)

    def agrees_on_name(self, other: HduGroup) -> bool:
        """Return whether the groups share a name, or one of them has none."""
        return not self.names or not other.names or not self.names.keys().isdisjoint(other.names)

    def agrees_on_position(self, other: HduGroup) -> bool:
        """Return whether the cards of both groups give the same position, or one gives none."""
        if self.card_position is None or other.card_position is None:
            return True
        apart = _SAME_NAMED_TARGET_DEGREES if self.names and other.names else _SAME_TARGET_DEGREES
        return separation_degrees(*self.card_position.value, *other.card_position.value) < apart

    def agrees_on_time(self, other: HduGroup) -> bool:
        """Return whether the groups start together, or overlap by half of the shorter one.

        A group without a time agrees with any other.
        """
        mine, theirs = self.span(), other.span()
        if mine is None or theirs is None or abs(mine[0] - theirs[0]) < 1e-3 / SECONDS_PER_DAY:
            return True
        overlap = min(mine[1], theirs[1]) - max(mine[0], theirs[0])
        return overlap >= min(mine[1] - mine[0], theirs[1] - theirs[0]) / 2

    def take_names(self, other: HduGroup) -> None:
        self.names |= {key: name for key, name in other.names.items() if key not in self.names}
        self.inferred = other.inferred | self.inferred

    def take_position(self, other: HduGroup) -> None:
        self.card_position = _better_ranked(self.card_position, other.card_position)
        self.wcs_position = self.wcs_position or other.wcs_position

    def take_circumstances(self, other: HduGroup) -> None:
        """Fill in from another group whatever does not depend on the target, such as the time."""
        has_only_the_day = self.interval and self.interval.value.whole_day
        is_finer = other.interval and not other.interval.value.whole_day
        if self.interval is None or (has_only_the_day and is_finer and self.agrees_on_time(other)):
            self.interval = other.interval
        self.exposure = _better_ranked(self.exposure, other.exposure)
        self.band = self.band or other.band
        self.instrument = self.instrument or other.instrument
        self.longitude = other.longitude if self.longitude is None else self.longitude
        self.type = self.type or other.type
        self.is_combined |= other.is_combined
        self.facility = self.facility or other.facility
        self.level = max(self.level, other.level)
        self.wavelengths_nm = self.wavelengths_nm or other.wavelengths_nm

    def absorb(self, other: HduGroup) -> None:
        """Add the HDUs of another group to this one."""
        if self.is_blank() and not other.is_blank():
            self.part = other.part
        self.take_names(other)
        self.take_position(other)
        self.take_circumstances(other)
        for patch, part in other.footprint.items():
            self.footprint.setdefault(patch, part)
        if self.product is None:
            self.product, self.setup = other.product, other.setup
            self.field_radius = other.field_radius

    def observation(self) -> Observation:
        start, end = self.span() or (None, None)
        place = self.position()
        ra, dec = place.value if place else (None, None)
        shortest, longest = self.wavelengths_nm or (None, None)
        is_stack = self.is_combined and self.product == "image" and self.type in (None, "light")
        chips = tuple(self.footprint.values())
        return Observation(
            self.part,
            names=tuple(name.value for name in self.names.values()),
            ra=ra,
            dec=dec,
            mjd_start=start,
            mjd_end=end,
            exposure=self.exposure.value if self.exposure else None,
            band=self.band,
            instrument=self.instrument,
            longitude=self.longitude,
            footprint=tuple(self.footprint) if place else (),
            inferred=tuple(
                inferred.value for key, inferred in self.inferred.items() if key not in self.names
            ),
            type="stack" if is_stack else self.type,
            product=self.product,
            setup=self.setup,
            facility=self.facility,
            level=COMBINED_LEVEL if is_stack or self.type == "stack" else self.level,
            wavelength_min=shortest,
            wavelength_max=longest,
            chips=chips if len(set(chips)) > 1 else (),
            field_radius=None if self.type in CALIBRATION_FRAME_TYPES else self.field_radius,
        )


def _read_names(hdu: Hdu) -> tuple[dict[str, HeaderValue[str]], dict[str, HeaderValue[str]]]:
    """Return the stated names and the inferred ones, each by their normalised key."""
    stated = keywords_names.read_object_names(hdu)
    inferred = keywords_names.infer_object_names(hdu, stated)
    return stated, {names.object_name_key(name.value): name for name in inferred}


def _read_exposures(hdu: Hdu) -> tuple[HeaderValue[float] | None, float | None]:
    """Return the best exposure, and that of one frame if the best is a total."""
    best = exposures.choose_exposure(hdu)
    return best, exposures.read_frame_exposure(hdu, best)


class _Traits(NamedTuple):
    """These fields of a group seldom change from one frame to the next."""

    band: str | None
    instrument: str | None
    type: FrameType | None
    product: ProductType | None
    facility: str | None
    level: int
    wavelengths_nm: tuple[float, float] | None


def _read_traits(hdu: Hdu) -> _Traits:
    return _Traits(
        keywords_names.read_band(hdu),
        keywords_names.read_instrument(hdu),
        frame_types.read_frame_type(hdu.header) or frame_types.read_implied_type(hdu),
        frame_types.classify_array(hdu.part),
        keywords_names.read_facility(hdu.header),
        frame_types.read_calibration_level(hdu),
        passbands.read_passband(hdu),
    )


def _read_group(hdu: Hdu, primary: HduGroup | None) -> HduGroup:
    """Return a group of one HDU. `primary` is the primary HDU's group, or None to read it alone."""
    cached = RuleCache(hdu).apply
    exposure, frame_exposure = cached(_read_exposures)
    known_exposure = exposure or (primary.exposure if primary else None)
    interval = choose.choose_interval(hdu, known_exposure.value if known_exposure else None)
    if interval and primary and primary.interval:
        interval = None if choose.has_wrong_reference(interval, primary.interval) else interval
    known_interval = interval or (primary.interval if primary else None)
    mjd = known_interval.value.start if known_interval else None
    place = pointing.choose_card_position(hdu, mjd)
    is_spoilt = place and pointing.has_wcs_in_hours(hdu, place)
    solution = pointing.WcsSolution() if is_spoilt else pointing.read_wcs_solution(hdu, mjd)
    stated, inferred = cached(_read_names)
    traits = cached(_read_traits)
    is_combined = frame_types.is_combined(hdu.part)
    setup = None
    if traits.product == "image":
        setup = cached(frame_types.read_camera_setup)
        is_master = is_combined or frame_types.is_called_master(hdu)
        if is_master or frame_exposure is not None:
            setup = setup._replace(frame_exposure=frame_exposure, is_master=is_master)
    return HduGroup(
        hdu.number,
        stated.copy(),
        inferred.copy(),
        interval,
        exposure,
        place,
        solution.centre,
        traits.band,
        traits.instrument,
        site_longitude.read_site_longitude(
            hdu, mjd if known_interval and not known_interval.value.whole_day else None
        ),
        dict.fromkeys(solution.footprint, hdu.number),
        traits.type,
        is_combined,
        traits.product,
        setup,
        traits.facility,
        traits.level,
        traits.wavelengths_nm,
        cached(field_size.estimate_field_radius) if setup and not solution.footprint else None,
    )


def read_mid_time(hdu: Hdu) -> float | None:
    """Return the MJD of mid-exposure by an HDU's own cards, as for one integration among many."""
    span = _read_group(hdu, None).span()
    return sum(span) / 2 if span else None


def _has_a_target_in_each(extensions: Sequence[HduGroup]) -> bool:
    """Return whether the extensions hold different targets, by their positions.

    The chips of a mosaic have their own centres too, but they are images of one observation.
    """
    placed = [
        group
        for group in extensions
        if group.card_position
        and group.card_position.rank < PositionRank.WCS
        and not group.footprint
    ]
    return any(not group.agrees_on_position(following) for group, following in pairwise(placed))


def _copy_group(group: HduGroup) -> HduGroup:
    return replace(group, names=group.names.copy(), footprint=group.footprint.copy())


def _inherit_from_primary(extension: HduGroup, primary: HduGroup, *, same_target: bool) -> None:
    """Fill in an extension's group from the primary header.

    The extension's own exposure outranks the primary's, which may be the total of the file.
    """
    if same_target:
        extension.take_names(primary)
        extension.take_position(primary)
    exposure = extension.exposure
    extension.take_circumstances(primary)
    extension.exposure = exposure or extension.exposure


class HduGroups(NamedTuple):
    """These are the groups of a file, one for each observation in its headers."""

    groups: list[HduGroup]
    group_index: list[int]  # Each HDU has the index of its group here.

    @property
    def observations(self) -> list[Observation]:
        return [group.observation() for group in self.groups]


def group_hdus(hdus: Sequence[Hdu]) -> HduGroups:
    """Group the HDUs that agree on the target and the time.

    A file that says nothing still has one group, so that a search by header cards can list it.
    """
    primary = _read_group(hdus[0], None)
    extensions = [_read_group(hdu, primary) for hdu in hdus[1:]]
    by_place = _has_a_target_in_each(extensions)

    def same_target(first: HduGroup, other: HduGroup) -> bool:
        return first.agrees_on_name(other) and (not by_place or first.agrees_on_position(other))

    groups, group_index = [_copy_group(primary) if extensions else primary], [0]
    for extension in extensions:
        candidates = group_index[-1], 0, *range(len(groups))[-_MAX_RECENT_GROUPS:]
        alike = (
            n
            for n in candidates
            if same_target(groups[n], extension) and groups[n].agrees_on_time(extension)
        )
        if (match := next(alike, None)) is None:
            _inherit_from_primary(extension, primary, same_target=same_target(extension, primary))
            match = len(groups)
            groups.append(extension)
        else:
            groups[match].absorb(extension)
        group_index.append(match)
    return HduGroups(groups, group_index)
