"""This package computes the results of `summary`, `status`, `show`, `tables` and `validate`."""
