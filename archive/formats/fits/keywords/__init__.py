"""The general rules by which headers give names, times and positions (FITS 4.0, 8 and 9)."""
