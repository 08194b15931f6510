"""This package writes files from the rows: the ones that were archived, and new ones."""
