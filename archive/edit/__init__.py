"""This package implements `edit`, which stores a changed file as a new version."""
