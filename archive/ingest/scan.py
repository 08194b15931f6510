"""This module compares folders with the catalogue, by the sizes and times of their files."""

from __future__ import annotations

import logging
import os
import stat
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from archive import formats
from archive.errors import NotFoundError
from archive.ingest.include_exclude import PathPatterns
from archive.ingest.options import IngestOptions
from archive.model.ingest_report import IngestReport, Outcome
from archive.model.mounts import is_in_mount, is_link_into_mount
from archive.store import schema
from archive.store.catalogue.files import set_files_present
from archive.store.chunks.configure import get_chunk_store
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS
from archive.store.db.url import database_files
from archive.store.maintain import integrity
from archive.system import disk
from archive.system.local_paths import locate, resolve_links
from archive.system.paths import (
    folder_of,
    is_within,
    join_path,
    name_of,
    path_as_text,
    subfolder_bounds,
)

log = logging.getLogger("archive")

_MAGIC_NUMBER_BYTES = 8
_FILE = schema.files.c
_IN_FOLDER = _FILE.folder == sa.bindparam("folder")
_SIGNATURES = sa.select(*_FILE["name", "size", "mtime_ns", "ctime_ns"]).where(_IN_FOLDER)
_ENTRIES_BY_NAME = _SIGNATURES.where(_FILE.name.in_(MEMBERS)).add_columns(
    *_FILE["present", "status", "kind", "fault", "reason", "unedited_id", "content_id"]
)
_NOTHING_TO_REPORT = _FILE.present & _FILE.fault.is_(None) & (_FILE.status == "stored")
_SIGNATURES_IN_RANGE = _SIGNATURES.add_columns(
    sa.case((_NOTHING_TO_REPORT, _FILE.kind)).label("sound_kind")
).where(_FILE.name >= sa.bindparam("low"), _FILE.name < sa.bindparam("high"))
_NEXT_FOLDER = (
    sa.select(_FILE.folder)
    .where(_FILE.folder > sa.bindparam("low"), _FILE.folder < sa.bindparam("high"))
    .order_by(_FILE.folder)
    .limit(1)
)
_PRESENT_NAMES = sa.select(_FILE.name).where(_IN_FOLDER, _FILE.present)
_MAX_TIME_NS = 2**63 - 1  # This is the largest integer of either database.
_NAMES_PER_SLICE = 5000
_AFTER_ANY_NAME = b"\xff" * 1024


class Candidate(NamedTuple):
    """A candidate is a file that needs reading, usually because it is new or has changed."""

    path: bytes
    size: int


FileSignature = tuple[int, int, int]


def get_file_signature(status: os.stat_result) -> FileSignature:
    """Return a file's size, mtime and ctime as the catalogue holds them. Any write changes them."""
    modified = status.st_mtime_ns
    return status.st_size, modified if modified < _MAX_TIME_NS else _MAX_TIME_NS, status.st_ctime_ns


def resolve_root(path: str | os.PathLike[str]) -> bytes:
    """Return an absolute path with its folders' links resolved, or raise NotFoundError.

    A folder that is reached in two ways is thus archived once.
    """
    root = locate(path)
    if not disk.exists(root):
        given = path_as_text(os.fsencode(os.path.expanduser(path)))
        raise NotFoundError("there is no such file or folder", file=given)
    return resolve_links(root) if disk.is_folder(root) else root


def resolve_distinct_roots(paths: Sequence[str | os.PathLike[str]]) -> list[bytes]:
    return keep_outermost(map(resolve_root, paths))


def keep_outermost(paths: Iterable[bytes]) -> list[bytes]:
    """Return the paths that do not lie within another of them."""
    roots: list[bytes] = []
    for root in sorted(set(paths), key=lambda path: path.split(b"/")):
        if not (roots and is_within(root, roots[-1])):
            roots.append(root)
    return roots


