"""This package stores documents as SQL rows and reads them back. It knows no file format."""
