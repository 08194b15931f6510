"""The commands that look after an archive: `verify`, `copy` and `forget`."""