class FolderScanner:
    """A scanner yields the files that need reading.

    It counts the other files, and marks those that have vanished as absent.
    """

    def __init__(
        self,
        database: Database,
        patterns: PathPatterns,
        report: IngestReport,
        notify: Callable[[Outcome], None],
        options: IngestOptions,
    ) -> None:
        self._database, self._patterns = database, patterns
        self._report, self._notify = report, notify
        self._options = options
        self._own_paths = {os.fsencode(path) for path in database_files(database.url)}
        self._own_inodes = set()
        for path in self._own_paths:
            if disk.exists(path):
                status = disk.read_status(path)
                self._own_inodes.add((status.st_ino, status.st_dev))
        with database.read() as session:
            self._suspects = integrity.list_suspects(session)
            arrays = get_chunk_store(session).folder
            self._identity = settings.archive_identity(session)
        self._arrays_folder = resolve_links(os.fsencode(arrays)) if arrays else None

    def _is_own_folder(self, folder: bytes) -> bool:
        """Return whether a folder holds the archive's arrays, or lies in a mount of the archive."""
        if self._arrays_folder and is_within(resolve_links(folder), self._arrays_folder):
            return True
        return is_in_mount(folder, self._identity)

    def _count_files_below(self, root: bytes) -> int:
        count = 0
        for folder, subfolders, names in disk.walk(root):
            if is_in_mount(folder, self._identity):
                subfolders.clear()
            else:
                count += len(names)
        return count

    def scan(self, roots: Sequence[bytes]) -> Iterator[Candidate]:
        crawled = [root for root in roots if disk.is_folder(root)]
        for root in roots:
            if is_in_mount(root if root in crawled else folder_of(root), self._identity):
                log.warning(
                    "%s is in a mount of this archive, so it is left out.", path_as_text(root)
                )
            elif root in crawled:
                yield from self._scan_tree(root, root, crawled)
            else:
                yield from self.scan_files(folder_of(root), [root])

    def scan_below(self, root: bytes, starts: Sequence[bytes]) -> Iterator[Candidate]:
        """Scan some folders of a tree, which need not exist any more."""
        crawled = [root]
        for start in starts:
            yield from self._scan_tree(root, start, crawled)

    def _scan_tree(self, root: bytes, start: bytes, crawled: list[bytes]) -> Iterator[Candidate]:
        folders, links = [start], list[bytes]()
        while folders or links:
            if not folders:
                # A link is followed last, and only to a folder that is otherwise out of reach.
                link = links.pop()
                target = resolve_links(link)
                if is_within(root, target) or any(is_within(target, done) for done in crawled):
                    continue
                crawled.append(target)
                folders.append(link)
            yield from self._scan_folder(root, folders.pop(), folders, links)
        self._mark_vanished_folders(start)

    def _scan_folder(
        self, root: bytes, folder: bytes, folders: list[bytes], links: list[bytes]
    ) -> Iterator[Candidate]:
        if self._is_own_folder(folder):
            return
        names, subfolders = [], list[bytes]()
        try:
            for name, is_folder in disk.list_folder(folder):
                if not is_folder:
                    names.append(name)
                elif self._patterns.skips_folder(root, path := join_path(folder, name)):
                    self._report.left_out += self._count_files_below(path)
                else:
                    (links if disk.is_link(path) else subfolders).append(path)
        except OSError as error:
            if not isinstance(error, FileNotFoundError | NotADirectoryError):
                reason = f"the folder cannot be read: {error.strerror}"
                self._notify(Outcome(path_as_text(folder), "damaged", None, "new", reason))
        folders += sorted(subfolders, reverse=True)
        names.sort()
        # The folder is compared a slice at a time, so that only the names of a huge one are held.
        for start in range(0, max(len(names), 1), _NAMES_PER_SLICE):
            low = names[start] if start else b""
            high = (
                names[start + _NAMES_PER_SLICE]
                if start + _NAMES_PER_SLICE < len(names)
                else _AFTER_ANY_NAME
            )
            yield from self._scan_slice(
                root, folder, names[start : start + _NAMES_PER_SLICE], low, high
            )

    def _scan_slice(
        self, root: bytes, folder: bytes, names: Sequence[bytes], low: bytes, high: bytes
    ) -> list[Candidate]:
        with self._database.read() as session:
            rows = session.all(_SIGNATURES_IN_RANGE, folder=folder, low=low, high=high)
        # Unpacking a row is several times as quick as reading its attributes.
        known = {name: ((size, mtime, ctime), kind) for name, size, mtime, ctime, kind in rows}
        prefix, kinds, new, doubtful = join_path(folder, b""), [], [], []
        has_globs, trusts_signatures = (
            self._patterns.has_globs,
            not (self._options.reread or self._suspects),
        )
        with disk.open_folder(folder) as read_status:
            for name in names:
                recorded, sound_kind = known.pop(name, (None, None))
                if (has_globs or recorded is None) and self._patterns.skips_file(
                    root, prefix + name, name
                ):
                    self._report.left_out += 1
                elif recorded is None:
                    new.append(prefix + name)
                else:
                    # Nearly all of a rescan is this branch.
                    try:
                        same = recorded == get_file_signature(read_status(name))
                    except OSError:
                        same = False
                    if same and sound_kind and trusts_signatures:
                        kinds.append(sound_kind)
                    else:
                        doubtful.append(prefix + name)
        for kind, count in Counter(kinds).items():
            self._report.counts[kind, "stored"] += count
            self._report.actions["unchanged"] += count
        changed = [candidate for path in new if (candidate := self._compare(path, None, []))]
        doubtful += [prefix + name for name in known]
        return sorted(changed + self.scan_files(folder, doubtful)) if doubtful else changed

    def scan_files(self, folder: bytes, paths: Sequence[bytes]) -> list[Candidate]:
        """Return the files that need reading, out of some in one folder. Patterns do not apply."""
        if self._is_own_folder(folder):
            return []
        with self._database.read() as session:
            rows = session.execute_for_members(
                _ENTRIES_BY_NAME, [name_of(p) for p in paths], folder=folder
            )
        known = {join_path(folder, row.name): row for row in rows}
        changed, returned, gone = [], list[bytes](), []
        for path in paths:
            row = known.get(path)
            if disk.is_folder(path) or not disk.is_taken(path) or disk.is_respelled(path):
                gone += [path] if row and row.present else []
            elif candidate := self._compare(path, row, returned):
                changed.append(candidate)
        self._mark_presence(returned, gone)
        return changed

    def _compare(
        self,
        path: bytes,
        row: sa.Row | None,
        returned: list[bytes],
    ) -> Candidate | None:
        """Return a file as a candidate if it needs reading.

        Otherwise count or report it. An unchanged file that was marked as absent is appended to
        `returned`.
        """
        try:
            status = disk.read_status(path)
        except OSError:
            self._report.left_out += disk.is_link(path)  # Such a link is broken.
            return None if disk.is_link(path) or disk.is_gone(path) else Candidate(path, 0)
        if row is None or (row.size, row.mtime_ns, row.ctime_ns) != get_file_signature(status):
            # Closing any descriptor of an SQLite file would drop this process's locks on it.
            if path in self._own_paths or (status.st_ino, status.st_dev) in self._own_inodes:
                return None
            if not stat.S_ISREG(status.st_mode) or is_link_into_mount(path, self._identity):
                self._report.left_out += 1
                return None
            return Candidate(path, status.st_size)
        incomplete = row.status == "indexed" and not self._options.index_only and not row.fault
        # A damaged compressed file may only have expanded too far for the usual limit.
        refused = self._options.trust_compressed and row.fault == "damaged" and _is_compressed(path)
        suspect = row.unedited_id in self._suspects or row.content_id in self._suspects
        is_foreign = row.fault == "unrecognised" and row.kind in (None, formats.OTHER_KIND)
        wanted = self._options.reread or (self._options.keep_others and is_foreign)
        if wanted or incomplete or suspect or refused:
            return Candidate(path, row.size)
        if not row.present:
            returned.append(path)
        label = path_as_text(path)
        if row.fault:
            self._notify(Outcome(label, row.fault, None, "unchanged", row.reason))
        elif not row.present:
            self._notify(Outcome(label, row.status, row.kind, "returned"))
        else:
            self._report.counts[row.kind, row.status] += 1
            self._report.actions["unchanged"] += 1
        return None

    def _mark_presence(self, returned: Sequence[bytes], missing: Sequence[bytes]) -> None:
        gone = [path for path in missing if disk.is_gone(path)]
        if returned or gone:
            with self._database.write() as session:
                set_files_present(session, returned, present=True)
                set_files_present(session, gone, present=False)
        for path in gone:
            self._notify(Outcome(path_as_text(path), "absent", None, "absent"))

    def _mark_vanished_folders(self, root: bytes) -> None:
        """Mark as absent the files of folders that no longer exist."""
        last, high = subfolder_bounds(root)
        while True:
            with self._database.read() as session:
                folder = session.value(_NEXT_FOLDER, low=last, high=high)
                if folder is None:
                    return
                gone = not disk.is_folder(folder) or disk.is_respelled(folder)
                names = session.column(_PRESENT_NAMES, folder=folder) if gone else []
            self._mark_presence([], [join_path(folder, name) for name in names])
            last = folder


def _is_compressed(path: bytes) -> bool:
    from archive.formats.compression import detect_compression

    try:
        return detect_compression(disk.read_range(path, _MAGIC_NUMBER_BYTES)) is not None
    except OSError:
        return False
