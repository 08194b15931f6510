"""The spectra in ordinary FITS files: in arrays with a spectral axis, and in tables."""
