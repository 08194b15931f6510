"""This package wraps the operating system: files, paths, locks and processes."""
