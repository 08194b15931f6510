"""Many shapes on the sky, as arrays: circles, polygons, and footprints of several polygons."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from archive.errors import UsageError
from archive.sky.numbers import number
from archive.sky.position_sets import between, vectors

MOST_VERTICES = 1000
_PATCH = 32  # bytes of a footprint
_FRAMES = ("", "ICRS", "J2000", "FK5", "UNKNOWNFRAME")
_BY_WORD = {"POSITION": "point", "POINT": "point", "CIRCLE": "circle", "BOX": "box"}
_BY_COUNT = {2: "point", 3: "circle"}


def angles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The RA and Dec of vectors of any length."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def _unit(points: np.ndarray) -> np.ndarray:
    return vectors(*angles(points))


def _convex_reach(degrees: np.ndarray) -> np.ndarray:
    """Only a circle smaller than a hemisphere holds the edges between corners that it holds."""
    return np.where(degrees >= 90, 180, degrees)


class Shapes:
    """Each has a circle around it, and is that circle unless it has rings. NaN is no shape.

    A ring is a polygon with great circles for edges. Its inside is its smaller side.
    """

    def __init__(self, circles: np.ndarray, counts: np.ndarray, rings: np.ndarray) -> None:
        """`circles` has rows of RA, Dec and radius, and `counts` how many rings each shape has."""
        ra, dec, radius = circles.T
        self.centres = vectors(ra, np.where(np.abs(dec) <= 90, dec, np.nan))
        self.reaches = np.where(radius >= 0, np.minimum(radius, 180), np.nan)
        self.counts, self.firsts, self.rings = counts, counts.cumsum() - counts, rings
        self.ring_centres = _unit(rings.sum(axis=1))
        self.ring_reaches = _convex_reach(between(rings, self.ring_centres[:, None]).max(axis=1))
        if len(rings):
            ringed, starts = counts > 0, self.firsts[counts > 0]
            self.centres[ringed] = _unit(np.add.reduceat(self.ring_centres, starts))
            corners = between(rings, np.repeat(self.centres, counts, axis=0)[:, None]).max(axis=1)
            self.reaches[ringed] = _convex_reach(np.maximum.reduceat(corners, starts))
        self.reaches[np.isnan(self.centres).any(axis=1)] = np.nan

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def rims(self) -> np.ndarray:
        """For each edge of each ring: whether no other ring of its shape has it too."""
        found = np.ones(self.rings.shape[:2], bool)
        for n in np.flatnonzero(self.counts > 1).tolist():
            own = slice(self.firsts[n], self.firsts[n] + self.counts[n])
            starts = self.rings[own].round(12) + 0.0
            ends = np.roll(starts, -1, axis=1).reshape(-1, 3)
            edges = [
                frozenset((a.tobytes(), b.tobytes()))
                for a, b in zip(starts.reshape(-1, 3), ends, strict=True)
            ]
            uses = Counter(edges)
            found[own] = np.reshape(
                [uses[e] == 1 and len(e) == 2 for e in edges], (len(starts), -1)
            )
        return found


def _box(ra: float, dec: float, width: float, height: float) -> np.ndarray | None:
    """Its edges cross the arms from its centre at right angles (ADQL 2.0, 2.4.3)."""
    if not (0 <= width < 180 and 0 <= height < 180 and abs(dec) <= 90):
        return None
    axes = vectors(np.array([ra, ra + 90, ra]), np.array([dec, 0, dec + 90]))
    x, y = (math.tan(math.radians(size / 2)) for size in (width, height))
    return _unit(np.array([[1, x, y], [1, x, -y], [1, -x, -y], [1, -x, y]]) @ axes)


def _ring(kind: str, numbers: Sequence[float]) -> np.ndarray | None:
    if kind == "box":
        return _box(*numbers)
    ra, dec = np.reshape(numbers, (-1, 2)).T
    return vectors(ra, dec) if (np.abs(dec) <= 90).all() else None


def fits(kind: str, count: int) -> bool:
    """Whether so many numbers make a shape of this kind."""
    if kind == "polygon":
        return 6 <= count <= 2 * MOST_VERTICES and count % 2 == 0
    return count == {"point": 2, "circle": 3, "box": 4}[kind]


def check_frame(name: str) -> None:
    if "".join(name.upper().split()[:1]) not in _FRAMES:
        raise UsageError(f"positions are in the ICRS, not in {name[:40]}")


def parse(text: str) -> tuple[str, list[float]]:
    """The kind and the numbers of a shape in STC-S, or in DALI's bare numbers."""
    words = [word for word in text.upper().split() if number(word) is None]
    numbers = [value for value in map(number, text.split()) if value is not None]
    kind = _BY_COUNT.get(len(numbers), "polygon")
    if words:
        kind = "polygon" if words[0] == "POLYGON" else _BY_WORD.get(words[0], "")
    if not (kind and fits(kind, len(numbers))):
        raise UsageError(f"{text[:60]!r} is not a point, a circle, a box or a polygon")
    check_frame(" ".join(words[1:]))
    return kind, numbers


def of_circles(rows: np.ndarray) -> Shapes:
    """From rows of RA, Dec and, unless they are points, a radius."""
    circles = np.pad(rows, ((0, 0), (0, 3 - rows.shape[1])))
    return Shapes(circles, np.zeros(len(rows), int), np.empty((0, 1, 3)))


def of_any(given: Sequence[tuple[str, Sequence[float]] | None]) -> Shapes:
    circles, counts, rings = np.full((len(given), 3), np.nan), np.zeros(len(given), int), []
    for n, shape in enumerate(given):
        if shape is None or not np.isfinite(shape[1]).all():
            continue
        kind, numbers = shape
        if kind in _BY_COUNT.values():
            circles[n] = [*numbers, 0][:3]
        elif (ring := _ring(kind, numbers)) is not None:
            counts[n] = 1
            rings.append(ring)
    most = max(map(len, rings), default=1)
    padded = [ring[np.minimum(np.arange(most), len(ring) - 1)] for ring in rings]
    return Shapes(circles, counts, np.reshape(padded, (-1, most, 3)))


def of_footprints(places: np.ndarray, footprints: Sequence[bytes | None]) -> Shapes:
    """Without a footprint, each is the point in its row of `places`."""
    counts = np.array([len(packed or b"") // _PATCH for packed in footprints], int)
    corners = np.frombuffer(b"".join(filter(None, footprints)), "<f4").reshape(-1, 4, 2)
    rings = vectors(*np.moveaxis(corners.astype(float), -1, 0))
    return Shapes(np.pad(places, ((0, 0), (0, 1))), counts, rings)


def widened(given: Shapes, degrees: float) -> Shapes:
    """Circles that hold each, with a margin."""
    return of_circles(np.stack([*angles(given.centres), given.reaches + degrees], axis=1))
