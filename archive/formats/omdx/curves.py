"""Light curves of meteors, frame by frame, and of reference stars, event by event."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from archive.formats.holdings import HeldFile, Holdings
from archive.model.curves import MAGNITUDES, CurveRequest, Measurement, Quantity
from archive.model.filters import Filters
from archive.model.results import Hit

_UNITS: dict[Quantity, str] = {"magnitude": MAGNITUDES, "flux": "adu"}
_EVENT = (0, None)  # the part and the row of the event's own observation
_DETECTION = ("hdu", "object_id", "mjd", "ra", "magnitude", "flux")
_STAR = ("part", "row", "star_mag", "star_flux")

Matched = Mapping[tuple[int, int | None], Hit]


def _first_known(
    mjd: float, source: str, choices: Mapping[Quantity, float | None], wanted: Quantity | None
) -> Sequence[Measurement]:
    """One point or none."""
    for quantity, value in choices.items():
        if value is not None and wanted in (None, quantity):
            return [Measurement(mjd, value, None, _UNITS[quantity], None, source)]
    return []


def _meteors(
    file: HeldFile, matched: Matched, filters: Filters, request: CurveRequest
) -> Iterator[Measurement]:
    for found in file.records("omdx_detections", _DETECTION):
        mjd, object_id = found["mjd"], found["object_id"]
        if mjd is None or request.star not in (None, object_id):
            continue
        hit = matched.get((found["hdu"], object_id))
        # A detection without a direction is no observation, so its event stands for it.
        if hit is None and found["ra"] is None and filters.during(mjd):
            hit = matched.get(_EVENT)
        if hit:
            yield from _first_known(
                mjd,
                f"{hit.object or 'object'}/{object_id:02X}",
                {"magnitude": found["magnitude"], "flux": found["flux"]},
                request.quantity,
            )


def _stars(file: HeldFile, matched: Matched, request: CurveRequest) -> Iterator[Measurement]:
    for star in file.records("omdx_stars", _STAR):
        hit = matched.get((star["part"], star["row"]))
        if hit and hit.mjd is not None:
            # A reference star's magnitude is the catalogue's; only its flux was measured.
            yield from _first_known(
                hit.mjd,
                hit.object or f"star {star['row']}",
                {"flux": star["star_flux"], "magnitude": star["star_mag"]},
                request.quantity,
            )


def points(
    holdings: Holdings, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    # An id alone could mean any format's star, unless this kind was asked for.
    if request.comparison is not None or not (filters.on_object or len(filters.kinds) == 1):
        return
    for file, hits in holdings.by_file(filters):
        matched = {(hit.part, hit.row): hit for hit in hits}
        found = list(_meteors(file, matched, filters, request))
        if request.star is None:
            found += _stars(file, matched, request)
        yield from ((file.path, measurement) for measurement in found)
