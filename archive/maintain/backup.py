"""This module implements `archive copy`, which makes a verified backup or updates one."""

from __future__ import annotations

import logging

from archive import formats
from archive.errors import IncompleteError, Message, UsageError
from archive.maintain import backup_diff, backup_update
from archive.maintain.backup_update import DeletionPolicy
from archive.maintain.verify_versions import VersionChecker
from archive.model.arguments import Path
from archive.model.filters import Filters
from archive.store import revisions
from archive.store.chunks.configure import get_readable_chunk_store, open_chunk_store
from archive.store.chunks.location import is_same_location, normalise_location, open_object_store
from archive.store.content import views
from archive.store.db.database import UNFINISHED_COPY, Database
from archive.store.maintain import copy_tables

log = logging.getLogger("archive")


def _verify_copy(target: Database) -> list[str]:
    # The index is copied as it is, even if this release would build another, so it is not checked.
    checker = VersionChecker(target, index=False)
    problems = list(checker.check_selection(Filters()))
    checker.update_suspects()
    checker.log_totals()
    return [
        Message(f"damaged in the copy: {problem.problem}", file=problem.path)
        for problem in problems
    ]


def _make_first_copy(source: Database, target: Database, location: str | None) -> list[str]:
    with copy_tables.receive_copy(target, location):
        problems = copy_tables.copy_all_tables(source, target)
        views.update_views(target, formats.public_tables())
        return problems + _verify_copy(target)


def _update_copy(
    source: Database, target: Database, location: str | None, deletion: DeletionPolicy
) -> list[str]:
    chunk_store, source_location = open_chunk_store(target), open_chunk_store(source).location
    given_location = open_object_store(target, location).location if location else None
    if given_location and not is_same_location(given_location, chunk_store.location or ""):
        raise UsageError(
            f"{target.name} already holds an archive, with its arrays in "
            f"{chunk_store.location or 'the database'}",
            remedy="Leave out --arrays, or copy to a new target",
        )
    if (
        chunk_store.location
        and source_location
        and is_same_location(chunk_store.location, source_location)
    ):
        raise UsageError(
            f"{target.name} is no backup: it uses the same arrays, {source_location}",
            remedy="Copy to a new target",
        )
    chunk_store.check()
    return backup_update.update_backup(source, target, deletion)


def is_backup_of_earlier_release(source: Database, target: Database) -> bool:
    """Return whether the target is this archive's own backup, and has yet to be upgraded."""
    if target.revision() not in revisions.REVISIONS[:-1]:
        return False
    with source.read() as ours, target.snapshot() as theirs:
        return backup_diff.is_backup(ours, theirs)


def copy_archive(
    source: Database, target: Database, arrays: Path | None, deletion: DeletionPolicy
) -> None:
    """Copy an archive to a new target, or bring an earlier copy up to date.

    Damage in the source does not stop the copy of the rest. IncompleteError reports it at the end.
    """
    with source.read() as session:
        chunk_store = get_readable_chunk_store(session)
    chunk_store.check()
    if source.url == target.url or (source.file and is_same_location(source.name, target.name)):
        raise UsageError("the target is the archive itself")
    location = None if arrays is None else normalise_location(target, arrays)
    is_new = target.revision() in (None, UNFINISHED_COPY)
    if chunk_store.location and not location and target.revision() is None:
        log.info("The copy will keep its arrays in its database. --arrays chooses another place.")
    if is_new:
        problems = _make_first_copy(source, target, location)
    else:
        problems = _update_copy(source, target, location, deletion)
    has_packs = open_chunk_store(target).location is not None
    target.make_self_contained()
    if problems:
        raise IncompleteError(problems)
    if is_new:
        log.info("The copy is complete and verified.")
    else:
        log.info(
            "The copy is up to date. Each new version in it is verified%s; older data were not "
            "read again.",
            ", and every pack is present and has the right size" if has_packs else "",
        )
