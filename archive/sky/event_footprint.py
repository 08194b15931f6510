"""This module outlines a cloud of positions, such as the photons of an event list."""

from __future__ import annotations

import math

import numpy as np

from archive.model.observations import Corner, Patch
from archive.sky.position_sets import to_unit_vectors
from archive.sky.positions import vector_to_position

_OUTLINE_SIDES = 16
_SIDE_ANGLES_RADIANS = np.arange(_OUTLINE_SIDES) * math.tau / _OUTLINE_SIDES
_SIDE_NORMALS = np.stack([np.cos(_SIDE_ANGLES_RADIANS), np.sin(_SIDE_ANGLES_RADIANS)])
_ARCSECOND_IN_RADIANS = math.radians(1 / 3600)
_MARGIN_RADIANS = _ARCSECOND_IN_RADIANS
# Rings are spaced logarithmically in their distance from the centre, from one arcsecond outward.
_RINGS_PER_DOUBLING = 4
_RING_COUNT = 80
# A stray is an outlying position that the footprint leaves out.
_MAX_STRAY_FRACTION = 0.02
# A position is a stray if it lies more than this many rings beyond the last one kept.
_STRAY_GAP_RINGS = 4
# Beyond both this radius and twice that of the bulk, positions are strays even without a gap.
_FIELD_RADIUS_DEGREES = 2.0
_POINT_RADIUS_DEGREES = 5 / 3600  # A cloud of a smaller radius has no footprint.
_MAX_OUTLINE_DEGREES = 45.0  # A wider cloud is covered with the cells of a grid.
_CELL_DEGREES = 10
# The margin is needed because a patch's edges are great circles, and a cell's are not.
_CELL_MARGIN_DEGREES = 0.2


def _ring_at_distance(degrees: np.ndarray) -> np.ndarray:
    return np.ceil(_RINGS_PER_DOUBLING * np.log2(np.maximum(degrees * 3600, 1))).astype(int)


def _ring_radius_degrees(ring: int) -> float:
    return 2 ** (ring / _RINGS_PER_DOUBLING) / 3600


class PositionCloud:
    """A position cloud collects any number of positions in fixed memory, and outlines them.

    For each ring around its centre, it keeps how far the positions reach in each direction. The
    footprint leaves out strays, unless `with_strays` is set.
    """

    def __init__(self, *, with_strays: bool = False) -> None:
        self._with_strays = with_strays
        self.centre: Corner | None = None
        self._axes = np.eye(3)  # The axes point to the centre, and to the east and north of it.
        self._counts = np.zeros(_RING_COUNT, int)
        self._reaches = np.full((_RING_COUNT, _OUTLINE_SIDES), -np.inf)
        self._cells = np.zeros((180 // _CELL_DEGREES, 360 // _CELL_DEGREES), bool)

    def _set_centre(self, points: np.ndarray) -> None:
        ra, dec = self.centre = vector_to_position(*np.median(points, axis=0).tolist()) or (
            0.0,
            90.0,
        )
        self._axes = to_unit_vectors(np.array([ra, ra + 90, ra]), np.array([dec, 0, dec + 90]))

    def add(self, ra: np.ndarray, dec: np.ndarray) -> None:
        """Add positions, skipping those that are NaN. The first batch sets the centre."""
        ra, dec = ra[~np.isnan(ra)], dec[~np.isnan(ra)]
        if not len(ra):
            return
        points = to_unit_vectors(ra, dec)
        if self.centre is None:
            self._set_centre(points)
        ahead, east, north = self._axes @ points.T
        rings = _ring_at_distance(np.degrees(np.arctan2(np.hypot(east, north), ahead)))
        self._counts += np.bincount(rings, minlength=_RING_COUNT)
        self._cells[
            ((dec + 90) // _CELL_DEGREES).astype(int).clip(max=len(self._cells) - 1),
            (ra % 360 // _CELL_DEGREES).astype(int),
        ] = True
        plane = np.stack([east, north], axis=1) / np.maximum(ahead, 1e-3)[:, None]
        for ring in np.unique(rings).tolist():
            reaches = (plane[rings == ring] @ _SIDE_NORMALS).max(axis=0)
            self._reaches[ring] = np.maximum(self._reaches[ring], reaches)

    def _last_ring(self) -> int:
        """Return the outermost ring that belongs to the footprint."""
        if self._with_strays:
            return int(np.flatnonzero(self._counts)[-1])
        total = int(self._counts.sum())
        strays = max(int(total * _MAX_STRAY_FRACTION), total >= 10)
        last = int(np.searchsorted(self._counts.cumsum(), total - strays))
        farthest = max(2 * _ring_radius_degrees(last), _FIELD_RADIUS_DEGREES)
        for ring in np.flatnonzero(self._counts).tolist():
            if last < ring <= last + _STRAY_GAP_RINGS and _ring_radius_degrees(ring) <= farthest:
                last = ring
        return last

    @property
    def _is_point(self) -> bool:
        return (
            self.centre is None or _ring_radius_degrees(self._last_ring()) < _POINT_RADIUS_DEGREES
        )

    @property
    def is_single(self) -> bool:
        """Return whether all positions, strays included, could be measurements of one object."""
        return not self._counts[_ring_at_distance(np.array(_POINT_RADIUS_DEGREES)) + 1 :].any()

    def _plane_to_sky(self, plane: np.ndarray) -> Corner:
        """Return the RA and Dec of a point in the tangent plane at the centre."""
        corner = vector_to_position(*(np.array([1, *plane]) @ self._axes).tolist())
        assert corner is not None
        return corner

    def _grid_patches(self) -> tuple[Patch, ...]:
        """Return a patch for each cell of the all-sky grid that holds a position."""
        patches = []
        for row, column in np.argwhere(self._cells).tolist():
            south = max(row * _CELL_DEGREES - 90 - _CELL_MARGIN_DEGREES, -90.0)
            north = min((row + 1) * _CELL_DEGREES - 90 + _CELL_MARGIN_DEGREES, 90.0)
            west, east = float(column * _CELL_DEGREES), float((column + 1) * _CELL_DEGREES)
            patches.append(((west, south), (east, south), (east, north), (west, north)))
        return tuple(patches)

    def footprint(self) -> tuple[Patch, ...]:
        """Return the convex outline as triangles around its middle.

        A very wide cloud gives the cells of a grid instead, and a point gives nothing.
        """
        if self._is_point:
            return ()
        if _ring_radius_degrees(last := self._last_ring()) > _MAX_OUTLINE_DEGREES:
            return self._grid_patches()
        reaches = self._reaches[: last + 1].max(axis=0) + _MARGIN_RADIANS
        pairs = [[n, (n + 1) % _OUTLINE_SIDES] for n in range(_OUTLINE_SIDES)]
        plane = np.array([np.linalg.solve(_SIDE_NORMALS.T[pair], reaches[pair]) for pair in pairs])
        middle = self._plane_to_sky(plane.mean(axis=0))
        corners = list(map(self._plane_to_sky, plane))
        return tuple((middle, corners[a], corners[b], corners[b]) for a, b in pairs)
