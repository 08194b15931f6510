"""The headers and tables of a file, as SQL rows."""
