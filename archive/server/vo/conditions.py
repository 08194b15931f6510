"""Conditions on ivoa.obscore, in ADQL, from what the simple protocols ask."""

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
_ENDLESS = 1e300
_TILE = 45  # degrees; the circle around a larger polygon would hold too much else
_STEP = 0.5  # degrees along a parallel, from which a great circle then strays by an arcsecond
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


def overlapping(least: str, greatest: str, low: float, high: float) -> str:
    """That the range between two columns meets this one."""
    return f"({least} <= {_number(high)} AND {greatest} >= {_number(low)})"


def touching(shape: str, values: Iterable[float]) -> str:
    return f"1 = INTERSECTS(s_region, {shape}({', '.join(map(_number, values))}))"


def _tiles(west: float, east: float, south: float, north: float) -> Iterator[list[float]]:
    """Polygons that make up a range of RA and Dec."""

    def cuts(low: float, high: float, step: float) -> list[float]:
        return np.linspace(low, high, max(math.ceil((high - low) / step), 1) + 1).round(9).tolist()

    for left, right in pairwise(cuts(west, east, _TILE)):
        along = cuts(left, right, _STEP)
        for low, high in pairwise(cuts(south, north, _TILE)):
            corners = [(ra, low) for ra in along] + [(ra, high) for ra in reversed(along)]
            yield [value for corner in corners for value in corner]


def _in_range(west: float, east: float, south: float, north: float) -> str:
    west, east, south, north = max(west, 0), min(east, 360), max(south, -90), min(north, 90)
    if south > north or west > 360 or east < 0:
        raise UsageError("a RANGE is two right ascensions and then two declinations, each rising")
    if (west, east, south, north) == (0, 360, -90, 90):
        return "s_ra IS NOT NULL"
    tiles = _tiles(west, east if east >= west else east + 360, south, north)
    return any_of(touching("POLYGON", tile) for tile in tiles)


def in_position(text: str) -> str:
    """From a CIRCLE, a RANGE or a POLYGON, as SIA 2 writes them."""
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
    """As in any search, every spelling and alias counts."""
    check_patterns(names)
    spellings = set(names)
    with sky.iter_search(object=names) as hits:
        for hit in hits:
            spellings.add(hit.object or names[0])
            if len(spellings) > _MOST_SPELLINGS:
                raise UsageError(f"over {_MOST_SPELLINGS} objects have such a name")
    return among("target_name", sorted(spellings))
