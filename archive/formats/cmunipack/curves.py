"""One star's magnitudes through C-Munipack frames."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator, Sequence

from archive.formats.cmunipack import comparison_stars, find_star
from archive.formats.cmunipack.comparison_stars import Comparer, Magnitude
from archive.formats.cmunipack.frames import Frame, Skipped, Star
from archive.formats.file_access import Holdings
from archive.model.curves import MAGNITUDES, CurveRequest, Measurement
from archive.model.filters import Filters
from archive.sky import times
from archive.sky.numbers import number

log = logging.getLogger("archive")


def _measured(
    frame: Frame, star: Star, aperture: int | None, comparers: Sequence[Comparer]
) -> Magnitude:
    """A frame that lacks one star of an ensemble gives no point, or the zero point would jump."""
    value, error = frame.magnitude(star, aperture)
    if not comparers:
        return value, error
    others = dict.fromkeys(comparer.find(frame, star) for comparer in comparers)
    base, base_error = comparison_stars.ensemble(
        [frame.magnitude(other, aperture) for other in others]
    )
    return value - base, None if error is None or base_error is None else math.hypot(
        error, base_error
    )


def _source(frame: Frame, star: Star, comparers: Sequence[Comparer]) -> str:
    """By its id in the first frame, since other runs number the same star otherwise."""
    labels = ", ".join(comparer.label for comparer in comparers)
    subtracted = f" - mean({labels})" if comparers[1:] else f" - {labels}" if comparers else ""
    return f"star {frame.id_of(star) or star.object_id}{subtracted}"


def _located(
    holdings: Holdings, filters: Filters, star_id: int | None
) -> Iterator[tuple[Frame, Star]]:
    if star_id is None:
        found = find_star.by_object(holdings, filters)
    else:
        found = find_star.by_id(holdings, filters, star_id)
    for frame, star in found:
        if isinstance(star, Skipped):
            log.warning("%s: skipped: %s", frame.path, star)
        else:
            yield frame, star


def points(
    holdings: Holdings, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    """Each exposure gives one, however many files hold it. Frames that give none are logged."""
    if request.quantity == "flux" or request.column:
        return
    if not (found := list(_located(holdings, filters, request.star))):
        return
    comparers = [Comparer(holdings, asked, found) for asked in request.comparisons]
    source, given = _source(*found[0], comparers), set()
    position = next((star.position for _, star in found if star.position), None)
    position = position or holdings.position(filters.names) or found[0][0].position
    for frame, star in found:
        if (exposure := (frame.exposure, star.x, star.y)) in given:
            continue
        try:
            if (date := number(frame.header["JD"])) is None:
                raise Skipped("it has no date")
            value, error = _measured(frame, star, request.aperture, comparers)
        except Skipped as reason:
            log.warning("%s: skipped: %s", frame.path, reason)
            continue
        given.add(exposure)
        band = str(frame.header["FILTER"]).strip() or None
        point = Measurement(date - times.JD_ZERO, value, error, MAGNITUDES, band, source)
        yield frame.path, point._replace(position=position)
