"""This package reads spectra from ordinary FITS files: from arrays, and from tables."""
