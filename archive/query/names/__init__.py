"""This package finds the synonyms and the positions of objects' names."""
