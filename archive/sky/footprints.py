"""The sky that an image covers, as convex four-cornered patches with great-circle edges."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from typing import NamedTuple

from archive.model.observations import Corner, Patch
from archive.sky.positions import Vector, between, cross, direction, dot, vector

_WIDEST_POLYGON = 80  # degrees from its middle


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


class Outline(NamedTuple):
    """A footprint as ObsCore gives it."""

    region: str  # in STC-S
    diameter: float  # degrees, of a circle that holds it


def _hull(points: list[tuple[float, float, Corner]]) -> list[Corner]:
    """Of corners, each after its place in a plane: anticlockwise, by Andrew's monotone chain."""

    def chain(ordered: list[tuple[float, float, Corner]]) -> list[Corner]:
        kept: list[tuple[float, float, Corner]] = []
        for x, y, corner in ordered:
            while len(kept) > 1:
                (ax, ay, _), (bx, by, _) = kept[-2:]
                if (bx - ax) * (y - ay) > (by - ay) * (x - ax):
                    break
                kept.pop()
            kept.append((x, y, corner))
        return [corner for _, _, corner in kept[:-1]]

    return chain(sorted(points)) + chain(sorted(points, reverse=True))


def outline(packed: bytes) -> Outline:
    """The least convex polygon around it, anticlockwise on the sky; a circle, if it is wide."""
    corners = {corner: vector(*corner) for corner in struct.iter_unpack("<2f", packed)}
    ra, dec = direction(*map(sum, zip(*corners.values(), strict=True))) or (0.0, 90.0)
    centre, west, north = vector(ra, dec), vector(ra - 90, 0), vector(ra, dec + 90)
    chord = max(math.dist(centre, corner) for corner in corners.values())
    radius = math.degrees(2 * math.asin(min(1.0, chord / 2)))
    if radius < _WIDEST_POLYGON:
        plane = [
            (dot(point, west) / dot(point, centre), dot(point, north) / dot(point, centre), corner)
            for corner, point in corners.items()
        ]
        if len(hull := _hull(plane)) > 2:
            spelled = " ".join(f"{lon:.5f} {lat:.5f}" for lon, lat in hull)
            return Outline(f"POLYGON ICRS {spelled}", 2 * radius)
    radius = radius if radius < 90 else 180  # the corners do not show which side is covered
    return Outline(f"CIRCLE ICRS {ra:.5f} {dec:.5f} {radius:.5f}", 2 * radius)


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
