"""This package checks, copies, upgrades and deletes from a database as a whole."""
