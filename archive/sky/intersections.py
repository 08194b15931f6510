"""This module tests which shapes on the sky intersect, and which lie inside others.

A relation is called as `relation(a, i, b, j)`, where `a` and `b` are `Shapes` and `i` and `j` are
arrays of indexes. For each n, it tests shape `i[n]` of `a` against shape `j[n]` of `b`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from archive.sky.position_sets import PositionSet, degrees_between_arrays
from archive.sky.shapes import Shapes, vectors_to_positions

Indexes = np.ndarray
ShapeRelation = Callable[[Shapes, Indexes, Shapes, Indexes], np.ndarray]

_ROUNDING_DEGREES = 1e-10
_EDGE_PAIRS_PER_BATCH = 200_000
_MAX_CLOSE_PAIRS = 2_000_000  # This many nearby pairs may wait for their exact test.
_FINEST_CELL_ORDER = 14
_SMALLEST_SIZE_DEGREES = 1 / 1024  # All shapes of a smaller radius are grouped as one size.


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _next_corners(rings: np.ndarray) -> np.ndarray:
    return np.roll(rings, -1, axis=-2)


def _is_inside_ring(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Return whether each point lies inside its ring.

    The sum of the angles is half the area of the side of the ring that the point is not on.
    """
    points = points[..., None, :]
    a, b = rings - points, _next_corners(rings) - points
    return np.abs(np.arctan2(_dot(points, np.cross(a, b)), _dot(a, b)).sum(axis=-1)) > np.pi


