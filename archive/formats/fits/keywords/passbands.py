"""The wavelengths that a header says were observed. The name of a filter gives none."""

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
_POWERS = {"-10": "Angstrom", "-9": "nm", "-6": "um", "0": "m"}  # of ten, in metres
_INTERVAL = re.compile(r"([\d.]+):([\d.]+)")


def _range(ends: list[float | None], unit: str) -> Range | None:
    return Grid(np.array(ends), unit).range() if all(end and end > 0 for end in ends) else None


def _declared(header: Header, entry: Between | Around) -> Range | None:
    stated = header.get(entry.unit_keyword)
    unit = entry.unit if stated in (None, "") else _POWERS.get(str(stated), str(stated))
    value = number(header[entry.keyword])
    if isinstance(entry, Between):
        return _range([value, number(header.get(entry.other_end))], unit)
    half = (number(header.get(entry.width)) or 0) * entry.widths / 2
    return _range([value - half, value + half], unit) if value else None


def _along_axis(header: Header, n: int) -> Range | None:
    """From the outer edge of its first channel to that of its last."""
    size, reference = integer(header.get(f"NAXIS{n}")) or 1, number(header.get(f"CRPIX{n}"))
    edges = {**header, f"CRPIX{n}": (1 if reference is None else reference) + 0.5}
    with suppress(*MALFORMED_DATA, MemoryError):  # wcslib's
        if 0 < size <= _MOST_CHANNELS and (grid := axes.grid(edges, n, size + 1)):
            return grid.range()
    return None


def _of_events(header: Header) -> Iterator[Range | None]:
    """The cut in energy that an event list records in its "data subspace"."""
    for n in range(1, 100):
        if f"DSTYP{n}" not in header:
            return
        cut = _INTERVAL.fullmatch(str(header.get(f"DSVAL{n}")).strip())
        if cut and str(header[f"DSTYP{n}"]).strip().upper() == "ENERGY":
            yield _range(list(map(number, cut.groups())), str(header.get(f"DSUNI{n}") or ""))


def _candidates(hdu: Hdu) -> Iterator[Range | None]:
    header = hdu.header
    for n in range(3, _MOST_AXES + 1) if "CTYPE3" in header else ():  # even beyond NAXIS
        if _SPECTRAL_AXIS.match(str(header.get(f"CTYPE{n}")).strip()):
            yield _along_axis(header, n)
    for entry in hdu.words.passbands:
        if entry.keyword in header:
            yield _declared(header, entry)
    yield from _of_events(header)


def find(hdu: Hdu) -> Range | None:
    """In nm."""
    return next(filter(None, _candidates(hdu)), None)
