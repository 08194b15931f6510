"""This package keeps the catalogue, which lists the archived files and their versions."""
