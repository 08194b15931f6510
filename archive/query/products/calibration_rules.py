"""This module decides if a dark, flat or bias fits a light. docs/calibrations.md has the rules."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from archive.model.frame_types import CameraSetup, FrameType
from archive.sky import bands

_EXPOSURE_TOLERANCE_FRACTION, _EXPOSURE_TOLERANCE_SECONDS = 0.02, 0.01
_TEMPERATURE_TOLERANCE_CELSIUS = 2.0
_ROUNDING_CELSIUS = 1e-9


class FrameTraits(NamedTuple):
    """These are the values that are compared. Messages use the names of the fields."""

    camera: str | None
    size: str | None
    binning: str | None
    gain: float | None
    offset: float | None
    exposure: float | None = None
    temperature: float | None = None
    filter: str | None = None
    telescope: str | None = None


def relevant_traits(
    wanted: FrameType,
    setup: CameraSetup,
    camera: str | None,
    exposure: float | None,
    band: str | None,
) -> FrameTraits:
    """Return those traits of a light or a calibration frame that count for this type of frame."""
    common = FrameTraits(camera, setup.size, setup.binning, setup.gain, setup.offset)
    if wanted == "dark":
        exposure = setup.frame_exposure or exposure
        return common._replace(exposure=exposure, temperature=setup.temperature)
    if wanted == "flat":  # A flat without a filter fits only a light without one.
        return common._replace(filter=band or "none", telescope=setup.telescope)
    return common


def _same_words(one: str, other: str) -> bool:
    return one.casefold().split() == other.casefold().split()


def _same_filter(one: str, other: str) -> bool:
    return _same_words(bands.band_key(one), bands.band_key(other))


def _same_setting(one: float, other: float) -> bool:
    return math.isclose(one, other, rel_tol=1e-3)


def _same_exposure(one: float, other: float) -> bool:
    return math.isclose(
        one, other, rel_tol=_EXPOSURE_TOLERANCE_FRACTION, abs_tol=_EXPOSURE_TOLERANCE_SECONDS
    )


def _same_temperature(one: float, other: float) -> bool:
    return abs(one - other) <= _TEMPERATURE_TOLERANCE_CELSIUS + _ROUNDING_CELSIUS


_COMPARISONS: dict[str, Callable[[Any, Any], bool]] = {
    "gain": _same_setting,
    "offset": _same_setting,
    "exposure": _same_exposure,
    "temperature": _same_temperature,
    "filter": _same_filter,
}
_UNITS = {"exposure": " s", "temperature": " °C"}


def differing_traits(light: FrameTraits, candidate: FrameTraits) -> Iterator[str]:
    """Yield the names of the traits that disagree. One that either frame lacks is passed over."""
    for name, own, other in zip(FrameTraits._fields, light, candidate, strict=True):
        if own is not None and other is not None and own != other:
            if not _COMPARISONS.get(name, _same_words)(own, other):
                yield name


def spell_trait(given: FrameTraits, name: str) -> str:
    value = getattr(given, name)
    return f"{value:g}{_UNITS.get(name, '')}" if isinstance(value, float | int) else value
