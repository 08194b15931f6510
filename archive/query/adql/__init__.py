"""ADQL, the query language of the Virtual Observatory. Only the compiler needs sqlglot."""
