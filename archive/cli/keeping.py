"""Commands that look after the archive."""

from __future__ import annotations

from archive.api import Archive
from archive.cli.app import command, counted, say


@command()
def reindex(sky: Archive) -> None:
    """Rebuild the observations from the stored rows."""
    say(f"Rebuilt the observations of {counted(sky.reindex(), 'distinct file')}.")
