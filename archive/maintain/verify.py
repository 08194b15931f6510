"""This module implements `archive verify`, which checks stored versions and their originals.

A selection that matches nothing is reported as a problem, so that it never passes for sound.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from typing import NamedTuple

from archive.maintain import heal
from archive.maintain.verify_originals import OriginalsChecker
from archive.maintain.verify_versions import VersionChecker
from archive.model.counts import format_count
from archive.model.filters import Filters
from archive.model.results import Problem
from archive.query.search.files import find_files
from archive.store.catalogue import files
from archive.store.chunks.configure import get_readable_chunk_store
from archive.store.db.database import Database
from archive.system import disk
from archive.system.paths import join_path, path_as_text

log = logging.getLogger("archive")


class VerifyScope(NamedTuple):
    """A scope says which files are to be verified."""

    filters: Filters  # These include the ids of the files that were named.
    folders: Sequence[bytes] = ()
    paths: Sequence[bytes] = ()  # These are the files on disk that were named.

    def to_filters(self) -> list[Filters]:
        """Return filters whose matches together make up the scope."""
        unnamed = replace(self.filters, file_ids=())
        in_folders = [replace(unnamed, folders=tuple(self.folders))] if self.folders else []
        named = bool(self.folders or self.paths)
        return in_folders + ([self.filters] if self.filters.file_ids or not named else [])


def _list_originals(database: Database, filters: Filters) -> Iterator[tuple[bytes, bytes, bool]]:
    """Yield the folder and path of each matching file, and whether it was only indexed."""
    with database.read() as session:
        for file in find_files(session, filters):
            entry = files.get_file_row(session, file.id)
            yield entry.folder, join_path(entry.folder, entry.name), entry.status == "indexed"


def _verify_originals(
    database: Database, scope: VerifyScope, checker: VersionChecker
) -> Iterator[Problem]:
    originals = OriginalsChecker(database, checker)
    folders, paths, gone_count = set(scope.folders), list(scope.paths), 0
    for filters in scope.to_filters():
        for folder, path, indexed in _list_originals(database, filters):
            if disk.is_gone(path):
                gone_count += 1
                if indexed:
                    reason = "it was only indexed, and its original is not on disk"
                    yield Problem(path_as_text(path), None, reason, "only indexed")
            elif filters.file_ids:
                paths.append(path)
            if not (filters.file_ids or filters.folders) and disk.is_folder(folder):
                folders.add(folder)
    database.flush_wal()  # The user is about to rely on the database alone.
    for path in paths:
        yield from originals.check_file(path)
    for folder in sorted(folders):
        before = originals.files
        yield from originals.check_folder(folder)
        if folder in scope.folders and originals.files == before and len(scope.folders) == 1:
            yield Problem(
                path_as_text(folder), None, "it holds no files. Is it mounted?", "nothing"
            )
    log.info("Compared %s on disk with the archive.", format_count(originals.files, "file"))
    if originals.junk_count:
        log.info(
            "Temporary and system files skipped, such as .DS_Store: %s.",
            f"{originals.junk_count:,}",
        )
    if gone_count:
        log.warning(
            "%s no longer on disk, and so not compared.", format_count(gone_count, "original")
        )
    if originals.path_to_archive:
        reason = (
            f"{path_as_text(originals.path_to_archive)} holds a part of the archive itself, or "
            "leads to one; deleting the folder would delete it"
        )
        if scope.folders or scope.paths:
            yield Problem(database.name, None, reason, "left out")
        else:
            log.warning("%s: %s.", database.name, reason)


def _verify_stored(
    database: Database,
    checker: VersionChecker,
    scope: VerifyScope,
    share: float,
    copy: Database | None,
) -> Iterator[Problem]:
    with database.read() as session:
        chunk_store = get_readable_chunk_store(session)
    chunk_store.check()
    problems = (
        problem
        for filters in scope.to_filters()
        for problem in checker.check_selection(filters, share)
    )
    if copy is None:
        yield from problems
        return
    with closing(copy):
        heal.require_usable_copy(database, copy)
        whole = scope.to_filters() == [Filters()] and share == 1
        yield from heal.heal_from_copy(database, copy, checker, list(problems), whole=whole)


def verify_archive(
    database: Database,
    scope: VerifyScope,
    share: float,
    *,
    originals: bool,
    copy: Database | None = None,
) -> Iterator[Problem]:
    checker, has_problems = VersionChecker(database), False
    try:
        stored = _verify_stored(database, checker, scope, share, copy)
        for step in (stored, *([_verify_originals(database, scope, checker)] if originals else [])):
            for problem in step:
                has_problems = True
                yield problem
    finally:
        checker.update_suspects()
        checker.save_spans()
    checker.log_totals()
    if not (has_problems or checker.files) and (
        originals or scope.folders or scope.filters != Filters()
    ):
        yield Problem(
            database.name, None, "no archived file matches, so nothing was checked", "nothing"
        )
