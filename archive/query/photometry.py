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
from typing import Any, NamedTuple

from archive.model.filters import Cone, Filters
from archive.query import search
from archive.sky import positions, times
from archive.sky.numbers import number
from archive.sky.positions import parse_radius
from archive.store import aliases, catalogue, contents
from archive.store.session import Session

log = logging.getLogger("archive")

_PIXELS = 3.0  # how far a star may lie from where the matrix puts it
_SAME_STAR = 3 / 3600  # degrees, between frames that each have a WCS; or _PIXELS, if that is more
_KIND = ("cmunipack",)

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
    def __init__(self, session: Session, file_id: int, path: str) -> None:
        self._session, self.id, self.path = session, file_id, path
        self.folder = os.path.dirname(path)

    @cached_property
    def _headers(self) -> tuple[dict[str, Any], dict[str, Any]]:
        document = contents.load(
            self._session, catalogue.version(self._session, self.id).content_id
        )
        wcs = document.find("WCS")
        return document.parts[0].header, wcs.header if wcs else {}

    @property
    def header(self) -> dict[str, Any]:
        return self._headers[0]

    @property
    def solved(self) -> bool:
        return "CTYPE1" in self._headers[1]

    @property
    def pixel_size(self) -> float:
        wcs = self._headers[1]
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
        names = ", ".join(f'"{name}"' for name in Star._fields)
        sql = (
            f'SELECT {names} FROM cmunipack_objects WHERE file_id = ? AND "{column}" = ? ORDER BY 1'
        )
        rows = self._session.all(sql, self.id, value) if abs(value) < 2**31 else []
        return Star(*rows[0]) if rows else None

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
        sql = 'SELECT aperture_id FROM cmunipack_apertures WHERE file_id = ? ORDER BY "row"'
        ids = [row[0] for row in self._session.all(sql, self.id)]
        if not ids or (aperture is not None and aperture not in ids):
            raise Skipped(f"it has no such aperture; it has {', '.join(map(str, ids)) or 'none'}")
        sql = (
            "SELECT magnitude, error, reason FROM cmunipack_measurements WHERE file_id = ? AND "
            '"row" = ?'
        )
        row = star.row * len(ids) + (0 if aperture is None else ids.index(aperture))
        ((magnitude, error, reason),) = self._session.all(sql, self.id, row)
        if magnitude is None:
            raise Skipped(
                f"star {self.id_of(star) or star.object_id} was not measured "
                f"({reason or 'no reason given'})"
            )
        return magnitude, error


def _frames(session: Session, filters: Filters) -> list[Frame]:
    rows = search.files(session, replace(filters, kinds=_KIND))
    return [Frame(session, row[0], row[1]) for row in rows]


def _nearest(session: Session, cone: Cone) -> dict[int, tuple[Frame, Star]]:
    """The star nearest to a position, in each frame that has a WCS and shows that same star."""
    best: dict[int, Any] = {}
    for row in search.observations(session, Filters(cone=cone, kinds=_KIND)):
        if row[4] is not None and row[-1] < best.get(row[0], [math.inf])[-1]:
            best[row[0]] = row
    found = {}
    ranked = sorted(best.values(), key=lambda row: row[-1])
    for row in ranked:
        frame = Frame(session, row[0], row[1])
        close = positions.separation(*row[6:8], *ranked[0][6:8]) <= max(
            _SAME_STAR, _PIXELS * frame.pixel_size
        )
        if close and (star := frame.star("row", row[4])):
            found[frame.id] = frame, star
    return found


def _by_position(session: Session, filters: Filters) -> Iterator[tuple[Frame, Star | Skipped]]:
    cone, others = filters.cone, replace(filters, cone=None)
    named = _frames(session, others) if filters.names else []
    if cone is None:
        stated = [
            (f.header["RA"] * 15, f.header["DEC"])
            for f in named
            if None not in (f.header["RA"], f.header["DEC"])
        ]
        imported = aliases.position_named(session, filters.names)
        if position := imported or next(iter(stated), None):
            cone = Cone(position[0], position[1], parse_radius(None))
        others = replace(others, names=()) if imported else others
    solved = _nearest(session, cone) if cone else {}
    references: dict[str, list[tuple[int, Point]]] = {}
    for frame, star in solved.values():
        known = references.setdefault(frame.folder, [])
        if (star_id := frame.id_of(star)) and all(star_id != other for other, _ in known):
            known.append((star_id, frame.in_reference(star)))
    by_name = {frame.id for frame in named}
    for frame in _frames(session, others) if solved else named:
        if frame.id in solved:
            yield solved[frame.id]
        elif frame.folder in references and frame.solved:
            yield frame, Skipped("its own WCS puts no such star at that position")
        elif references.get(frame.folder):
            yield frame, _followed(frame, references[frame.folder])
        elif frame.id in by_name:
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
    session: Session, filters: Filters, star_id: int
) -> Iterator[tuple[Frame, Star | Skipped]]:
    chosen = _frames(session, filters)
    ranked = sorted(chosen, key=lambda frame: (not frame.solved, frame.matrix is None))
    anchor = next(((frame, star) for frame in ranked if (star := frame.by_id(star_id))), None)
    if anchor is None:
        yield from ((frame, Skipped(f"it has no star with the id {star_id}")) for frame in chosen)
        return
    if filters.cone:  # frames without a WCS may lie in it too
        folders = {frame.folder for frame in chosen}
        chosen = [f for f in _frames(session, replace(filters, cone=None)) if f.folder in folders]
    reference = [(star_id, anchor[0].in_reference(anchor[1]))]
    for frame in chosen:
        yield anchor if frame.id == anchor[0].id else (frame, _followed(frame, reference))


def points(
    session: Session,
    filters: Filters,
    star_id: int | None,
    aperture: int | None,
    comparison: int | None,
) -> Iterator[tuple[Any, ...]]:
    """Rows of the light curve. Frames that give none are logged, with the reason."""
    found = _by_position(session, filters) if star_id is None else _by_id(session, filters, star_id)
    baseline: Point | None = None  # from the star to its comparison, in the reference frame
    for frame, star in found:
        try:
            if isinstance(star, Skipped):
                raise star
            if frame.header["JD"] is None:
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
        mjd = frame.header["JD"] - times.JD_ZERO
        yield mjd, value, error, "mag", frame.header["FILTER"].strip() or None, frame.path, source
