"""This package wraps the operating system: files, paths, locks, processes and the console.

Its modules behave alike everywhere. What differs lies in `posix` and `windows`, which have the same
modules with the same names in them, and which nothing outside this package imports.
"""
