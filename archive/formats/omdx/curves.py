"""This module builds light curves of meteors by frame, and of reference stars by event."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

from archive.formats.file_access import ArchivedFile, FilesOfKind
from archive.model.curves import MAGNITUDE_UNIT, BrightnessQuantity, CurveRequest, Measurement
from archive.model.filters import Filters
from archive.model.results import Hit

_UNITS: dict[BrightnessQuantity, str] = {"magnitude": MAGNITUDE_UNIT, "flux": "adu"}
_EVENT_PART_AND_ROW = (0, None)  # These are the part and the row of the event's own observation.
_DETECTION_COLUMNS = ("hdu", "object_id", "mjd", "ra", "magnitude", "flux")
_STAR_COLUMNS = ("part", "row", "star_mag", "star_flux")

HitsByPartAndRow = Mapping[tuple[int, int | None], Hit]


def _first_known_quantity(
    mjd: float,
    source: str,
    choices: Mapping[BrightnessQuantity, float | None],
    wanted: BrightnessQuantity | None,
) -> Sequence[Measurement]:
    """Return a point for the first acceptable quantity that has a value, or an empty list."""
    for quantity, value in choices.items():
        if value is not None and wanted in (None, quantity):
            return [Measurement(mjd, value, None, _UNITS[quantity], None, source)]
    return []


def _meteor_points(
    file: ArchivedFile, matched: HitsByPartAndRow, filters: Filters, request: CurveRequest
) -> Iterator[Measurement]:
    for detection in file.records("omdx_detections", _DETECTION_COLUMNS):
        mjd, object_id = detection["mjd"], detection["object_id"]
        if mjd is None or request.star not in (None, object_id):
            continue
        hit = matched.get((detection["hdu"], object_id))
        # A detection without a direction is no observation, so its event stands for it.
        if hit is None and detection["ra"] is None and filters.during(mjd):
            hit = matched.get(_EVENT_PART_AND_ROW)
        if hit:
            yield from _first_known_quantity(
                mjd,
                f"{hit.object or 'object'}/{object_id:02X}",
                {"magnitude": detection["magnitude"], "flux": detection["flux"]},
                request.quantity,
            )


def _star_points(
    file: ArchivedFile, matched: HitsByPartAndRow, request: CurveRequest
) -> Iterator[Measurement]:
    for star in file.records("omdx_stars", _STAR_COLUMNS):
        hit = matched.get((star["part"], star["row"]))
        if hit and hit.mjd is not None:
            # A reference star's magnitude is the catalogue's; only its flux was measured.
            position = None if hit.ra is None or hit.dec is None else (hit.ra, hit.dec)
            measurements = _first_known_quantity(
                hit.mjd,
                hit.object or f"star {star['row']}",
                {"flux": star["star_flux"], "magnitude": star["star_mag"]},
                request.quantity,
            )
            yield from (measurement._replace(position=position) for measurement in measurements)


def read_event_curves(
    holdings: FilesOfKind, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    """Yield a path and a point for each detection and reference star that the filters match."""
    # An id alone could mean a star of any format, so it needs an object, a file or this kind too.
    is_narrowed = filters.on_object or filters.file_ids or len(filters.kinds) == 1
    if request.comparisons or request.column or not (is_narrowed or request.star is None):
        return
    all_points = []
    for file, hits in holdings.by_file(filters):
        matched = {(hit.part, hit.row): hit for hit in hits}
        measurements = list(_meteor_points(file, matched, filters, request))
        # A whole file stands for its meteors, and not for the stars behind them.
        if request.star is None and not (
            measurements and _EVENT_PART_AND_ROW in matched and not filters.on_object
        ):
            measurements += _star_points(file, matched, request)
        all_points += [(file.path, hits[0].instrument, measurement) for measurement in measurements]
    # Each camera numbers the objects of an event on its own, and has its own response.
    has_several_cameras = len({camera for _, camera, _ in all_points}) > 1
    for path, camera, point in all_points:
        yield (
            path,
            point._replace(source=f"{point.source} ({camera})")
            if has_several_cameras and camera
            else point,
        )