def _degrees_to_edges(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Return the degrees from each point to each edge of its ring."""
    points, ends = points[..., None, :], _next_corners(rings)
    poles, offsets = np.cross(rings, ends - rings), points - rings
    beside = (_dot(offsets, np.cross(poles, rings)) > 0) & (
        _dot(points - ends, np.cross(ends, poles)) > 0
    )
    sine = np.abs(_dot(offsets, poles)) / np.maximum(np.linalg.norm(poles, axis=-1), 1e-300)
    to_corners = degrees_between_arrays(points, rings)
    to_ends = np.minimum(to_corners, np.roll(to_corners, -1, axis=-1))
    return np.where(beside, np.degrees(np.arcsin(sine.clip(max=1))), to_ends)


def _crossed_edges(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return, for each edge of each second ring, whether an edge of the first ring crosses it."""
    a, b = first[:, :, None], _next_corners(first)[:, :, None]
    c, d = second[:, None], _next_corners(second)[:, None]
    ab, cd = np.cross(a, b - a), np.cross(c, d - c)
    sides = np.sign([-_dot(ab, c - a), _dot(ab, d - a), -_dot(cd, b - c), _dot(cd, a - c)])
    return (np.abs(sides.sum(axis=0)) == 4).any(axis=1)


def _list_rings(shapes: Shapes, numbers: Indexes) -> tuple[Indexes, Indexes]:
    """List the rings of some shapes.

    The first array gives the place of each ring's shape in `numbers`, and the second the ring's own
    index.
    """
    counts = shapes.counts[numbers]
    places = np.repeat(np.arange(len(numbers)), counts)
    shifts = shapes.first_rings[numbers] - (counts.cumsum() - counts)
    return places, np.arange(len(places)) + shifts[places]


def _mask_of_places(places: Indexes, length: int) -> np.ndarray:
    """Return a mask of this length that is true at the given places."""
    return np.bincount(places, minlength=length) > 0


def _list_rings_near(
    shapes: Shapes, numbers: Indexes, centres: np.ndarray, radii: np.ndarray
) -> tuple[Indexes, Indexes]:
    """List rings as `_list_rings` does, but only those that each shape's circle may reach."""
    places, rings = _list_rings(shapes, numbers)
    apart = degrees_between_arrays(shapes.ring_centres[rings], centres[places])
    near = apart <= shapes.ring_reaches[rings] + radii[places] + _ROUNDING_DEGREES
    return places[near], rings[near]


def _touches_circles(
    shapes: Shapes, numbers: Indexes, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    """Return whether each shape, which must have rings, intersects the circle paired with it."""
    places, rings = _list_rings_near(shapes, numbers, centres, radii)
    points, corners = centres[places], shapes.rings[rings]
    met = _is_inside_ring(points, corners)
    met[~met] = (
        _degrees_to_edges(points[~met], corners[~met]).min(axis=1)
        <= radii[places][~met] + _ROUNDING_DEGREES
    )
    return _mask_of_places(places[met], len(numbers))


def _close_ring_pairs(
    a: Shapes, i: Indexes, b: Shapes, j: Indexes
) -> tuple[Indexes, Indexes, Indexes]:
    """List the pairs of rings that are close, among the given pairs of shapes.

    The arrays give the place of the pair of shapes, the ring of `a` and the ring of `b`.
    """
    places, a_rings = _list_rings(a, i)
    among, b_rings = _list_rings_near(
        b, j[places], a.ring_centres[a_rings], a.ring_reaches[a_rings]
    )
    return places[among], a_rings[among], b_rings


def _rings_intersect(first: np.ndarray, widths: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return whether each first ring intersects the second ring paired with it.

    Only a first ring that lies within its width of an edge of the second needs the slow test.
    """
    met = _is_inside_ring(first[:, 0], second)
    outside = np.flatnonzero(~met)
    apart = _degrees_to_edges(first[outside, 0], second[outside]).min(axis=1)
    close = apart <= widths[outside] + _ROUNDING_DEGREES
    close_first, close_second = first[outside[close]], second[outside[close]]
    touching = (apart[close] <= _ROUNDING_DEGREES) | _is_inside_ring(
        close_second[:, 0], close_first
    )
    met[outside[close]] = touching | _crossed_edges(close_first, close_second).any(axis=1)
    return met


def shapes_intersect(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    """Return whether the two shapes of each pair intersect."""
    intersecting = (
        degrees_between_arrays(a.centres[i], b.centres[j])
        <= a.reaches[i] + b.reaches[j] + _ROUNDING_DEGREES
    )
    both = np.flatnonzero(intersecting & (a.counts[i] > 0) & (b.counts[j] > 0))
    for ringed, own, circular, theirs in (a, i, b, j), (b, j, a, i):
        mixed = intersecting & (ringed.counts[own] > 0) & (circular.counts[theirs] == 0)
        circles = circular.centres[theirs[mixed]], circular.reaches[theirs[mixed]]
        intersecting[mixed] = _touches_circles(ringed, own[mixed], *circles)
    places, own, theirs = _close_ring_pairs(a, i[both], b, j[both])
    if a.rings.shape[1] > b.rings.shape[1]:
        a, own, b, theirs = b, theirs, a, own
    met = _rings_intersect(a.rings[own], 2 * a.ring_reaches[own], b.rings[theirs])
    intersecting[both] = _mask_of_places(places[met], len(both))
    return intersecting


def _rings_in_circles(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    """Return whether each polygonal shape lies inside its circle.

    A shape does so if it misses the rest of the sky, which is a circle too.
    """
    return (b.reaches[j] >= 180) | ~_touches_circles(a, i, -b.centres[j], 180 - b.reaches[j])


def _circles_in_rings(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    centres, radii = a.centres[i], a.reaches[i]
    inside = _touches_circles(b, j, centres, 0 * radii)
    if radii.any():
        places, rings = _list_rings_near(b, j, centres, radii)
        cut = _degrees_to_edges(centres[places], b.rings[rings]) < radii[places, None]
        inside &= ~_mask_of_places(places[(cut & b.outer_edges[rings]).any(axis=1)], len(i))
    return inside


def _rings_in_rings(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    places, a_rings = _list_rings(a, i)
    corner_inside = _touches_circles(b, j[places], a.rings[a_rings, 0], np.zeros(len(a_rings)))
    pairs, near, b_rings = _close_ring_pairs(a, i, b, j)
    cut = (_crossed_edges(a.rings[near], b.rings[b_rings]) & b.outer_edges[b_rings]).any(axis=1)
    return ~_mask_of_places(places[~corner_inside], len(i)) & ~_mask_of_places(pairs[cut], len(i))


def shapes_lie_inside(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    """Return whether the shape of `a` lies inside the shape of `b`, for each pair."""
    apart = degrees_between_arrays(a.centres[i], b.centres[j])
    close = apart <= a.reaches[i] + b.reaches[j] + _ROUNDING_DEGREES
    inside = close & (np.minimum(apart + a.reaches[i], 180) <= b.reaches[j] + _ROUNDING_DEGREES)
    a_has_rings, b_has_rings = a.counts[i] > 0, b.counts[j] > 0
    for pairs, test in (
        (close & a_has_rings & ~b_has_rings & ~inside, _rings_in_circles),
        (close & ~a_has_rings & b_has_rings, _circles_in_rings),
        (close & a_has_rings & b_has_rings, _rings_in_rings),
    ):
        inside[pairs] = test(a, i[pairs], b, j[pairs])
    return inside


def shapes_contain(a: Shapes, i: Indexes, b: Shapes, j: Indexes) -> np.ndarray:
    """Return whether the shape of `a` contains the shape of `b`, for each pair."""
    return shapes_lie_inside(b, j, a, i)


def filter_related_pairs(
    relation: ShapeRelation, a: Shapes, i: Indexes, b: Shapes, j: Indexes
) -> Iterator[tuple[Indexes, Indexes]]:
    """Yield the pairs that have the relation, testing a bounded number of edges at a time."""
    first, second = (np.maximum(s.counts[n] * s.rings.shape[1], 1) for s, n in ((a, i), (b, j)))
    ends = np.flatnonzero(np.diff((first * second).cumsum() // _EDGE_PAIRS_PER_BATCH)) + 1
    for a_batch, b_batch in zip(np.split(i, ends), np.split(j, ends), strict=True):
        related = relation(a, a_batch, b, b_batch)
        yield a_batch[related], b_batch[related]


def _group_by_size(shapes: Shapes) -> Iterator[tuple[Indexes, float]]:
    """Yield groups of shapes of about one size, each with its greatest radius.

    The grouping keeps a few huge shapes from widening the search around all the others.
    """
    sizes = np.ceil(np.log2(np.maximum(shapes.reaches, _SMALLEST_SIZE_DEGREES)) / 2)
    for size in np.unique(sizes[~np.isnan(sizes)]):
        numbers = np.flatnonzero(sizes == size)
        yield numbers, float(shapes.reaches[numbers].max())


class ShapeIndex:
    """A shape index quickly finds which of its shapes lie near other shapes."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self._groups = shapes, list(_group_by_size(shapes))
        places = (
            np.stack(vectors_to_positions(shapes.centres[members]), axis=1)
            for members, _ in self._groups
        )
        self.position_sets = [
            (PositionSet(list(map(tuple, centres.tolist())), _FINEST_CELL_ORDER), reach)
            for centres, (_, reach) in zip(places, self._groups, strict=True)
        ]

    def _around(
        self, position_set: PositionSet, others: Shapes, numbers: Indexes, radius: float
    ) -> Iterator[tuple[Indexes, Indexes]]:
        """Yield the pairs of centres within `radius`. A batch that gives too many is halved."""
        close = position_set.around(
            *vectors_to_positions(others.centres[numbers]),
            radius,
            max(_MAX_CLOSE_PAIRS, 12 * len(position_set)),
        )
        if close is not None:
            yield position_set.numbers[close[0]], numbers[close[1]]
            return
        for half in np.array_split(numbers, 2):
            yield from self._around(position_set, others, half, radius)

    def pairs(self, relation: ShapeRelation, others: Shapes) -> Iterator[tuple[Indexes, Indexes]]:
        """Yield the indexes of its own shapes and of the others, for pairs with the relation.

        Its own shape is the relation's first operand.
        """
        for other_group, other_reach in _group_by_size(others):
            for (own_group, _), (position_set, reach) in zip(
                self._groups, self.position_sets, strict=True
            ):
                for i, j in self._around(
                    position_set, others, other_group, reach + other_reach + _ROUNDING_DEGREES
                ):
                    yield from filter_related_pairs(relation, self.shapes, own_group[i], others, j)
