"""This module writes the parameters of SIA and SSA as ADQL conditions on ivoa.obscore."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from archive import Archive
from archive.errors import UsageError
from archive.server.api import check_patterns
from archive.server.vo.parameters import numbers

NEVER = "1 = 0"
_ENDLESS = 1e300  # This stands for infinity, which ADQL cannot write.
_TILE = 45  # The bounding circle of a larger polygon would hold too many other datasets.
_STEP = 0.5  # Over this step, a polygon's edge strays from a parallel by about an arcsecond.
_MOST_SPELLINGS = 1000


def _number(value: float) -> str:
    return repr(float(min(max(value, -_ENDLESS), _ENDLESS)))


def _text(value: str) -> str:
    return "'{}'".format(value.replace("'", "''"))


def any_of(conditions: Iterable[str]) -> str:
    return f"({' OR '.join(conditions) or NEVER})"


def among(column: str, values: Iterable[str]) -> str:
    listed = ", ".join(map(_text, values))
    return f"{column} IN ({listed})" if listed else NEVER


def like(column: str, pattern: str) -> str:
    return f"{column} LIKE {_text(pattern)}"


def overlapping(min_column: str, max_column: str, low: float, high: float) -> str:
    """Return the condition that the range between two columns overlaps `low` to `high`."""
    return f"({min_column} <= {_number(high)} AND {max_column} >= {_number(low)})"


def touching(shape: str, values: Iterable[float]) -> str:
    """Return the condition that a dataset's region meets a shape, such as a CIRCLE."""
    return f"1 = INTERSECTS(s_region, {shape}({', '.join(map(_number, values))}))"


def _tiles(west: float, east: float, south: float, north: float) -> Iterator[list[float]]:
    """Yield polygons that together cover a range of RA and Dec."""

    def divide(low: float, high: float, step: float) -> list[float]:
        return np.linspace(low, high, max(math.ceil((high - low) / step), 1) + 1).round(9).tolist()

    for left, right in pairwise(divide(west, east, _TILE)):
        along = divide(left, right, _STEP)
        for low, high in pairwise(divide(south, north, _TILE)):
            corners = [(ra, low) for ra in along] + [(ra, high) for ra in reversed(along)]
            yield [value for corner in corners for value in corner]


def _in_range(west: float, east: float, south: float, north: float) -> str:
    west, east, south, north = max(west, 0), min(east, 360), max(south, -90), min(north, 90)
    if south > north or west > 360 or east < 0:
        raise UsageError(
            "a RANGE is two right ascensions from 0 to 360, and then a lower and a higher "
            "declination"
        )
    if (west, east, south, north) == (0, 360, -90, 90):
        return "s_ra IS NOT NULL"
    tiles = _tiles(west, east if east >= west else east + 360, south, north)
    return any_of(touching("POLYGON", tile) for tile in tiles)


def in_position(text: str) -> str:
    """Return the condition for a POS of SIA 2, which is a CIRCLE, a RANGE or a POLYGON."""
    shape, *words = text.upper().split() or [""]
    values = numbers("POS", words)
    if shape == "RANGE" and len(values) == 4:
        return _in_range(*values)
    is_circle = shape == "CIRCLE" and len(values) == 3 and values[2] >= 0
    if is_circle or (shape == "POLYGON" and len(values) >= 6 and len(values) % 2 == 0):
        return touching(shape, values)
    raise UsageError(
        "POS is CIRCLE ra dec radius, RANGE ra1 ra2 dec1 dec2, or POLYGON with three or more "
        "pairs, all in degrees"
    )


def of_object(sky: Archive, names: list[str]) -> str:
    """Return the condition on `target_name`. As in any search, each spelling and alias matches."""
    check_patterns(names)
    spellings = set(names)
    with sky.iter_search(object=names) as hits:
        for hit in hits:
            spellings.add(hit.object or names[0])
            if len(spellings) > _MOST_SPELLINGS:
                raise UsageError(
                    f"over {_MOST_SPELLINGS} objects have such a name",
                    remedy="Give a narrower pattern",
                )
    return among("target_name", sorted(spellings))
