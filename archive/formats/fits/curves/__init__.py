"""The light curves in the tables of ordinary FITS files."""
