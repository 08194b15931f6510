"""This module writes the parameters of SIA and SSA as ADQL conditions on ivoa.obscore."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from archive import Archive
from archive.errors import UsageError
from archive.server.api import check_patterns
from archive.server.vo.parameters import parse_numbers

ALWAYS_FALSE = "1 = 0"
_LARGEST_NUMBER = 1e300  # This stands for infinity, which ADQL cannot write.
_TILE_DEGREES = 45  # The bounding circle of a larger polygon would hold too many other datasets.
_EDGE_STEP_DEGREES = (
    0.5  # Over this step, a polygon's edge strays from a parallel by about an arcsecond.
)
_MAX_SPELLINGS = 1000


def _write_number(value: float) -> str:
    return repr(float(min(max(value, -_LARGEST_NUMBER), _LARGEST_NUMBER)))


def _quote_text(value: str) -> str:
    return "'{}'".format(value.replace("'", "''"))


def match_any(conditions: Iterable[str]) -> str:
    return f"({' OR '.join(conditions) or ALWAYS_FALSE})"


def match_values(column: str, values: Iterable[str]) -> str:
    listed = ", ".join(map(_quote_text, values))
    return f"{column} IN ({listed})" if listed else ALWAYS_FALSE


def match_pattern(column: str, pattern: str) -> str:
    return f"{column} LIKE {_quote_text(pattern)}"


def match_overlap(min_column: str, max_column: str, low: float, high: float) -> str:
    """Return the condition that the range between two columns overlaps `low` to `high`."""
    return f"({min_column} <= {_write_number(high)} AND {max_column} >= {_write_number(low)})"


def match_shape(shape: str, values: Iterable[float]) -> str:
    """Return the condition that a dataset's region meets a shape, such as a CIRCLE."""
    return f"1 = INTERSECTS(s_region, {shape}({', '.join(map(_write_number, values))}))"


def _tile_range(west: float, east: float, south: float, north: float) -> Iterator[list[float]]:
    """Yield polygons that together cover a range of RA and Dec."""

    def divide(low: float, high: float, step: float) -> list[float]:
        return np.linspace(low, high, max(math.ceil((high - low) / step), 1) + 1).round(9).tolist()

    for left, right in pairwise(divide(west, east, _TILE_DEGREES)):
        along = divide(left, right, _EDGE_STEP_DEGREES)
        for low, high in pairwise(divide(south, north, _TILE_DEGREES)):
            corners = [(ra, low) for ra in along] + [(ra, high) for ra in reversed(along)]
            yield [value for corner in corners for value in corner]


def _match_range(west: float, east: float, south: float, north: float) -> str:
    west, east, south, north = max(west, 0), min(east, 360), max(south, -90), min(north, 90)
    if south > north or west > 360 or east < 0:
        raise UsageError(
            "a RANGE is two right ascensions from 0 to 360, and then a lower and a higher "
            "declination"
        )
    if (west, east, south, north) == (0, 360, -90, 90):
        return "s_ra IS NOT NULL"
    tiles = _tile_range(west, east if east >= west else east + 360, south, north)
    return match_any(match_shape("POLYGON", tile) for tile in tiles)


def match_position(text: str) -> str:
    """Return the condition for a POS of SIA 2, which is a CIRCLE, a RANGE or a POLYGON."""
    shape, *words = text.upper().split() or [""]
    values = parse_numbers("POS", words)
    if shape == "RANGE" and len(values) == 4:
        return _match_range(*values)
    is_circle = shape == "CIRCLE" and len(values) == 3 and values[2] >= 0
    if is_circle or (shape == "POLYGON" and len(values) >= 6 and len(values) % 2 == 0):
        return match_shape(shape, values)
    raise UsageError(
        "POS is CIRCLE ra dec radius, RANGE ra1 ra2 dec1 dec2, or POLYGON with three or more "
        "pairs, all in degrees"
    )


def match_object(sky: Archive, names: list[str]) -> str:
    """Return the condition on `target_name`. As in any search, each spelling and alias matches."""
    check_patterns(names)
    spellings = set(names)
    with sky.iter_search(object=names) as hits:
        for hit in hits:
            spellings.add(hit.object or names[0])
            if len(spellings) > _MAX_SPELLINGS:
                raise UsageError(
                    f"over {_MAX_SPELLINGS} objects have such a name",
                    remedy="Give a narrower pattern",
                )
    return match_values("target_name", sorted(spellings))
