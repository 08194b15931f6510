"""Simple Cone Search and TAP, by the IVOA standards."""
