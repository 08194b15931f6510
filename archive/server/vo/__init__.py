"""Cone search, TAP, SIA and SSA, by the IVOA standards."""
