"""The `lightcurve`, `spectra` and `calibrations` commands."""
