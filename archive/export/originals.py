"""Whether each file on disk can be regenerated from the archive alone."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from archive.export.destinations import is_on_disk
from archive.export.verify import Checker
from archive.model import litter
from archive.model.results import Problem, State
from archive.store import locations
from archive.store.catalogue import readable
from archive.store.chunks import homes
from archive.store.database import Database
from archive.store.schema import contents, files, versions

_AT_PATH = (
    sa.select(files, contents.c.digest, contents.c.complete, contents.c.size.label("content_size"))
    .outerjoin_from(files, versions, versions.c.file_id == files.c.id)
    .outerjoin(contents, contents.c.id == versions.c.content_id)
    .where(files.c.folder == sa.bindparam("folder"), files.c.name == sa.bindparam("name"))
)


def _why_not(
    path: bytes, status: os.stat_result, known: Sequence[sa.Row]
) -> tuple[State, str] | None:
    """`known` has a row for each version at this path."""
    if not known:
        folders = path.split(b"/")[:-1]
        skipped = any(map(litter.PARTIAL_FOLDERS.fullmatch, folders))
        if skipped or litter.TEMPORARY.fullmatch(os.path.basename(path)):
            return "left out", "its name marks it as temporary, so ingest leaves it out"
        return "never seen", "it was never ingested, or was left out by a pattern"
    entry, stored = known[0], [row for row in known if row.complete]
    digests, sizes = {row.digest for row in stored}, (row.content_size for row in stored)
    if stored and is_on_disk(path, digests, max(sizes)):
        return None
    untouched = (status.st_size, status.st_mtime_ns) == (entry.size, entry.mtime_ns)
    if untouched and entry.fault:
        hint = ". `ingest --keep-others` stores it" if entry.status == "unrecognised" else ""
        return entry.fault, f"{entry.reason or entry.fault}{hint}"
    if untouched and entry.status == "indexed":
        return "only indexed", "it was only indexed, so the archive lacks its arrays"
    if entry.unedited_digest and untouched:
        return "changed", "only its edited version is archived; the one on disk was forgotten"
    return "changed", "the file on disk differs from what is archived, or cannot be read"


class Walk:
    def __init__(self, database: Database, checker: Checker) -> None:
        self._database, self._checker = database, checker
        self._own = {os.fsencode(path) for path in locations.own_files(database.url)}
        self._own_inodes = {_inode(os.stat(path)) for path in self._own if os.path.exists(path)}
        with database.read() as session:
            arrays = homes.for_reading(session).folder
        self._arrays = _inode(os.stat(arrays)) if arrays and os.path.isdir(arrays) else None
        self._walked: set[tuple[int, int]] = set()
        self.files = self.litter = 0
        self.holds_the_archive = False

    def file(self, path: bytes) -> Iterator[Problem]:
        label = readable(path)
        try:
            status = os.stat(path)
        except OSError as error:
            if not os.path.islink(path):  # a link that leads nowhere holds nothing
                yield Problem(label, None, f"it cannot be read: {error.strerror}", "changed")
            return
        # Closing any descriptor of an SQLite file would drop this process's locks on it.
        if path in self._own or _inode(status) in self._own_inodes:
            self.holds_the_archive |= path in self._own
            return
        self.files += 1
        if not stat.S_ISREG(status.st_mode):
            yield Problem(label, None, "it is not a regular file", "left out")
            return
        folder, name = os.path.split(path)
        with self._database.read() as session:
            known = session.all(_AT_PATH, folder=folder, name=name)
            if not known and (real := os.path.realpath(folder)) != folder:
                known = session.all(_AT_PATH, folder=real, name=name)
        if known:
            yield from self._checker.file(known[0].id)
        if found := _why_not(path, status, known):
            state, reason = found
            yield Problem(label, known[0].version if known else None, reason, state)

    def folder(self, root: bytes) -> Iterator[Problem]:
        """Links to folders are followed last, and only to what was not met otherwise."""
        folders, links = [root], list[bytes]()
        while folders or links:
            folder = (folders or links).pop()
            try:
                if (inode := _inode(os.stat(folder))) in self._walked:
                    continue
                if inode == self._arrays:
                    self.holds_the_archive = True
                    continue
                self._walked.add(inode)
                names = sorted(os.listdir(folder))
            except OSError as error:
                reason = f"the folder cannot be read: {error.strerror}"
                yield Problem(readable(folder), None, reason, "never seen")
                continue
            for name in names:
                path = os.path.join(folder, name)
                if not os.path.isdir(path):
                    if litter.LITTER.fullmatch(name):
                        self.litter += 1
                    else:
                        yield from self.file(path)
                elif litter.TOOL_FOLDERS.fullmatch(name) and not litter.PARTIAL_FOLDERS.fullmatch(
                    name
                ):
                    self.litter += sum(len(inside) for _, _, inside in os.walk(path))
                elif not os.path.islink(path):
                    folders.append(path)
                elif not os.path.join(root, b"").startswith(
                    os.path.join(os.path.realpath(path), b"")
                ):
                    links.append(path)


def _inode(status: os.stat_result) -> tuple[int, int]:
    return status.st_dev, status.st_ino
