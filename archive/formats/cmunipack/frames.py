"""This module reads a C-Munipack frame and its stars from the archive's rows.

A global id has a meaning only within one matching run, and a file does not name its run. So an id
is trusted only if the frame's own matrix maps the reference star onto the star of that id.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from archive.formats.file_access import ArchivedFile
from archive.model.documents import Value
from archive.sky.numbers import finite_float
from archive.system.paths import folder_of

MATCH_TOLERANCE_PIXELS = 3.0  # A star may lie this far from where the matrix puts it.
_EXPOSURE_KEYWORDS = ("JD", "FILTER", "EXPTIME", "WIDTH", "HEIGHT", "FWHM")

Point = tuple[float, float]


def stated_object_position(header: Mapping[str, Value]) -> Point | None:
    """Return the object's position in degrees, or None. RA 0, Dec 0 is a placeholder."""
    hours, dec = finite_float(header["RA"]), finite_float(header["DEC"])
    if hours is None or dec is None or not (hours or dec):
        return None
    return hours * 15 % 360, dec


class FrameStar(NamedTuple):
    row: int
    object_id: int
    global_id: int | None
    x: float | None
    y: float | None
    ra: float | None
    dec: float | None

    @property
    def position(self) -> Point | None:
        return None if self.ra is None or self.dec is None else (self.ra, self.dec)


class FrameSkipped(Exception):
    """This exception says why a frame gives no point of a light curve."""


class PhotometryFrame:
    """A photometry frame is one archived C-Munipack file, whose rows are read on demand."""

    def __init__(self, file: ArchivedFile) -> None:
        self._file, self.key, self.path = file, file.key, file.path
        self.folder = folder_of(file.path)

    @cached_property
    def _headers(self) -> tuple[dict[str, Value], dict[str, Value]]:
        with self._file.open_labelled() as document:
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
        return stated_object_position(self.header)

    @property
    def site(self) -> Point | None:
        """Return the observer's longitude and latitude, or None. 0, 0 is a placeholder."""
        longitude, latitude = (finite_float(self.header[key]) for key in ("SITELONG", "SITELAT"))
        if longitude is None or latitude is None or not (longitude or latitude):
            return None
        return longitude, latitude

    @property
    def exposure_key(self) -> tuple[Value, ...]:
        """Return header values that identify the exposure.

        They are the same for frameNNN.pht and for the matchNNN.pht that was made from it.
        """
        return tuple(map(self.header.get, _EXPOSURE_KEYWORDS))

    @property
    def is_matched(self) -> bool:
        return bool(self.header["MATCHED"])

    @property
    def has_wcs(self) -> bool:
        return "CTYPE1" in self._wcs

    @property
    def pixel_degrees(self) -> float:
        wcs = self._wcs
        sizes = [finite_float(wcs.get(key)) or 0 for key in ("CD1_1", "CD2_1")]
        return math.hypot(*sizes) or abs(
            (finite_float(wcs.get("CDELT1")) or 0) * (finite_float(wcs.get("PC1_1")) or 1)
        )

    @property
    def matrix(self) -> tuple[float, ...] | None:
        """Return the matrix from the reference frame to this one, or None if it has no inverse."""
        values = tuple(
            finite_float(self.header.get(key)) or 0 for key in ("XX", "XY", "X0", "YX", "YY", "Y0")
        )
        return values if values[0] * values[4] != values[1] * values[3] else None

    def find_star_where(self, column: str, value: int) -> FrameStar | None:
        """Return the first star that has this value in this column, or None."""
        if abs(value) >= 2**31:
            return None
        stars = self._file.records("cmunipack_objects", FrameStar._fields, None, **{column: value})
        return FrameStar(**stars[0]) if stars else None

    def star_with_id(self, star_id: int) -> FrameStar | None:
        """Return the star of this global id, or None.

        An unmatched frame may be the reference frame, so its own ids count as the global ones.
        """
        return self.find_star_where("global_id" if self.is_matched else "object_id", star_id)

    def id_of(self, star: FrameStar) -> int | None:
        return star.global_id if self.is_matched else star.object_id

    def reference_position(self, star: FrameStar) -> Point:
        """Return where a star lies in the reference frame."""
        xx, xy, x0, yx, yy, y0 = self.matrix or (1, 0, 0, 0, 1, 0)
        u, v = (
            (math.nan if star.x is None else star.x - x0),
            (math.nan if star.y is None else star.y - y0),
        )
        return (yy * u - xy * v) / (xx * yy - xy * yx), (xx * v - yx * u) / (xx * yy - xy * yx)

    def follow_star(self, star_id: int, expected: Point) -> FrameStar:
        """Return the star of a global id if it lies where it is expected, or raise Skipped."""
        if not self.is_matched or self.matrix is None:
            raise FrameSkipped("it has no matrix from a matching run")
        star = self.find_star_where("global_id", star_id)
        if star is None:
            raise FrameSkipped(f"it has no star with the global id {star_id}")
        distance = math.dist(self.reference_position(star), expected)
        if not distance <= MATCH_TOLERANCE_PIXELS:
            raise FrameSkipped(
                f"its star {star_id} lies {distance:.0f} pixels from where its matrix puts the "
                "reference star, so it belongs to another field or matching run"
            )
        return star

    def magnitude(self, star: FrameStar, aperture: int | None) -> tuple[float, float | None]:
        """Return a star's magnitude and error in an aperture, which by default is the first."""
        apertures = self._file.records("cmunipack_apertures", ["aperture_id"])
        ids = [record["aperture_id"] for record in apertures]
        if not ids or (aperture is not None and aperture not in ids):
            raise FrameSkipped(
                f"it has no such aperture; it has {', '.join(map(str, ids)) or 'none'}"
            )
        row = star.row * len(ids) + (0 if aperture is None else ids.index(aperture))
        columns = ("magnitude", "error", "reason")
        (measured,) = self._file.records("cmunipack_measurements", columns, row=row)
        if measured["magnitude"] is None:
            raise FrameSkipped(
                f"star {self.id_of(star) or star.object_id} was not measured "
                f"({measured['reason'] or 'no reason given'})"
            )
        return measured["magnitude"], measured["error"]
