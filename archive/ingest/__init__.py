"""This package brings files into the store.

It has `ingest`, `watch`, `reindex` and their workers.
"""
