"""This package reads the archive: it searches, reports, and answers ADQL.

A search must start quickly, so the modules that it uses import numpy and astropy only inside the
functions that need them.
"""
