"""This module reads the range of wavelengths from a header. A filter's name gives none."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from archive.errors import MALFORMED_DATA
from archive.formats.fits.columns import Header, integer
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.keywords.spec import Around, Between
from archive.formats.fits.spectra import axes
from archive.formats.fits.spectra.base import Grid, Range
from archive.sky.numbers import number

_SPECTRAL_AXIS = re.compile(r"FREQ|WAVE|AWAV|LAMBDA|WAVN|ENER|VRAD|VOPT|VELO|FELO", re.I)
_MOST_AXES = 9
_MOST_CHANNELS = 10**6
# A card such as WAVEUNIT may give the unit as a power of ten of the metre.
_POWERS = {"-10": "Angstrom", "-9": "nm", "-6": "um", "0": "m"}
_INTERVAL = re.compile(r"([\d.]+):([\d.]+)")


def _range(ends: list[float | None], unit: str) -> Range | None:
    return Grid(np.array(ends), unit).range() if all(end and end > 0 for end in ends) else None


def _declared(header: Header, entry: Between | Around) -> Range | None:
    """Return the range that the cards of one declared passband give."""
    stated = header.get(entry.unit_keyword)
    unit = entry.unit if stated in (None, "") else _POWERS.get(str(stated), str(stated))
    value = number(header[entry.keyword])
    if isinstance(entry, Between):
        return _range([value, number(header.get(entry.other_end))], unit)
    half = (number(header.get(entry.width)) or 0) * entry.widths / 2
    return _range([value - half, value + half], unit) if value else None


def _along_axis(header: Header, n: int) -> Range | None:
    """Return the range of spectral axis `n`, between the outer edges of its end channels."""
    size, reference = integer(header.get(f"NAXIS{n}")) or 1, number(header.get(f"CRPIX{n}"))
    edges = {**header, f"CRPIX{n}": (1 if reference is None else reference) + 0.5}
    # A bad header can make wcslib raise MemoryError.
    with suppress(*MALFORMED_DATA, MemoryError):
        if 0 < size <= _MOST_CHANNELS and (grid := axes.grid(edges, n, size + 1)):
            return grid.range()
    return None


def _of_events(header: Header) -> Iterator[Range | None]:
    """Yield the energy cuts that an event list records in its data subspace.

    An example is DSTYP2 = 'energy', DSVAL2 = '500:7000' and DSUNI2 = 'eV'.
    """
    for n in range(1, 100):
        if f"DSTYP{n}" not in header:
            return
        cut = _INTERVAL.fullmatch(str(header.get(f"DSVAL{n}")).strip())
        if cut and str(header[f"DSTYP{n}"]).strip().upper() == "ENERGY":
            yield _range(list(map(number, cut.groups())), str(header.get(f"DSUNI{n}") or ""))


def _candidates(hdu: Hdu) -> Iterator[Range | None]:
    header = hdu.header
    # A spectral axis counts even if its number is greater than NAXIS.
    for n in range(3, _MOST_AXES + 1) if "CTYPE3" in header else ():
        if _SPECTRAL_AXIS.match(str(header.get(f"CTYPE{n}")).strip()):
            yield _along_axis(header, n)
    for entry in hdu.vocabulary.passbands:
        if entry.keyword in header:
            yield _declared(header, entry)
    yield from _of_events(header)


def find(hdu: Hdu) -> Range | None:
    """Return the shortest and the longest wavelength in nm, or None.

    A spectral axis is tried first, then the declared keywords, then the energy cut of an event
    list.
    """
    return next(filter(None, _candidates(hdu)), None)
