"""This package has the commands that look after an archive: `verify`, `copy` and `forget`."""
