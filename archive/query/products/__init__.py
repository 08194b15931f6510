"""This package implements the `lightcurve`, `spectra` and `calibrations` commands."""
