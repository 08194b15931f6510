"""The list of archived files and of their versions."""
