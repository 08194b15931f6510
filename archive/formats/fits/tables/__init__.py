"""This package finds what a table's columns mean, and the observations that its rows hold."""
