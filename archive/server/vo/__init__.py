"""This package serves the IVOA's protocols: cone search, TAP, SIA and SSA."""
