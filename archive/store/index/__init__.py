"""This package keeps the indexes that find observations by name, time and position."""
