"""This module checks that each file on disk can be regenerated from the archive alone."""

from __future__ import annotations

import os
import stat
from collections import defaultdict
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from archive.errors import ArchiveError, DatabaseError, Message
from archive.export.disk_content import matching_digest
from archive.export.own_files import OwnFiles
from archive.formats.read import lost_in_unpacking
from archive.maintain.verify_versions import VersionChecker
from archive.model.blobs import open_disk_file
from archive.model.mounts import is_in_mount, is_link_into_mount
from archive.model.results import Problem, State
from archive.store.catalogue.files import find_originals_in_folder
from archive.store.content.documents import load_document
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS
from archive.store.schema import contents, files, versions
from archive.system import disk, junk_files
from archive.system.local_paths import resolve_links
from archive.system.paths import is_within, join_path, name_of, path_as_text, split_path

_VERSIONS_IN_FOLDER = (
    sa.select(files, contents.c.digest, contents.c.complete, contents.c.size.label("content_size"))
    .add_columns(contents.c.id.label("stored_id"), versions.c.compression)
    .outerjoin_from(files, versions, versions.c.file_id == files.c.id)
    .outerjoin(contents, contents.c.id == versions.c.content_id)
    .where(files.c.folder == sa.bindparam("folder"), files.c.name.in_(MEMBERS))
)
_FILES_PER_QUERY = 500


def _explain_unpacking_loss(database: Database, path: bytes, content_id: int) -> str | None:
    """Return what a compressed original holds beyond the archived content, or None."""
    try:
        with open_disk_file(path) as source, database.read() as session:
            return lost_in_unpacking(source, lambda: load_document(session, content_id))
    except DatabaseError:
        raise
    except (ArchiveError, OSError) as error:
        return f"it cannot be compared with the archive: {error}"


def _explain_unarchived(
    database: Database, path: bytes, status: os.stat_result, known: Sequence[sa.Row]
) -> tuple[State, str] | None:
    """Return the state and reason of a file that cannot be regenerated, or None if it can be.

    `known` has a row for each version at its path.
    """
    if not known:
        folders = path.split(b"/")[:-1]
        skipped = any(map(junk_files.PARTIAL_FOLDERS.fullmatch, folders))
        if skipped or junk_files.TEMPORARY_FILES.fullmatch(name_of(path)):
            return "left out", "its name marks it as temporary, so ingest leaves it out"
        return "never seen", "it was never ingested, or was left out by a pattern"
    entry, stored = known[0], {row.digest: row for row in known if row.complete}
    max_size = max((row.content_size for row in stored.values()), default=0)
    if stored and (digest := matching_digest(path, stored, max_size)):
        match = stored[digest]
        is_compressed = match.compression or match.content_size != status.st_size
        lost = _explain_unpacking_loss(database, path, match.stored_id) if is_compressed else None
        return ("left out", lost) if lost else None
    untouched = (status.st_size, status.st_mtime_ns) == (entry.size, entry.mtime_ns)
    if untouched and entry.fault:
        remedy = "`ingest --keep-others` stores it" if entry.status == "unrecognised" else None
        return entry.fault, Message(entry.reason or entry.fault, remedy=remedy)
    if untouched and entry.status == "indexed":
        return "only indexed", "it was only indexed, so the archive lacks its arrays"
    if entry.unedited_digest and untouched:
        return "changed", "only its edited version is archived; the one on disk was forgotten"
    if untouched and stored and (lost := _explain_unpacking_loss(database, path, entry.content_id)):
        return "left out", lost
    return "changed", "the file on disk differs from what is archived, or cannot be read"


