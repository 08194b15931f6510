"""The spectra behind a search."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from archive import formats
from archive.model.filters import Filters
from archive.model.spectra import Spectrum
from archive.present.listing import fields
from archive.query import documents, search
from archive.store import catalogue
from archive.store.session import Session

if TYPE_CHECKING:
    from astropy.table import Table

_KINDS = ("desi-spectra", "eso-spectrum")
_SOURCE = "file_id:integer path row:integer object band mjd:real:d"
SUMMARY = fields(f"{_SOURCE} points:integer from:real:nm to:real:nm unit")
SAMPLES = fields(f"{_SOURCE} wavelength:real:nm flux:real error:real mask:integer unit")


class Found(NamedTuple):
    file_id: int
    path: str
    row: int
    object: str | None
    band: str | None
    mjd: float | None  # the middle of all its exposures
    spectrum: Spectrum

    def nanometres(self) -> np.ndarray:
        """NaN where the file's unit is not one of wavelength, frequency or energy."""
        from astropy import units

        try:
            given = self.spectrum.wavelength.astype(float) * documents.unit(
                self.spectrum.wavelength_unit
            )
            return given.to_value(units.nm, units.spectral())
        except (ValueError, TypeError, AttributeError):
            return np.full(len(self.spectrum.wavelength), np.nan)

    def error(self) -> np.ndarray:
        """In the unit of the flux."""
        given, wanted = self.spectrum.error_unit, self.spectrum.flux_unit
        try:
            return self.spectrum.error * (
                1 if given == wanted else documents.unit(given).to(documents.unit(wanted))
            )
        except (ValueError, TypeError, AttributeError):
            return np.full(len(self.spectrum.error), np.nan)


def find(session: Session, filters: Filters) -> Iterator[Found]:
    """One for each channel of each matching row."""
    kinds = tuple(kind for kind in _KINDS if not filters.kinds or kind in filters.kinds)
    rows = (
        search.observations(session, replace(filters, kinds=kinds), order=search.BY_FILE)
        if kinds
        else ()
    )
    for file_id, in_file in groupby(rows, lambda row: row[0]):
        with documents.opened(session, catalogue.version(session, file_id)) as document:
            for number, group in groupby(in_file, lambda row: row[4]):
                exposures = list(group)
                moments = [
                    moment for row in exposures for moment in row[8:10] if moment is not None
                ]
                mjd = (min(moments) + max(moments)) / 2 if moments else None
                first = exposures[0]
                for spectrum in formats.of(document).spectra(document, number):
                    yield Found(
                        file_id,
                        first[1],
                        number,
                        first[5],
                        spectrum.channel or first[11],
                        mjd,
                        spectrum,
                    )


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def summary(found: Iterable[Found]) -> Iterator[tuple[Any, ...]]:
    for one in found:
        wavelength = one.nanometres().tolist() or [math.nan]
        ends = _finite(min(wavelength)), _finite(max(wavelength))
        yield *one[:-1], len(one.spectrum.flux), *ends, one.spectrum.flux_unit


def samples(found: Iterable[Found]) -> Iterator[tuple[Any, ...]]:
    for one in found:
        spectrum = one.spectrum
        masks = (
            [None] * len(spectrum.flux)
            if spectrum.mask is None
            else spectrum.mask.astype(np.int64).tolist()
        )
        columns = one.nanometres().tolist(), spectrum.flux.tolist(), one.error().tolist(), masks
        for *values, mask in zip(*columns, strict=True):
            yield *one[:-1], *map(_finite, values), mask, spectrum.flux_unit


def to_table(found: list[Found]) -> Table:
    """A row for each spectrum. Lengths and units differ, so each cell holds its own Quantity."""
    from astropy import units

    from archive.present import listing

    def quantity(values: np.ndarray | None, unit: str, power: int = 1) -> Any:
        known = documents.unit(unit) or units.one
        if power != 1:
            known = units.one if isinstance(known, units.UnrecognizedUnit) else known**power
        return None if values is None else units.Quantity(values, known)

    table = listing.to_table(listing.Listing(fields(_SOURCE), [one[:-1] for one in found]))
    columns = {
        name: np.empty(len(found), object)
        for name in ("wavelength", "flux", "error", "ivar", "mask", "resolution")
    }
    for n, s in enumerate(one.spectrum for one in found):
        cells = (
            quantity(s.wavelength, s.wavelength_unit), quantity(s.flux, s.flux_unit),
            quantity(s.error, s.error_unit), quantity(s.ivar, s.flux_unit, -2), s.mask,
            s.resolution,
        )  # fmt: skip
        for column, cell in zip(columns.values(), cells, strict=True):
            column[n] = cell
    for name, column in columns.items():
        table[name] = column
    return table
