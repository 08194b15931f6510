"""The user's aliases and the built-in names of OpenNGC."""
