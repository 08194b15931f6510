"""One star through C-Munipack frames.

A global id means something only within one matching run, and the file does not name its run. So
an id is followed only where the frame's own matrix puts the reference star on it.
"""

from __future__ import annotations

import logging
import math
import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

from archive.formats.holdings import HeldFile, Holdings, Key, key_of
from archive.model.curves import MAGNITUDES, CurveRequest, Measurement
from archive.model.documents import Value
from archive.model.filters import Cone, Filters
from archive.model.results import Hit
from archive.sky import positions, times
from archive.sky.numbers import number

log = logging.getLogger("archive")

_PIXELS = 3.0  # how far a star may lie from where the matrix puts it
_SAME_STAR = 3 / 3600  # degrees, between frames that each have a WCS; or _PIXELS, if that is more

Point = tuple[float, float]


class Star(NamedTuple):
    row: int
    object_id: int
    global_id: int | None
    x: float | None
    y: float | None
    ra: float | None
    dec: float | None


class Skipped(Exception):
    """Why a frame gives no point."""


class Frame:
    def __init__(self, file: HeldFile) -> None:
        self._file, self.key, self.path = file, file.key, file.path
        self.folder = os.path.dirname(file.path)

    @cached_property
    def _headers(self) -> tuple[dict[str, Value], dict[str, Value]]:
        with self._file.open() as document:
            wcs = document.find("WCS")
            return document.parts[0].header, wcs.header if wcs else {}

    @property
    def header(self) -> dict[str, Value]:
        main, _ = self._headers
        return main

    @property
    def _wcs(self) -> dict[str, Value]:
        _, wcs = self._headers
        return wcs

    @property
    def position(self) -> tuple[float, float] | None:
        """Of the object, as the header states it."""
        hours, dec = number(self.header["RA"]), number(self.header["DEC"])
        return None if hours is None or dec is None else (hours * 15, dec)

    @property
    def solved(self) -> bool:
        return "CTYPE1" in self._wcs

    @property
    def pixel_size(self) -> float:
        wcs = self._wcs
        sizes = [number(wcs.get(key)) or 0 for key in ("CD1_1", "CD2_1")]
        return math.hypot(*sizes) or abs(
            (number(wcs.get("CDELT1")) or 0) * (number(wcs.get("PC1_1")) or 1)
        )

    @property
    def matrix(self) -> tuple[float, ...] | None:
        values = tuple(
            number(self.header.get(key)) or 0 for key in ("XX", "XY", "X0", "YX", "YY", "Y0")
        )
        return values if values[0] * values[4] != values[1] * values[3] else None

    def star(self, column: str, value: int) -> Star | None:
        if abs(value) >= 2**31:
            return None
        found = self._file.records("cmunipack_objects", Star._fields, None, **{column: value})
        return Star(**found[0]) if found else None

    def by_id(self, star_id: int) -> Star | None:
        """An unmatched frame may be the reference, whose own ids are the global ones."""
        return self.star("global_id" if self.header["MATCHED"] else "object_id", star_id)

    def id_of(self, star: Star) -> int | None:
        return star.global_id if self.header["MATCHED"] else star.object_id

    def in_reference(self, star: Star) -> Point:
        """Where a star lies in the reference frame."""
        xx, xy, x0, yx, yy, y0 = self.matrix or (1, 0, 0, 0, 1, 0)
        u, v = (
            (math.nan if star.x is None else star.x - x0),
            (math.nan if star.y is None else star.y - y0),
        )
        return (yy * u - xy * v) / (xx * yy - xy * yx), (xx * v - yx * u) / (xx * yy - xy * yx)

    def follow(self, star_id: int, expected: Point) -> Star:
        if not self.header["MATCHED"] or self.matrix is None:
            raise Skipped("it has no matrix from a matching run")
        star = self.star("global_id", star_id)
        if star is None:
            raise Skipped(f"it has no star with the global id {star_id}")
        distance = math.dist(self.in_reference(star), expected)
        if not distance <= _PIXELS:
            raise Skipped(
                f"its star {star_id} lies {distance:.0f} pixels from where its matrix puts the "
                "reference star, so it is of another field or run"
            )
        return star

    def magnitude(self, star: Star, aperture: int | None) -> tuple[float, float | None]:
        apertures = self._file.records("cmunipack_apertures", ["aperture_id"])
        ids = [found["aperture_id"] for found in apertures]
        if not ids or (aperture is not None and aperture not in ids):
            raise Skipped(f"it has no such aperture; it has {', '.join(map(str, ids)) or 'none'}")
        row = star.row * len(ids) + (0 if aperture is None else ids.index(aperture))
        columns = ("magnitude", "error", "reason")
        (measured,) = self._file.records("cmunipack_measurements", columns, row=row)
        if measured["magnitude"] is None:
            raise Skipped(
                f"star {self.id_of(star) or star.object_id} was not measured "
                f"({measured['reason'] or 'no reason given'})"
            )
        return measured["magnitude"], measured["error"]


def _frames(holdings: Holdings, filters: Filters) -> list[Frame]:
    return [Frame(file) for file in holdings.files(filters)]


def _distance(hit: Hit) -> float:
    return math.inf if hit.separation is None else hit.separation


