"""This package holds the user's aliases and the built-in names of OpenNGC."""
