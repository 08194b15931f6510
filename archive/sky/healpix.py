"""This module computes with HEALPix pixels in the nested numbering."""

from __future__ import annotations

import itertools
import math
import re
import sys
from functools import cache
from importlib.util import find_spec
from typing import Any

from archive.errors import UsageError
from archive.sky.positions import degrees_between, to_unit_vector

FINEST_ORDER = 29
# Cones are widened by this, since healpy compares cosines, which cannot resolve a fifth of it.
_CONE_MARGIN_RADIANS = 1e-7
_MAX_PIXEL_RADIUS_DEGREES = (
    62.0  # No point of a pixel is further from its centre than this angle divided by nside.
)
# healpy covers a cone many times as fast, but importing it costs as much as some hundred covers.
_COVERS_BEFORE_HEALPY, _cover_counter = 100, itertools.count()
_INTERLEAVE_MASKS = (
    0x0000FFFF0000FFFF,
    0x00FF00FF00FF00FF,
    0x0F0F0F0F0F0F0F0F,
    0x3333333333333333,
    0x5555555555555555,
)


def finest_pixels(ra: Any, dec: Any) -> Any:
    """Return the order-29 pixel of each finite position (Górski et al. 2005, section 4).

    healpy gives the same, but importing it would double the time of a small ingest.
    """
    import numpy as np

    side = 1 << FINEST_ORDER
    latitude = np.radians(np.asarray(dec, float))
    z = np.sin(latitude)
    turn = np.mod(np.asarray(ra, float) / 90.0, 4.0)
    turn[turn >= 4] = 0

    rising = (side * (0.5 + turn - 0.75 * z)).astype(np.int64)
    falling = (side * (0.5 + turn + 0.75 * z)).astype(np.int64)
    a, b = rising >> FINEST_ORDER, falling >> FINEST_ORDER
    face = np.where(a == b, a | 4, np.where(a < b, a, b + 8))
    x, y = falling & (side - 1), side - 1 - (rising & (side - 1))

    quarter = turn.astype(np.int64)
    from_pole = side * np.cos(latitude) / np.sqrt((1 + np.abs(z)) / 3)
    east = np.minimum(((turn - quarter) * from_pole).astype(np.int64), side - 1)
    west = np.minimum(((1 - turn + quarter) * from_pole).astype(np.int64), side - 1)
    caps = [z > 2 / 3, z < -2 / 3]
    face = np.select(caps, [quarter, quarter + 8], face)
    x = np.select(caps, [side - 1 - west, east], x)
    y = np.select(caps, [side - 1 - east, west], y)
    return (face << (2 * FINEST_ORDER)) | _spread_bits(x) | (_spread_bits(y) << 1)


def _spread_bits(bits: Any) -> Any:
    """Move bit n of each number to bit 2n."""
    for step, mask in zip((16, 8, 4, 2, 1), _INTERLEAVE_MASKS, strict=True):
        bits = (bits | (bits << step)) & mask
    return bits


def _gather_bits(bits: Any) -> Any:
    """Move bit 2n of each number to bit n, which undoes `_spread_bits`."""
    bits = bits & _INTERLEAVE_MASKS[-1]
    for step, mask in zip((1, 2, 4, 8, 16), (*_INTERLEAVE_MASKS[-2::-1], 0xFFFFFFFF), strict=True):
        bits = (bits | (bits >> step)) & mask
    return bits


def _wrap_onto_faces(face: Any, x: Any, y: Any, side: int) -> None:
    """Move each pixel that lies past an edge of its face onto the next face, in place.

    On a face, x runs northeast and y northwest.
    """
    for own, other, eastward in (x, y, 1), (y, x, -1):
        for past, northward in (own >= side, 1), (own < 0, -1):
            row, column, along, beyond = face[past] // 4, face[past] % 4, other[past], own[past]
            turn, entered = eastward * northward, beyond - northward * side
            polar = row == 1 - northward
            # An equatorial face lies half a column to the west of the polar ones of its number.
            moved = polar | ((row == 1) == (turn < 0))
            face[past] = 4 * (row - northward * ~polar) + (column + turn * moved) % 4
            # Faces that meet at a pole are turned against each other.
            own[past] = entered + polar * (along - entered)
            other[past] = along + polar * (side - 1 - entered - along)


def with_neighbours(pixnums: Any, order: int) -> Any:
    """Return nine rows, which hold each pixel and its eight neighbours.

    Where a pixel has only seven neighbours, one of the nine may occur twice.
    """
    import numpy as np

    side, inside = 1 << order, pixnums & ((1 << 2 * order) - 1)
    steps = np.mgrid[-1:2, -1:2].reshape(2, 9, 1)
    x, y = _gather_bits(inside) + steps[0], _gather_bits(inside >> 1) + steps[1]
    face = np.tile(pixnums >> 2 * order, (9, 1))
    for _ in "xy":  # A step past a corner crosses two edges.
        _wrap_onto_faces(face, x, y, side)
    return (face << 2 * order) | _spread_bits(x) | (_spread_bits(y) << 1)


def is_valid_pixel(nside: int, pixnum: int) -> bool:
    return (
        0 < nside <= 1 << FINEST_ORDER and nside & (nside - 1) == 0 and 0 <= pixnum < 12 * nside**2
    )


def bits_below_nside(nside: int) -> int:
    """Return the number of bits by which an order-29 pixel is finer than one at `nside`."""
    return 2 * (FINEST_ORDER - nside.bit_length() + 1)


