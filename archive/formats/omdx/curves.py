"""Light curves of meteors, frame by frame, and of reference stars, event by event."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from archive.formats.file_access import HeldFile, Holdings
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
            position = None if hit.ra is None or hit.dec is None else (hit.ra, hit.dec)
            found = _first_known(
                hit.mjd,
                hit.object or f"star {star['row']}",
                {"flux": star["star_flux"], "magnitude": star["star_mag"]},
                request.quantity,
            )
            yield from (one._replace(position=position) for one in found)


def points(
    holdings: Holdings, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    # An id alone could mean any format's star, unless this kind was asked for.
    chosen = filters.on_object or filters.file_ids or len(filters.kinds) == 1
    if request.comparisons or request.column or not (chosen or request.star is None):
        return
    everything = []
    for file, hits in holdings.by_file(filters):
        matched = {(hit.part, hit.row): hit for hit in hits}
        found = list(_meteors(file, matched, filters, request))
        # A whole file stands for its meteors, and not for the stars behind them.
        if request.star is None and not (found and _EVENT in matched and not filters.on_object):
            found += _stars(file, matched, request)
        everything += [(file.path, hits[0].instrument, measurement) for measurement in found]
    # Each camera numbers the objects of an event on its own, and has its own response.
    several = len({camera for _, camera, _ in everything}) > 1
    for path, camera, one in everything:
        yield path, one._replace(source=f"{one.source} ({camera})") if several and camera else one
