"""Wavelengths as headers and people write them."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from archive.errors import UsageError
from archive.sky.numbers import number

if TYPE_CHECKING:
    from archive.model.arguments import Quantity

_END = re.compile(r"\s*(?P<size>[\d.]*(?:e[+-]?\d+)?)\s*(?P<unit>[A-Za-z]*)\s*")
_NANOMETRES = {
    "nm": 1.0, "angstrom": 0.1, "angstroms": 0.1, "aa": 0.1, "a": 0.1, "0.1nm": 0.1, "um": 1e3,
    "micron": 1e3, "microns": 1e3, "mm": 1e6, "m": 1e9,
}  # fmt: skip


def nanometres(unit: str) -> float | None:
    """The size of a unit of wavelength."""
    return _NANOMETRES.get(unit.lower().replace(" ", ""))


def _end(size: str, unit: str, if_open: float) -> float:
    if not size:
        return if_open
    value, factor = number(size), nanometres(unit)
    if value is None or factor is None:
        raise ValueError
    return value * factor


def _from_text(text: str) -> tuple[float, float]:
    """An end without a unit takes the other's."""
    spelled = text.replace("Å", "AA").replace("µ", "u").replace("μ", "u")
    low, high = map(_END.fullmatch, spelled.split(":"))
    if not (low and high and (low["unit"] or high["unit"])):
        raise ValueError
    return (
        _end(low["size"], low["unit"] or high["unit"], 0),
        _end(high["size"], high["unit"] or low["unit"], math.inf),
    )


def _from_quantities(ends: Iterable[Quantity]) -> tuple[float, float]:
    low, high = (float(end.to_value("nm")) for end in ends)
    return low, high


def parse_range(given: str | Iterable[Quantity] | None) -> tuple[float, float] | None:
    """In nm, from "650nm:660nm" or from two quantities. An end may be left open."""
    if given is None:
        return None
    try:
        low, high = _from_text(given) if isinstance(given, str) else _from_quantities(given)
        if low < high:
            return low, high
    except (TypeError, ValueError, AttributeError):
        pass
    raise UsageError(f"{given!r} is not a range of wavelengths: write 650nm:660nm or 6500AA:6600AA")
