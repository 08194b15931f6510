"""The footprint of a cloud of positions, such as the photons of an event list."""

from __future__ import annotations

import math

import numpy as np

from archive.model.observations import Corner, Patch
from archive.sky.position_sets import vectors
from archive.sky.positions import direction

_SIDES = 16
_TURNS = np.arange(_SIDES) * math.tau / _SIDES
_NORMALS = np.stack([np.cos(_TURNS), np.sin(_TURNS)])
_ARCSECOND = math.radians(1 / 3600)
_MARGIN = _ARCSECOND
_RINGS_PER_DOUBLING = 4  # of the distance from the centre, from an arcsecond on
_RINGS = 80
_MOST_STRAYS = 0.02
_STRAY_GAP = 4  # empty rings, beyond which positions are strays
_FIELD = 2.0  # degrees; beyond it and twice the bulk's radius, they are strays without a gap
_POINT = 5 / 3600  # degrees; a smaller cloud has no footprint
_WIDEST = 45.0  # degrees; a wider cloud is covered with the cells of a grid
_CELL = 10  # degrees
_CELL_MARGIN = 0.2  # degrees; a patch's edges are great circles, and a cell's are not


def _ring(degrees: np.ndarray) -> np.ndarray:
    return np.ceil(_RINGS_PER_DOUBLING * np.log2(np.maximum(degrees * 3600, 1))).astype(int)


def _radius(ring: int) -> float:
    return 2 ** (ring / _RINGS_PER_DOUBLING) / 3600


class Cloud:
    """It keeps, for each ring around its centre, how far the positions reach in each direction."""

    def __init__(self, *, with_strays: bool = False) -> None:
        self._with_strays = with_strays  # in the footprint
        self.centre: Corner | None = None
        self._axes = np.eye(3)  # to the centre, and to the east and north of it
        self._counts = np.zeros(_RINGS, int)
        self._reaches = np.full((_RINGS, _SIDES), -np.inf)
        self._cells = np.zeros((180 // _CELL, 360 // _CELL), bool)

    def _settle(self, points: np.ndarray) -> None:
        ra, dec = self.centre = direction(*np.median(points, axis=0).tolist()) or (0.0, 90.0)
        self._axes = vectors(np.array([ra, ra + 90, ra]), np.array([dec, 0, dec + 90]))

    def add(self, ra: np.ndarray, dec: np.ndarray) -> None:
        """The first positions set the centre."""
        ra, dec = ra[~np.isnan(ra)], dec[~np.isnan(ra)]
        if not len(ra):
            return
        points = vectors(ra, dec)
        if self.centre is None:
            self._settle(points)
        ahead, east, north = self._axes @ points.T
        rings = _ring(np.degrees(np.arctan2(np.hypot(east, north), ahead)))
        self._counts += np.bincount(rings, minlength=_RINGS)
        self._cells[
            ((dec + 90) // _CELL).astype(int).clip(max=len(self._cells) - 1),
            (ra % 360 // _CELL).astype(int),
        ] = True
        plane = np.stack([east, north], axis=1) / np.maximum(ahead, 1e-3)[:, None]
        for ring in np.unique(rings).tolist():
            reaches = (plane[rings == ring] @ _NORMALS).max(axis=0)
            self._reaches[ring] = np.maximum(self._reaches[ring], reaches)

    def _last_ring(self) -> int:
        """The outermost that holds no strays."""
        if self._with_strays:
            return int(np.flatnonzero(self._counts)[-1])
        total = int(self._counts.sum())
        strays = max(int(total * _MOST_STRAYS), total >= 10)
        last = int(np.searchsorted(self._counts.cumsum(), total - strays))
        farthest = max(2 * _radius(last), _FIELD)
        for ring in np.flatnonzero(self._counts).tolist():
            if last < ring <= last + _STRAY_GAP and _radius(ring) <= farthest:
                last = ring
        return last

    @property
    def _is_point(self) -> bool:
        return self.centre is None or _radius(self._last_ring()) < _POINT

    @property
    def is_single(self) -> bool:
        """Whether all of it, strays too, could be measurements of one object."""
        return not self._counts[_ring(np.array(_POINT)) + 1 :].any()

    def _on_sky(self, plane: np.ndarray) -> Corner:
        found = direction(*(np.array([1, *plane]) @ self._axes).tolist())
        assert found is not None
        return found

    def _grid(self) -> tuple[Patch, ...]:
        patches = []
        for row, column in np.argwhere(self._cells).tolist():
            south = max(row * _CELL - 90 - _CELL_MARGIN, -90.0)
            north = min((row + 1) * _CELL - 90 + _CELL_MARGIN, 90.0)
            west, east = float(column * _CELL), float((column + 1) * _CELL)
            patches.append(((west, south), (east, south), (east, north), (west, north)))
        return tuple(patches)

    def footprint(self) -> tuple[Patch, ...]:
        """A convex outline, as triangles around its middle."""
        if self._is_point:
            return ()
        if _radius(last := self._last_ring()) > _WIDEST:
            return self._grid()
        reaches = self._reaches[: last + 1].max(axis=0) + _MARGIN
        pairs = [[n, (n + 1) % _SIDES] for n in range(_SIDES)]
        plane = np.array([np.linalg.solve(_NORMALS.T[pair], reaches[pair]) for pair in pairs])
        middle, corners = self._on_sky(plane.mean(axis=0)), list(map(self._on_sky, plane))
        return tuple((middle, corners[a], corners[b], corners[b]) for a, b in pairs)
