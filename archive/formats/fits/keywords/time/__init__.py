"""The rules that find the time of an observation in a header."""
