"""`forget`: delete files, or their old versions, from the archive."""

from __future__ import annotations

from archive.errors import UsageError
from archive.model.filters import Filters
from archive.model.results import Forgotten
from archive.query import search
from archive.store import forgetting
from archive.store.database import Database


def forget(database: Database, filters: Filters, *, old_only: bool, yes: bool) -> list[Forgotten]:
    """The versions that go; without `yes`, that would."""
    if filters == Filters() and not old_only:
        raise UsageError("name the files to forget, or give filters; --path '*' takes all")
    with database.write(alone=True) if yes else database.read() as session:
        ids = [file.id for file in search.entries(session, filters)]
        versions = forgetting.doomed(session, ids, old_only=old_only)
        freed = forgetting.delete(session, versions, old_only=old_only) if yes else 0
    if yes:
        forgetting.reclaim(database, freed)
    return versions


def finish_interrupted(database: Database) -> None:
    """A run that was killed after its commit left the files gone, and their space still taken."""
    if database.revision():
        forgetting.reclaim(database, 0)
