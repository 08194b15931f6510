"""This package stores the headers and tables of a file as SQL rows."""
