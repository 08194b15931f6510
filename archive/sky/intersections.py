"""Which shapes meet, and which lie inside others. Arrays of numbers say which are compared."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from archive.sky.position_sets import Crowd, between
from archive.sky.shapes import Shapes, angles

Numbers = np.ndarray
Relation = Callable[[Shapes, Numbers, Shapes, Numbers], np.ndarray]

_ROUNDING = 1e-10  # degrees
_AT_ONCE = 200_000  # pairs of edges
_MOST_CLOSE = 2_000_000  # pairs that are held before their exact test
_FINEST = 14  # the order of the smallest cells
_SMALL = 1 / 1024  # degrees; all shapes below it are of one size


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _following(rings: np.ndarray) -> np.ndarray:
    return np.roll(rings, -1, axis=-2)


def _inside(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """The sum is half the area of the side of a ring that the point is not on."""
    points = points[..., None, :]
    a, b = rings - points, _following(rings) - points
    return np.abs(np.arctan2(_dot(points, np.cross(a, b)), _dot(a, b)).sum(axis=-1)) > np.pi


def _to_edges(points: np.ndarray, rings: np.ndarray) -> np.ndarray:
    """Degrees from each point to each edge of its ring."""
    points, ends = points[..., None, :], _following(rings)
    poles, offsets = np.cross(rings, ends - rings), points - rings
    beside = (_dot(offsets, np.cross(poles, rings)) > 0) & (
        _dot(points - ends, np.cross(ends, poles)) > 0
    )
    sine = np.abs(_dot(offsets, poles)) / np.maximum(np.linalg.norm(poles, axis=-1), 1e-300)
    to_corners = between(points, rings)
    to_ends = np.minimum(to_corners, np.roll(to_corners, -1, axis=-1))
    return np.where(beside, np.degrees(np.arcsin(sine.clip(max=1))), to_ends)


def _crossings(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each edge of a second ring: whether an edge of the first crosses it."""
    a, b = first[:, :, None], _following(first)[:, :, None]
    c, d = second[:, None], _following(second)[:, None]
    ab, cd = np.cross(a, b - a), np.cross(c, d - c)
    sides = np.sign([-_dot(ab, c - a), _dot(ab, d - a), -_dot(cd, b - c), _dot(cd, a - c)])
    return (np.abs(sides.sum(axis=0)) == 4).any(axis=1)


def _rings_of(shapes: Shapes, numbers: Numbers) -> tuple[Numbers, Numbers]:
    """For each of their rings: the place of its shape among `numbers`, and its own number."""
    counts = shapes.counts[numbers]
    places = np.repeat(np.arange(len(numbers)), counts)
    shifts = shapes.firsts[numbers] - (counts.cumsum() - counts)
    return places, np.arange(len(places)) + shifts[places]


def _any(places: Numbers, length: int) -> np.ndarray:
    return np.bincount(places, minlength=length) > 0


def _rings_near(
    shapes: Shapes, numbers: Numbers, centres: np.ndarray, radii: np.ndarray
) -> tuple[Numbers, Numbers]:
    """As `_rings_of`, but only those that a circle for each shape may reach."""
    places, rings = _rings_of(shapes, numbers)
    apart = between(shapes.ring_centres[rings], centres[places])
    near = apart <= shapes.ring_reaches[rings] + radii[places] + _ROUNDING
    return places[near], rings[near]


def _touched(
    shapes: Shapes, numbers: Numbers, centres: np.ndarray, radii: np.ndarray
) -> np.ndarray:
    places, rings = _rings_near(shapes, numbers, centres, radii)
    points, corners = centres[places], shapes.rings[rings]
    met = _inside(points, corners)
    met[~met] = (
        _to_edges(points[~met], corners[~met]).min(axis=1) <= radii[places][~met] + _ROUNDING
    )
    return _any(places[met], len(numbers))


