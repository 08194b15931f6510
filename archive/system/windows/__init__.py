"""This package has the calls of Windows."""