class OriginalsChecker:
    """An originals checker compares files and folders on disk with the archive, and counts them."""

    def __init__(self, database: Database, checker: VersionChecker) -> None:
        self._database, self._checker = database, checker
        self._own_files = OwnFiles(database)
        with database.read() as session:
            self._identity = settings.archive_identity(session)
        self._walked: set[tuple[int, int]] = set()
        self.files = self.junk_count = 0
        # This is the first path met that the archive depends on.
        self.path_to_archive: bytes | None = None

    def _is_archive(self, path: bytes) -> bool:
        """Return whether a path is part of the archive, and note it if it leads there."""
        real = resolve_links(path)
        if not self._own_files.depend_on(real):
            return False
        self.path_to_archive = self.path_to_archive or path
        return self._own_files.include(real)

    def _check_junk_files(self, folder: bytes, names: Sequence[bytes]) -> Iterator[Problem]:
        """Count and skip files such as .DS_Store, but check those that were ingested on purpose."""
        real = resolve_links(folder)
        with self._database.read() as session:
            ingested = set(find_originals_in_folder(session, real) if names else ())
        for name in names:
            path = join_path(folder, name)
            if join_path(real, name) in ingested:
                yield from self.check_file(path)
            elif not (disk.is_link(path) and self._is_archive(path)):
                self.junk_count += 1

    def _check_tool_folder(self, root: bytes) -> Iterator[Problem]:
        for folder, subfolders, names in disk.walk(root):
            subfolders[:] = [
                name for name in subfolders if not self._is_archive(join_path(folder, name))
            ]
            yield from self._check_junk_files(folder, names)

    def _read_versions(self, folder: bytes, names: Sequence[bytes]) -> dict[bytes, list[sa.Row]]:
        """Return the versions of some files by name, also if a link leads to their folder."""
        found: dict[bytes, list[sa.Row]] = defaultdict(list)
        with self._database.read() as session:
            for place in dict.fromkeys([folder, resolve_links(folder)]):
                unknown = [name for name in names if name not in found]
                for row in session.execute_for_members(_VERSIONS_IN_FOLDER, unknown, folder=place):
                    found[row.name].append(row)
        return found

    def _check_files(self, folder: bytes, names: Sequence[bytes]) -> Iterator[Problem]:
        for start in range(0, len(names), _FILES_PER_QUERY):
            some = names[start : start + _FILES_PER_QUERY]
            known = self._read_versions(folder, some)
            for name in some:
                yield from self._compare(join_path(folder, name), known.get(name, ()))

    def check_file(self, path: bytes) -> Iterator[Problem]:
        folder, name = split_path(path)
        return self._check_files(folder, [name])

    def _compare(self, path: bytes, known: Sequence[sa.Row]) -> Iterator[Problem]:
        label = path_as_text(path)
        try:
            status = disk.read_status(path)
        except OSError as error:
            if not disk.is_link(path):  # A broken link holds no data.
                yield Problem(label, None, f"it cannot be read: {error.strerror}", "changed")
            return
        # Closing any descriptor of an SQLite file would drop this process's locks on it.
        if self._is_archive(path) or is_link_into_mount(path, self._identity):
            return
        self.files += 1
        if not stat.S_ISREG(status.st_mode):
            yield Problem(label, None, "it is not a regular file", "left out")
            return
        if known:
            yield from self._checker.check_file(known[0].id)
        if verdict := _explain_unarchived(self._database, path, status, known):
            state, reason = verdict
            yield Problem(label, known[0].version if known else None, reason, state)

    def check_folder(self, root: bytes) -> Iterator[Problem]:
        """Yield the problems of every file below a folder.

        Links to folders are followed last, and only to folders that were not reached otherwise.
        """
        folders, links = [] if self._is_archive(root) else [root], list[bytes]()
        while folders or links:
            folder = (folders or links).pop()
            try:
                if (inode := _inode(disk.read_status(folder))) in self._walked:
                    continue
                self._walked.add(inode)
                names = (
                    [] if is_in_mount(folder, self._identity) else sorted(disk.list_names(folder))
                )
            except OSError as error:
                reason = f"the folder cannot be read: {error.strerror}"
                yield Problem(path_as_text(folder), None, reason, "never seen")
                continue
            file_names, junk_names = [], []
            for name in names:
                path = join_path(folder, name)
                if not disk.is_folder(path):
                    if junk_files.JUNK_FILES.fullmatch(name):
                        junk_names.append(name)
                    else:
                        file_names.append(name)
                elif self._is_archive(path):
                    continue
                elif junk_files.TOOL_FOLDERS.fullmatch(
                    name
                ) and not junk_files.PARTIAL_FOLDERS.fullmatch(name):
                    yield from self._check_tool_folder(path)
                elif not disk.is_link(path):
                    folders.append(path)
                elif not is_within(root, resolve_links(path)):
                    links.append(path)
            yield from self._check_files(folder, file_names)
            yield from self._check_junk_files(folder, junk_names)


def _inode(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
