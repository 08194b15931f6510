"""The `summary`, `status`, `show`, `tables` and `validate` commands."""
