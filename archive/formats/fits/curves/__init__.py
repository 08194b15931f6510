"""This package reads light curves from the tables of ordinary FITS files."""
