"""Units as files spell them."""

from __future__ import annotations

import warnings
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from astropy.units import UnitBase


@lru_cache(maxsize=512)
def unit(text: str) -> UnitBase | None:
    """An astropy unit, from the FITS spelling or a common one. Others are kept as text."""
    from astropy import units

    if not text:
        return None
    common = {
        "degree": "deg",
        "degrees": "deg",
        "sec": "s",
        "seconds": "s",
        "days": "d",
        "angstroms": "Angstrom",
        "counts": "count",
        "pixels": "pix",
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for spelling in (
            common.get(text.lower(), text),
            text.lower() if text.upper() in ("ADU", "DEG", "MAG", "ANGSTROM") else text,
        ):
            for format in ("generic", "fits", "ogip", "cds"):
                try:
                    return units.Unit(spelling, format=format)
                except (ValueError, TypeError):
                    continue
    return units.UnrecognizedUnit(text)
