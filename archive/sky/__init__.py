"""This package computes with names, times, positions and wavelengths. It reads no file."""
