"""These tests compare shapes on the sky with matplotlib's paths in the gnomonic projection."""

import numpy as np
import pytest
from astropy.wcs import WCS
from matplotlib.path import Path

from archive.sky import footprints, healpix, intersections, shapes

COUNT = 60


def projection(centre, scale):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.cdelt = ["RA---TAN", "DEC--TAN"], centre, [scale, scale]
    return lambda points: wcs.wcs_pix2world(points, 1)


def star(chance):
    """Return a random polygon, which need not be convex and may run in either direction."""
    turns = np.sort(chance.uniform(0, 2 * np.pi, chance.integers(3, 9)))[:: chance.choice([1, -1])]
    reach = chance.uniform(0.5, 1, len(turns)) * chance.choice([0.1, 1])
    return chance.uniform(-0.6, 0.6, 2) + reach[:, None] * np.stack(
        [np.cos(turns), np.sin(turns)], 1
    )


def closed(points):
    return Path([*points, points[0]], closed=True)


def lies_in(inner, outer):
    crosses = closed(outer).intersects_path(closed(inner), filled=False)
    return not crosses and closed(outer).contains_point(inner[0])


def related(relation, a, b):
    found = intersections.ShapeIndex(a).pairs(relation, b)
    return {pair for i, j in found for pair in zip(i.tolist(), j.tolist(), strict=True)}


@pytest.mark.parametrize(("centre", "scale"), [((0, 0), 1), ((50, 89.9), 60), ((200, -40), 1e-4)])
def test_polygons_and_points(centre, scale):
    chance, on_sky = np.random.default_rng(1), projection(centre, scale)
    flat, dots = [star(chance) for _ in range(COUNT)], chance.uniform(-1, 1, (COUNT, 2))
    polygons = shapes.shapes_from_numbers([("polygon", on_sky(one).ravel()) for one in flat])
    every = [(i, j) for i in range(COUNT) for j in range(COUNT)]
    inside = {(i, j) for i, j in every if closed(flat[j]).contains_point(dots[i])}
    assert (
        related(intersections.shapes_lie_inside, shapes.shapes_from_circles(on_sky(dots)), polygons)
        == inside
    )
    others = {(i, j) for i, j in every if i != j}
    nested = {(i, j) for i, j in others if lies_in(flat[i], flat[j])}
    assert related(intersections.shapes_lie_inside, polygons, polygons) & others == nested
    crossing = {(i, j) for i, j in every if closed(flat[i]).intersects_path(closed(flat[j]), False)}
    assert related(intersections.shapes_intersect, polygons, polygons) == crossing | nested | {
        (j, i) for i, j in nested
    }
    assert len(inside) > 50 and len(nested) > 20


def test_circles_against_a_footprint_of_four_patches():
    """The footprint is a square from -1 to 1. The edges between its patches must not count."""
    chance, on_sky = np.random.default_rng(2), projection((359.9995, 30), 1 / 60)
    square = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
    packed = footprints.pack_footprint([on_sky(square - corner).tolist() for corner in square])
    region = shapes.shapes_from_footprints(np.zeros((1, 2)), [packed])
    centres, radii = chance.uniform(-2, 2, (400, 2)), chance.uniform(0, 1.7, 400) ** 2
    circles = shapes.shapes_from_circles(np.column_stack([on_sky(centres), radii / 60]))
    margins = {
        intersections.shapes_intersect: radii - np.hypot(*(abs(centres) - 1).clip(0).T),
        intersections.shapes_contain: 1 - abs(centres).max(axis=1) - radii,
        intersections.shapes_lie_inside: radii - np.hypot(*(abs(centres) + 1).T),
    }
    for relation, margin in margins.items():
        found = np.isin(range(400), [j for _, j in related(relation, region, circles)])
        clear = abs(margin) > 0.002
        assert (found == (margin > 0))[clear].all() and found.sum() > 10
    boxes = shapes.shapes_from_numbers(
        [("box", (359.9995, 30, side / 60, side / 60)) for side in (1.9, 2.1)]
    )
    assert related(intersections.shapes_contain, region, boxes) == {(0, 0)}
    assert related(intersections.shapes_lie_inside, region, boxes) == {(0, 1)}


def test_the_cover_of_a_point_holds_it():
    # Cones are covered by healpy once it has been imported.
    import healpy  # noqa: F401

    places = np.random.default_rng(3).uniform((0, -90), (360, 90), (300, 2))
    for place, pixel in zip(places.tolist(), healpix.finest_pixels(*places.T), strict=True):
        assert any(low <= pixel <= high for low, high in healpix.cover_cone(*place, 0))