def _nearest(holdings: Holdings, cone: Cone) -> dict[Key, tuple[Frame, Star]]:
    """The star nearest to a position, in each frame that has a WCS and shows that same star."""
    best: dict[Key, Hit] = {}
    for hit in holdings.hits(Filters(cone=cone)):
        if hit.row is not None:
            best[key_of(hit)] = min(best.get(key_of(hit), hit), hit, key=_distance)
    found, nearest = {}, None
    for hit in sorted(best.values(), key=_distance):
        assert hit.row is not None and hit.ra is not None and hit.dec is not None
        nearest = nearest or (hit.ra, hit.dec)
        frame = Frame(holdings.file(key_of(hit), hit.path))
        tolerance = max(_SAME_STAR, _PIXELS * frame.pixel_size)
        close = positions.separation(hit.ra, hit.dec, *nearest) <= tolerance
        if close and (star := frame.star("row", hit.row)):
            found[frame.key] = frame, star
    return found


def _by_position(holdings: Holdings, filters: Filters) -> Iterator[tuple[Frame, Star | Skipped]]:
    cone, others = filters.cone, replace(filters, cone=None)
    named = _frames(holdings, others) if filters.names else []
    if cone is None:
        stated = (frame.position for frame in named if frame.position)
        imported = holdings.position(filters.names)
        if position := imported or next(stated, None):
            cone = Cone(*position, positions.parse_radius(None))
        others = replace(others, names=()) if imported else others
    solved = _nearest(holdings, cone) if cone else {}
    references: dict[str, list[tuple[int, Point]]] = {}
    for frame, star in solved.values():
        known = references.setdefault(frame.folder, [])
        if (star_id := frame.id_of(star)) and all(star_id != other for other, _ in known):
            known.append((star_id, frame.in_reference(star)))
    by_name = {frame.key for frame in named}
    for frame in _frames(holdings, others) if solved else named:
        if frame.key in solved:
            yield solved[frame.key]
        elif frame.folder in references and frame.solved:
            yield frame, Skipped("its own WCS puts no such star at that position")
        elif references.get(frame.folder):
            yield frame, _followed(frame, references[frame.folder])
        elif frame.key in by_name:
            yield (
                frame,
                Skipped(
                    "no frame in its folder has a WCS and a star at the object's position; give "
                    "--star ID"
                ),
            )


def _followed(frame: Frame, references: list[tuple[int, Point]]) -> Star | Skipped:
    for star_id, expected in references:
        try:
            return frame.follow(star_id, expected)
        except Skipped as reason:
            failure = reason
    return failure


def _by_id(
    holdings: Holdings, filters: Filters, star_id: int
) -> Iterator[tuple[Frame, Star | Skipped]]:
    chosen = _frames(holdings, filters)
    ranked = sorted(chosen, key=lambda frame: (not frame.solved, frame.matrix is None))
    anchor = next(((frame, star) for frame in ranked if (star := frame.by_id(star_id))), None)
    if anchor is None:
        yield from ((frame, Skipped(f"it has no star with the id {star_id}")) for frame in chosen)
        return
    if filters.cone:  # frames without a WCS may lie in it too
        folders = {frame.folder for frame in chosen}
        chosen = [f for f in _frames(holdings, replace(filters, cone=None)) if f.folder in folders]
    reference = [(star_id, anchor[0].in_reference(anchor[1]))]
    for frame in chosen:
        yield anchor if frame.key == anchor[0].key else (frame, _followed(frame, reference))


def points(
    holdings: Holdings, filters: Filters, request: CurveRequest
) -> Iterator[tuple[str, Measurement]]:
    """Frames that give no point are logged, with the reason."""
    if request.quantity == "flux":
        return
    star_id, aperture, comparison = request.star, request.aperture, request.comparison
    found = (
        _by_position(holdings, filters) if star_id is None else _by_id(holdings, filters, star_id)
    )
    baseline: Point | None = None  # from the star to its comparison, in the reference frame
    for frame, star in found:
        try:
            if isinstance(star, Skipped):
                raise star
            if (date := number(frame.header["JD"])) is None:
                raise Skipped("it has no date")
            value, error = frame.magnitude(star, aperture)
            source = f"star {frame.id_of(star) or star.object_id}"
            if comparison is not None:
                other = frame.by_id(comparison)
                if other is None:
                    raise Skipped(f"it has no comparison star {comparison}")
                (x, y), (x2, y2) = frame.in_reference(star), frame.in_reference(other)
                baseline = baseline or (x2 - x, y2 - y)
                if not math.dist(baseline, (x2 - x, y2 - y)) <= 2 * _PIXELS:
                    raise Skipped(
                        f"its star {comparison} is not the comparison star of the other frames"
                    )
                base, base_error = frame.magnitude(other, aperture)
                value, source = value - base, f"{source} - star {comparison}"
                error = (
                    None if error is None or base_error is None else math.hypot(error, base_error)
                )
        except Skipped as reason:
            log.warning("%s: skipped: %s", frame.path, reason)
            continue
        band = str(frame.header["FILTER"]).strip() or None
        yield frame.path, Measurement(date - times.JD_ZERO, value, error, MAGNITUDES, band, source)
