"""This package makes new FITS files, by cutting, editing, repairing and merging."""
