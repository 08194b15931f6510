"""This module defines spectra, as formats give them and as searches return them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from archive.model.results import Hit
from archive.model.units import find_spectral_unit, to_astropy_spectral_unit, to_astropy_unit

if TYPE_CHECKING:
    import numpy as np

    from archive.model.observations import Observation


class Spectrum(NamedTuple):
    """A spectrum is a set of arrays of one length, in the file's own units."""

    channel: str | None
    wavelength: np.ndarray
    wavelength_unit: str
    flux: np.ndarray
    flux_unit: str
    error: np.ndarray  # An unknown error is NaN.
    error_unit: str
    ivar: np.ndarray | None = None
    mask: np.ndarray | None = None
    resolution: np.ndarray | None = None  # These are the diagonals of the resolution matrix.
    assumed_unit: bool = False  # This is true if the file does not state the wavelength's unit.
    mjd: float | None = None  # This is set only if the time differs from that of the observation.
    redshift: float | None = None

    def nanometres(self) -> np.ndarray:
        """Return the wavelengths in nm.

        They are NaN if the file's unit is not one of wavelength, frequency or energy.
        """
        if known := find_spectral_unit(self.wavelength_unit):
            return known.to_nanometres(self.wavelength)
        import numpy as np
        from astropy import units

        try:
            quantity = units.Quantity(
                self.wavelength, to_astropy_spectral_unit(self.wavelength_unit), float
            )
            return quantity.to_value(units.nm, units.spectral())
        except (ValueError, TypeError):
            return np.full(len(self.wavelength), np.nan)

    def flux_error(self) -> np.ndarray:
        """Return the error in the unit of the flux, or NaN if it cannot be converted."""
        import numpy as np

        if self.error_unit == self.flux_unit:
            return self.error
        error_unit, flux_unit = to_astropy_unit(self.error_unit), to_astropy_unit(self.flux_unit)
        if error_unit is None or flux_unit is None or not error_unit.is_equivalent(flux_unit):
            return np.full(len(self.error), np.nan)
        return self.error * error_unit.to(flux_unit)


@dataclass(slots=True)
class SpectrumHit:
    """A spectrum hit is one channel of a spectrum that a search found.

    `mjd` is the middle of all its exposures.
    """

    file_id: int
    path: str
    part: int
    row: int | None
    object: str | None
    band: str | None
    mjd: float | None
    spectrum: Spectrum
    version: int
    redshift: float | None = None


def mid_exposure_mjd(exposures: Sequence[Hit] | Sequence[Observation]) -> float | None:
    """Return the MJD halfway from the first start to the last end, or None if none has a time."""
    moments = [t for item in exposures for t in (item.mjd_start, item.mjd_end) if t is not None]
    return (min(moments) + max(moments)) / 2 if moments else None
