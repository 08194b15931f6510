"""This module reads units in the many ways that files spell them."""

from __future__ import annotations

import re
import warnings
from contextlib import suppress
from functools import lru_cache
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import numpy as np
    from astropy.units import UnitBase

LIGHT = 299_792_458.0
_HC = 1239.841984332  # This is Planck's constant times the speed of light.


class Spectral(NamedTuple):
    """A spectral unit measures wavelength, or its inverse: frequency, energy or wavenumber."""

    name: str  # This is astropy's name for the unit.
    nanometres: float  # A value of 1 in this unit is a wavelength of this many nm.
    inverse: bool = False

    def to_nanometres(self, values: np.ndarray) -> np.ndarray:
        import numpy as np

        with np.errstate(all="ignore"):
            floats = values.astype(float)
            return self.nanometres / floats if self.inverse else floats * self.nanometres


_ANGSTROMS = r"a|aa|å|[aå]ng(s|str[oö]e?ms?)?|0\.1nm|(10\*\*|1e)-10m"
_SPECTRAL = {
    _ANGSTROMS: Spectral("Angstrom", 0.1),
    r"nm|nanomet(er|re)s?": Spectral("nm", 1),
    r"[uµμ]m|mum|microns?|micromet(er|re)s?": Spectral("um", 1e3),
    r"mm|millimet(er|re)s?": Spectral("mm", 1e6),
    r"cm|centimet(er|re)s?": Spectral("cm", 1e7),
    r"m|met(er|re)s?": Spectral("m", 1e9),
    r"hz|hertz": Spectral("Hz", LIGHT * 1e9, inverse=True),
    r"khz|kilohertz": Spectral("kHz", LIGHT * 1e6, inverse=True),
    r"mhz|megahertz": Spectral("MHz", LIGHT * 1e3, inverse=True),
    r"ghz|gigahertz": Spectral("GHz", LIGHT, inverse=True),
    r"thz": Spectral("THz", LIGHT / 1e3, inverse=True),
    r"ev": Spectral("eV", _HC, inverse=True),
    r"kev": Spectral("keV", _HC / 1e3, inverse=True),
    r"mev": Spectral("MeV", _HC / 1e6, inverse=True),
    r"gev": Spectral("GeV", _HC / 1e9, inverse=True),
    r"(1?/cm|cm(\^|\*\*)?-1)": Spectral("cm-1", 1e7, inverse=True),
    r"(1?/m|m(\^|\*\*)?-1)": Spectral("m-1", 1e9, inverse=True),
}
# These patterns match words inside a unit, in any case, and give astropy's spelling.
_WORDS = {
    r"a|aa|å|[aå]ng(s|str[oö]e?ms?)?": "Angstrom",
    r"[uµμ]m|mum|microns?": "um",
    r"ergs?": "erg",
    r"s|secs?|seconds?": "s",
    r"days?": "d",
    r"degs?|degrees?": "deg",
    r"counts?|cnts?|cts": "count",
    r"electrons?|e": "electron",
    r"photons?": "photon",
    r"pixels?|pix": "pix",
    r"adus?": "adu",
    r"watts?": "W",
    r"kelvins?": "K",
    r"jy|janskys?": "Jy",
    r"hz": "Hz",
    r"mags?|magnitudes?": "mag",
    **{name: name for name in ("cm", "m", "nm", "km", "sr", "beam", "arcsec")},
}
_SCALE = re.compile(r"\(?(?:10\s*(?:\^|\*\*)\s*[({]?|1(?:\.0*)?[eE])([+-]?\d+)[)}]*\s*[*x]?\s*")
_PER_ANGSTROM = re.compile(r"/.*\bA\b|\bA(\^|\*\*)?\(?-1")
_NAMED = {
    "flam": "erg/(s cm2 Angstrom)",
    "fnu": "erg/(s cm2 Hz)",
    "photlam": "photon/(s cm2 Angstrom)",
    "ppm": "1e-6",
}


@lru_cache(maxsize=512)
def spectral(text: str) -> Spectral | None:
    """Return the spectral unit that text names, or None.

    The text must be the unit of a spectral axis, since A is read as ångström and not as ampere.
    """
    word = re.sub(r"\s|\(?(air|vac(uum)?)\)?$", "", text.lower()).strip("[]()")
    return next(
        (known for pattern, known in _SPECTRAL.items() if re.fullmatch(pattern, word)), None
    )


def _respelled(text: str) -> str:
    """Rewrite a unit in astropy's spelling.

    For example, 1E-17 ERGS/CM^2/SEC/A becomes 10**-17 erg/cm^2/s/Angstrom.
    """

    def word(match: re.Match[str]) -> str:
        known = (name for pattern, name in _WORDS.items() if re.fullmatch(pattern, match[0], re.I))
        return next(known, match[0])

    scale = _SCALE.match(text)
    rest = text[scale.end() :] if scale else text
    rest = re.sub(r"\be-(?!\d)", "electron", _NAMED.get(rest.lower(), rest))
    if rest not in _NAMED.values():
        rest = re.sub(r"[^\W\d]+", word, rest)
    return f"10**{int(scale[1])} {rest}" if scale else rest


@lru_cache(maxsize=512)
def unit(text: str) -> UnitBase | None:
    """Return the astropy unit for a FITS spelling or a common one, or None for empty text.

    Any other text gives an UnrecognizedUnit.
    """
    from astropy import units

    if not text:
        return None
    spellings = [text, _respelled(text)]
    if _PER_ANGSTROM.search(text):
        spellings.reverse()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for spelling in spellings:
            for format in ("generic", "fits", "ogip", "cds"):
                try:
                    return units.Unit(spelling, format=format)
                except (ValueError, TypeError):
                    continue
    return units.UnrecognizedUnit(text)


def spectral_unit(text: str) -> UnitBase | None:
    """Return the astropy unit for the unit of a spectral axis, where A means ångström."""
    known = spectral(text)
    return unit(known.name if known else text)


def is_known(text: str) -> bool:
    from astropy import units

    return not isinstance(unit(text), units.UnrecognizedUnit)


def spelling(text: str) -> str:
    """Return one spelling for all the usual ways to write a unit.

    An unknown unit stays as it is.
    """
    known = unit(text)
    return str(known) if known is not None and is_known(text) else text


def are_same(first: str, second: str) -> bool:
    return first == second or (is_known(first) and is_known(second) and unit(first) == unit(second))


@lru_cache(maxsize=4096)
def in_vounits(text: str) -> str:
    """Return a unit in VOUnits syntax. One that VOUnits cannot express is put in quotes."""
    with warnings.catch_warnings(), suppress(ValueError, TypeError):
        warnings.simplefilter("ignore")
        if is_known(text) and (known := unit(text)) is not None:
            return known.to_string("vounit")
    return text and "'{}'".format(text.replace("'", ""))
