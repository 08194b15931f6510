"""This package has other processes do a share of the work on an archive."""
