"""What an HDU with spectra can tell, whichever way it holds them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from archive.formats.fits.keywords.hdu import Hdu
from archive.model.spectra import Spectrum
from archive.model.units import spectral
from archive.sky import wavelengths

Range = tuple[float, float]  # nm


class Holder:
    by_row = False  # each row of a table holds a whole spectrum

    def __init__(self, hdu: Hdu) -> None:
        self.hdu, version = hdu, hdu.header.get("EXTVER")
        self.name = hdu.part.name or f"HDU {hdu.number}"
        self.name += f",{version}" if hdu.part.name and version else ""

    def spectra(self, row: int | None) -> Iterator[Spectrum]:
        """Those of one row of a table, or else all."""
        raise NotImplementedError

    def wavelengths(self) -> Range | None:
        """The range of all its spectra."""
        raise NotImplementedError

    def ranges(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one that is `by_row`: the least and the greatest wavelength of each of these rows."""
        raise NotImplementedError


class Grid(NamedTuple):
    """The wavelengths of some samples, or their frequencies or energies."""

    values: np.ndarray
    unit: str
    assumed: bool = False  # the file does not state the unit

    def range(self) -> Range | None:
        known = spectral(self.unit)
        given = known.to_nanometres(self.values) if known else np.empty(0)
        given = given[np.isfinite(given) & (given > 0)]
        return (float(given.min()), float(given.max())) if given.size else None

    def spectrum(
        self,
        channel: str | None,
        flux: np.ndarray,
        flux_unit: str,
        others: dict[str, np.ndarray],
        error_unit: str = "",
    ) -> Spectrum:
        """`others` are by the roles of `roles.py`."""
        error, ivar = others.get("error"), others.get("ivar")
        with np.errstate(all="ignore"):
            if error is None and "variance" in others:
                error = np.sqrt(others["variance"])
            if error is None and ivar is not None:
                error = np.where(ivar > 0, ivar, np.nan) ** -0.5
        return Spectrum(
            channel,
            self.values,
            self.unit,
            flux,
            flux_unit,
            np.full(len(flux), np.nan) if error is None else error,
            error_unit or flux_unit,
            ivar,
            others.get("mask"),
            assumed_unit=self.assumed,
        )


def with_unit(values: np.ndarray, stated: str) -> Grid | None:
    """Wavelengths without a unit get the one that their size suggests. None if none does."""
    if known := spectral(stated):
        return Grid(values, known.name)
    usable = values[np.isfinite(values) & (values > 0)]
    likely = wavelengths.likely_unit(usable.min(), usable.max()) if usable.size else None
    return Grid(values, likely, assumed=True) if likely and not stated.strip() else None


def widest(ranges: Iterable[Range | None]) -> Range | None:
    known = list(filter(None, ranges))
    return (min(low for low, _ in known), max(high for _, high in known)) if known else None
