"""The `edit` command, which stores a changed file as a new version."""