def _ring_pairs(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The place of the pair of shapes, and a ring of each, wherever those two are close."""
    places, own = _rings_of(a, i)
    among, theirs = _rings_near(b, j[places], a.ring_centres[own], a.ring_reaches[own])
    return places[among], own[among], theirs


def _rings_meet(first: np.ndarray, widths: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Only those of the first that lie close to an edge of the second need the slow test."""
    met = _inside(first[:, 0], second)
    outside = np.flatnonzero(~met)
    apart = _to_edges(first[outside, 0], second[outside]).min(axis=1)
    close = apart <= widths[outside] + _ROUNDING
    own, theirs = first[outside[close]], second[outside[close]]
    touching = (apart[close] <= _ROUNDING) | _inside(theirs[:, 0], own)
    met[outside[close]] = touching | _crossings(own, theirs).any(axis=1)
    return met


def meet(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    found = between(a.centres[i], b.centres[j]) <= a.reaches[i] + b.reaches[j] + _ROUNDING
    both = np.flatnonzero(found & (a.counts[i] > 0) & (b.counts[j] > 0))
    for ringed, own, round_ones, theirs in (a, i, b, j), (b, j, a, i):
        some = found & (ringed.counts[own] > 0) & (round_ones.counts[theirs] == 0)
        circles = round_ones.centres[theirs[some]], round_ones.reaches[theirs[some]]
        found[some] = _touched(ringed, own[some], *circles)
    places, own, theirs = _ring_pairs(a, i[both], b, j[both])
    if a.rings.shape[1] > b.rings.shape[1]:
        a, own, b, theirs = b, theirs, a, own
    met = _rings_meet(a.rings[own], 2 * a.ring_reaches[own], b.rings[theirs])
    found[both] = _any(places[met], len(both))
    return found


def _rings_in_circles(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    """Such a shape does not meet the rest of the sky, which is a circle too."""
    return (b.reaches[j] >= 180) | ~_touched(a, i, -b.centres[j], 180 - b.reaches[j])


def _circles_in_rings(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    centres, radii = a.centres[i], a.reaches[i]
    found = _touched(b, j, centres, 0 * radii)
    if radii.any():
        places, rings = _rings_near(b, j, centres, radii)
        cut = _to_edges(centres[places], b.rings[rings]) < radii[places, None]
        found &= ~_any(places[(cut & b.rims[rings]).any(axis=1)], len(i))
    return found


def _rings_in_rings(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    places, own = _rings_of(a, i)
    held = _touched(b, j[places], a.rings[own, 0], np.zeros(len(own)))
    pairs, near, theirs = _ring_pairs(a, i, b, j)
    cut = (_crossings(a.rings[near], b.rings[theirs]) & b.rims[theirs]).any(axis=1)
    return ~_any(places[~held], len(i)) & ~_any(pairs[cut], len(i))


def lie_in(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    apart = between(a.centres[i], b.centres[j])
    close = apart <= a.reaches[i] + b.reaches[j] + _ROUNDING
    found = close & (np.minimum(apart + a.reaches[i], 180) <= b.reaches[j] + _ROUNDING)
    inner, outer = a.counts[i] > 0, b.counts[j] > 0
    for some, test in (
        (close & inner & ~outer & ~found, _rings_in_circles),
        (close & ~inner & outer, _circles_in_rings),
        (close & inner & outer, _rings_in_rings),
    ):
        found[some] = test(a, i[some], b, j[some])
    return found


def hold(a: Shapes, i: Numbers, b: Shapes, j: Numbers) -> np.ndarray:
    return lie_in(b, j, a, i)


def kept(
    relation: Relation, a: Shapes, i: Numbers, b: Shapes, j: Numbers
) -> Iterator[tuple[Numbers, Numbers]]:
    """Those of the pairs that have the relation, a bounded amount of work at a time."""
    first, second = (np.maximum(s.counts[n] * s.rings.shape[1], 1) for s, n in ((a, i), (b, j)))
    ends = np.flatnonzero(np.diff((first * second).cumsum() // _AT_ONCE)) + 1
    for own, theirs in zip(np.split(i, ends), np.split(j, ends), strict=True):
        found = relation(a, own, b, theirs)
        yield own[found], theirs[found]


def _by_size(shapes: Shapes) -> Iterator[tuple[Numbers, float]]:
    """Those of about one size, and their greatest reach. So a few huge ones slow down nothing."""
    sizes = np.ceil(np.log2(np.maximum(shapes.reaches, _SMALL)) / 2)
    for size in np.unique(sizes[~np.isnan(sizes)]):
        numbers = np.flatnonzero(sizes == size)
        yield numbers, float(shapes.reaches[numbers].max())


class Finder:
    """Some shapes, arranged so that others quickly find those near them."""

    def __init__(self, shapes: Shapes) -> None:
        self.shapes, self._groups = shapes, list(_by_size(shapes))
        places = (np.stack(angles(shapes.centres[some]), axis=1) for some, _ in self._groups)
        self.crowds = [
            (Crowd(list(map(tuple, own.tolist())), _FINEST), reach)
            for own, (_, reach) in zip(places, self._groups, strict=True)
        ]

    def _around(
        self, crowd: Crowd, others: Shapes, numbers: Numbers, radius: float
    ) -> Iterator[tuple[Numbers, Numbers]]:
        found = crowd.around(
            *angles(others.centres[numbers]), radius, max(_MOST_CLOSE, 12 * len(crowd))
        )
        if found is not None:
            yield crowd.numbers[found[0]], numbers[found[1]]
            return
        for half in np.array_split(numbers, 2):
            yield from self._around(crowd, others, half, radius)

    def pairs(self, relation: Relation, others: Shapes) -> Iterator[tuple[Numbers, Numbers]]:
        """The numbers of its own shapes and of the others, where the first has the relation."""
        for theirs, their_reach in _by_size(others):
            for (own, _), (crowd, reach) in zip(self._groups, self.crowds, strict=True):
                for i, j in self._around(crowd, others, theirs, reach + their_reach + _ROUNDING):
                    yield from kept(relation, self.shapes, own[i], others, j)
