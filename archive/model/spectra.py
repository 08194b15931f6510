"""Spectra, as formats give them and as searches find them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

from archive.model.results import Hit
from archive.model.units import spectral, spectral_unit, unit

if TYPE_CHECKING:
    import numpy as np

    from archive.model.observations import Observation


class Spectrum(NamedTuple):
    """Arrays of one length, in the file's own units."""

    channel: str | None
    wavelength: np.ndarray
    wavelength_unit: str
    flux: np.ndarray
    flux_unit: str
    error: np.ndarray  # NaN where it is unknown
    error_unit: str
    ivar: np.ndarray | None = None
    mask: np.ndarray | None = None
    resolution: np.ndarray | None = None  # the diagonals of the resolution matrix
    assumed_unit: bool = False  # the file does not state that of the wavelength
    mjd: float | None = None  # where it differs from that of its observation
    redshift: float | None = None

    def nanometres(self) -> np.ndarray:
        """NaN where the file's unit is not one of wavelength, frequency or energy."""
        if known := spectral(self.wavelength_unit):
            return known.to_nanometres(self.wavelength)
        import numpy as np
        from astropy import units

        try:
            given = units.Quantity(self.wavelength, spectral_unit(self.wavelength_unit), float)
            return given.to_value(units.nm, units.spectral())
        except (ValueError, TypeError):
            return np.full(len(self.wavelength), np.nan)

    def flux_error(self) -> np.ndarray:
        """The error in the unit of the flux; NaN where it cannot be converted."""
        import numpy as np

        if self.error_unit == self.flux_unit:
            return self.error
        given, wanted = unit(self.error_unit), unit(self.flux_unit)
        if given is None or wanted is None or not given.is_equivalent(wanted):
            return np.full(len(self.error), np.nan)
        return self.error * given.to(wanted)


@dataclass(slots=True)
class SpectrumHit:
    """One channel of a spectrum that a search found. `mjd` is the middle of all its exposures."""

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


def middle(exposures: Sequence[Hit] | Sequence[Observation]) -> float | None:
    moments = [t for one in exposures for t in (one.mjd_start, one.mjd_end) if t is not None]
    return (min(moments) + max(moments)) / 2 if moments else None
