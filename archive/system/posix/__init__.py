"""This package has the calls of Linux and macOS."""