def pixel_range(nside: int, pixnum: int) -> tuple[int, int]:
    """Return the first and the last order-29 pixel inside a pixel."""
    return pixnum << bits_below_nside(nside), ((pixnum + 1) << bits_below_nside(nside)) - 1


def parse_pixel(value: object) -> tuple[int, int]:
    """Return the nside and the pixel number from text such as "64/5299", or from a pair."""
    text = "/".join(map(str, value)) if isinstance(value, tuple | list) else str(value)
    match = re.fullmatch(r"\s*(\d{1,10})\s*[/-]\s*(\d{1,20})\s*", text)
    if not match or not is_valid_pixel(int(match[1]), int(match[2])):
        raise UsageError(
            f"{text!r} is not a HEALPix pixel: write NSIDE/PIXNUM, as in 64/5299, "
            "with NSIDE a power of two and PIXNUM below 12 × NSIDE²"
        )
    return int(match[1]), int(match[2])


def pixel_centre(pixnum: int, order: int) -> tuple[float, float]:
    """Return a pixel's centre in degrees, by inverting Górski et al. 2005, section 4.4."""
    (row, column), inside = divmod(pixnum >> 2 * order, 4), pixnum & ((1 << 2 * order) - 1)
    x, y = ((_gather_bits(bits) + 0.5) / (1 << order) for bits in (inside, inside >> 1))
    # These are in units of 45 degrees.
    north, east, middle = x + y - row, x - y, 2 * column + (row != 1)
    if abs(north) <= 1:
        return 45 * (middle + east), math.degrees(math.asin(2 * north / 3))
    from_pole = 2 - abs(north)
    latitude = 90 - 2 * math.degrees(math.asin(from_pole / math.sqrt(6)))
    return 45 * (middle + east / from_pole), math.copysign(latitude, north)


def ring_to_nested(nside: int, pixnum: int) -> int:
    """Return the nested number of a pixel that is numbered by rings (Górski et al. 2005, 4.1)."""
    total, in_cap = 12 * nside**2, 2 * nside * (nside - 1)
    if in_cap <= pixnum < total - in_cap:
        rings_below_cap, place = divmod(pixnum - in_cap, 4 * nside)
        ra = 90 * (place + (0 if rings_below_cap % 2 else 0.5)) / nside
        dec = math.degrees(math.asin(2 * (nside - rings_below_cap) / (3 * nside)))
    else:
        # The southern cap is the northern one, counted backwards.
        sign, from_pole = (1, pixnum) if pixnum < in_cap else (-1, total - 1 - pixnum)
        ring = (1 + math.isqrt(1 + 2 * from_pole)) // 2
        ra = sign * 90 * (from_pole - 2 * ring * (ring - 1) + 0.5) / ring
        dec = sign * (90 - 2 * math.degrees(math.asin(ring / (nside * math.sqrt(6)))))
    return int(finest_pixels([ra], [dec])[0]) >> bits_below_nside(nside)


def _cover_without_healpy(
    ra: float, dec: float, radius: float, order: int
) -> list[tuple[int, int]]:
    """Return half-open ranges of the pixels that a cone touches, by subdividing the sky.

    The result is that of healpy's inclusive `query_disc`, or a few pixels more.
    """
    centre, ranges = to_unit_vector(ra, dec), list[tuple[int, int]]()
    pending = [(pixnum, 0) for pixnum in reversed(range(12))]
    while pending:
        pixnum, pixel_order = pending.pop()
        distance = degrees_between(centre, to_unit_vector(*pixel_centre(pixnum, pixel_order)))
        reach = _MAX_PIXEL_RADIUS_DEGREES / (1 << pixel_order)
        if distance > radius + reach:
            continue
        if pixel_order < order and distance > radius - reach:
            pending += [(4 * pixnum + child, pixel_order + 1) for child in (3, 2, 1, 0)]
            continue
        low, high = (end << 2 * (order - pixel_order) for end in (pixnum, pixnum + 1))
        ranges.append((ranges.pop()[0] if ranges and ranges[-1][1] == low else low, high))
    return ranges


@cache
def _has_healpy() -> bool:
    return find_spec("healpy") is not None  # It has no wheel for Windows.


def cover_cone(ra: float, dec: float, radius: float, *, finer: int = 1) -> list[tuple[int, int]]:
    """Return inclusive ranges of order-29 pixels that hold a whole cone, and a little more.

    The cone is built from pixels that are `finer` orders smaller than its radius.
    """
    if radius >= 80:
        return [(0, (12 << 2 * FINEST_ORDER) - 1)]
    radians = math.radians(radius) + _CONE_MARGIN_RADIANS
    # healpy aborts the process when an inclusive query is finer than order 27.
    order = min(max(math.ceil(math.log2(1.0233 / radians)) + finer, 0), 27)
    is_worth_importing = next(_cover_counter) >= _COVERS_BEFORE_HEALPY or "healpy" in sys.modules
    if not (is_worth_importing and _has_healpy()):
        ranges = _cover_without_healpy(ra, dec, math.degrees(radians), order)
    else:
        import healpy

        ranges = healpy.query_disc(
            1 << order,
            to_unit_vector(ra, dec),
            radians,
            inclusive=True,
            nest=True,
            return_ranges=True,
        ).tolist()
    bits = 2 * (FINEST_ORDER - order)
    return [(low << bits, (high << bits) - 1) for low, high in ranges]
