"""This package loads and guards the formats that other packages provide."""
