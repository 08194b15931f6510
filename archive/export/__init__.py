"""From the rows to files: the ones that came in, and new ones."""
