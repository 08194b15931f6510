"""Formats that other packages provide."""
