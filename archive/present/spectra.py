"""Spectra as listings and as a Table."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from operator import attrgetter
from typing import TYPE_CHECKING

import numpy as np

from archive.model.results import Cell
from archive.model.spectra import Spectrum, SpectrumHit
from archive.model.units import unit
from archive.present.listing import Listing, fields

if TYPE_CHECKING:
    from astropy.table import Table
    from astropy.units import Quantity

_SOURCE = fields("file_id:integer path row:integer object band mjd:real:d")
_SUMMARY = _SOURCE + fields("points:integer from:real:nm to:real:nm unit")
_SAMPLES = _SOURCE + fields("wavelength:real:nm flux:real error:real mask:integer unit")
_ARRAYS = ("wavelength", "flux", "error", "ivar", "mask", "resolution")
_source = attrgetter(*(field.name for field in _SOURCE))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _summary(hit: SpectrumHit) -> Sequence[Cell]:
    wavelength = hit.spectrum.nanometres().tolist() or [math.nan]
    ends = _finite(min(wavelength)), _finite(max(wavelength))
    return *_source(hit), len(hit.spectrum.flux), *ends, hit.spectrum.flux_unit


def summary(found: Iterable[SpectrumHit]) -> Listing[SpectrumHit]:
    """A row for each spectrum."""
    return Listing(_SUMMARY, found, _summary)


def _samples(hit: SpectrumHit) -> Iterator[Sequence[Cell]]:
    spectrum, source = hit.spectrum, _source(hit)
    masks: Sequence[int | None] = [None] * len(spectrum.flux)
    if spectrum.mask is not None:
        masks = spectrum.mask.astype(np.int64).tolist()
    columns = (a.tolist() for a in (spectrum.nanometres(), spectrum.flux, spectrum.flux_error()))
    for *values, mask in zip(*columns, masks, strict=True):
        yield *source, *map(_finite, values), mask, spectrum.flux_unit


def samples(found: Iterable[SpectrumHit]) -> Listing:
    """A row for each wavelength."""
    return Listing(_SAMPLES, (row for hit in found for row in _samples(hit)))


def _quantity(values: np.ndarray | None, spelled: str, power: int = 1) -> Quantity | None:
    from astropy import units

    known = unit(spelled) or units.one
    if power != 1:
        known = units.one if isinstance(known, units.UnrecognizedUnit) else known**power
    return None if values is None else units.Quantity(values, known)


def _arrays(spectrum: Spectrum) -> tuple[np.ndarray | None, ...]:
    return (
        _quantity(spectrum.wavelength, spectrum.wavelength_unit),
        _quantity(spectrum.flux, spectrum.flux_unit),
        _quantity(spectrum.error, spectrum.error_unit),
        _quantity(spectrum.ivar, spectrum.flux_unit, -2),
        spectrum.mask,
        spectrum.resolution,
    )


def to_table(found: Sequence[SpectrumHit]) -> Table:
    """A row for each spectrum. Lengths and units differ, so each cell holds its own Quantity."""
    table = Listing(_SOURCE, map(_source, found)).to_table()
    columns = {name: np.empty(len(found), object) for name in _ARRAYS}
    for n, hit in enumerate(found):
        for column, cell in zip(columns.values(), _arrays(hit.spectrum), strict=True):
            column[n] = cell
    for name, column in columns.items():
        table[name] = column
    return table
