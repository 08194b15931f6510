"""The sky that an image covers, as convex four-cornered patches with great-circle edges."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence

from archive.model.observations import Patch
from archive.sky.positions import Vector, between, cross, dot, vector


def pack(patches: Sequence[Patch]) -> bytes:
    """Single precision places a corner within 0.06 arcseconds."""
    numbers = [value for patch in patches for corner in patch for value in corner]
    return struct.pack(f"<{len(numbers)}f", *numbers)


def reach(ra: float, dec: float, patches: Sequence[Patch]) -> float:
    """Degrees from a position to the farthest point of a footprint."""
    centre = vector(ra, dec)
    chord = max(math.dist(centre, vector(*corner)) for patch in patches for corner in patch)
    farthest = math.degrees(2 * math.asin(min(1.0, chord / 2)))
    return farthest + 1e-4 if farthest < 90 else 180.0


def touches(packed: bytes, centre: Vector, radius: float) -> bool:
    for numbers in struct.iter_unpack("<8f", packed):
        corners = [vector(numbers[i], numbers[i + 1]) for i in range(0, 8, 2)]
        edges = list(zip(corners, corners[1:] + corners[:1], strict=True))
        sides = [dot(cross(a, b), centre) for a, b in edges]
        inside = (min(sides) >= 0 or max(sides) <= 0) and max(map(abs, sides)) > 1e-15
        if inside and sum(dot(corner, centre) for corner in corners) > 0:
            return True
        if any(_to_edge(centre, a, b) <= radius for a, b in edges):
            return True
    return False


def _to_edge(point: Vector, a: Vector, b: Vector) -> float:
    pole = cross(a, b)
    length = math.hypot(*pole)
    if length > 1e-12 and dot(cross(a, point), pole) > 0 and dot(cross(point, b), pole) > 0:
        return math.degrees(math.asin(min(1.0, abs(dot(point, pole)) / length)))
    return min(between(point, a), between(point, b))
