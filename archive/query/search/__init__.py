"""This package runs `search`, `files` and `browse`."""
