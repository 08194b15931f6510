"""Calls to the operating system: files, locks and processes."""
