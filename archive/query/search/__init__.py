"""The `search` and `files` commands, and the pages of results of the portal."""
