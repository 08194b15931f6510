"""This package holds the plain data that pass between the layers. It knows no format and no SQL."""
