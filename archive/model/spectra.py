"""Spectra, as formats give them."""

from typing import Any, NamedTuple


class Spectrum(NamedTuple):
    """Arrays of one length, in the file's own units."""

    channel: str | None
    wavelength: Any
    wavelength_unit: str
    flux: Any
    flux_unit: str
    error: Any  # NaN where it is unknown
    error_unit: str
    ivar: Any = None
    mask: Any = None
    resolution: Any = None  # the diagonals of the resolution matrix
