"""This module builds one star's light curve from C-Munipack frames."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence

from archive.formats.cmunipack import comparison_stars, find_star
from archive.formats.cmunipack.comparison_stars import ComparisonStarFinder, MagnitudeWithError
from archive.formats.cmunipack.frames import FrameSkipped, FrameStar, PhotometryFrame
from archive.formats.file_access import FilesOfKind
from archive.model.curves import MAGNITUDE_UNIT, CurveRequest, Measurement
from archive.model.filters import Filters
from archive.sky import times
from archive.sky.numbers import finite_float

log = logging.getLogger("archive")


def _measure_star(
    frame: PhotometryFrame,
    star: FrameStar,
    aperture: int | None,
    finders: Sequence[ComparisonStarFinder],
) -> MagnitudeWithError:
    """Return a star's magnitude in one frame, less that of the comparison stars if there are any.

    A frame that lacks one star of an ensemble is skipped, since the zero point would jump.
    """
    value, error = frame.magnitude(star, aperture)
    if not finders:
        return value, error
    others = dict.fromkeys(finder.find(frame, star) for finder in finders)
    base, base_error = comparison_stars.ensemble_magnitude(
        [frame.magnitude(other, aperture) for other in others]
    )
    if error is None or base_error is None:
        return value - base, None
    return value - base, math.hypot(error, base_error)


def _curve_label(
    frame: PhotometryFrame, star: FrameStar, finders: Sequence[ComparisonStarFinder]
) -> str:
    """Name a curve by its star's id in this frame. Other matching runs may number it otherwise."""
    labels = ", ".join(finder.label for finder in finders)
    if len(finders) > 1:
        labels = f"mean({labels})"
    subtracted = f" - {labels}" if finders else ""
    return f"star {frame.id_of(star) or star.object_id}{subtracted}"


def _locate_star(
    holdings: FilesOfKind, filters: Filters, star_id: int | None
) -> Iterator[tuple[PhotometryFrame, FrameStar]]:
    """Yield each frame with the requested star in it, and log the frames that lack the star."""
    if star_id is None:
        located = find_star.find_star_by_object(holdings, filters)
    else:
        located = find_star.find_star_by_id(holdings, filters, star_id)
    for frame, star in located:
        if isinstance(star, FrameSkipped):
            log.warning("%s: skipped: %s", frame.path, star)
        else:
            yield frame, star


def read_star_curve(
    holdings: FilesOfKind, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    """Yield a path and a point for each exposure, however many files hold that exposure.

    Frames that give no point are logged.
    """
    if request.quantity == "flux" or request.column:
        return
    if not (located := list(_locate_star(holdings, filters, request.star))):
        return
    finders = [
        ComparisonStarFinder(holdings, comparison, located) for comparison in request.comparisons
    ]
    source, seen = _curve_label(*located[0], finders), set()
    position = next((star.position for _, star in located if star.position), None)
    position = position or holdings.position(filters.names) or located[0][0].position
    for frame, star in located:
        if (exposure := (frame.exposure_key, star.x, star.y)) in seen:
            continue
        try:
            if (date := finite_float(frame.header["JD"])) is None:
                raise FrameSkipped("it has no date")
            value, error = _measure_star(frame, star, request.aperture, finders)
        except FrameSkipped as reason:
            log.warning("%s: skipped: %s", frame.path, reason)
            continue
        seen.add(exposure)
        band = str(frame.header["FILTER"]).strip() or None
        point = Measurement(date - times.JD_AT_MJD_ZERO, value, error, MAGNITUDE_UNIT, band, source)
        yield frame.path, point._replace(position=position)
