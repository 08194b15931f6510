"""This package answers queries in ADQL, the query language of the Virtual Observatory.

`execute.py` is the entry point. `tables.py`, which describes the tables, works without sqlglot.
"""
