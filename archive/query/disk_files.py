"""This module reads files that are not archived, which `validate` and `build` take as well."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from archive.errors import ArchiveError, DatabaseError, NotFoundError, UsageError
from archive.formats import read
from archive.model.blobs import OpenFile, open_disk_file
from archive.model.documents import Document
from archive.store.catalogue import files
from archive.store.db.session import Session
from archive.system import disk, junk_files
from archive.system.local_paths import (
    expand_typed,
    locate,
    locate_target,
    make_absolute,
    resolve_links,
)
from archive.system.paths import join_path, path_as_text


class DiskFile(NamedTuple):
    """This is a file to be read where it lies."""

    path: str  # This is as it was typed, but with / between its folders.
    is_named: bool  # This is false if only its folder was named.

    @property
    def label(self) -> str:
        return path_as_text(os.fsencode(self.path))


@contextmanager
def _open_blob(path: str) -> Iterator[OpenFile]:
    source = None
    try:
        with open_disk_file(make_absolute(path)) as source:
            yield source
    except OSError as error:
        if source and error is not source.failure:
            raise
        raise UsageError(f"it cannot be read: {error.strerror}") from None


@contextmanager
def open_disk_document(file: DiskFile) -> Iterator[Document]:
    """Take a file apart for the length of the block. One that was named may be any table."""
    tables = read.TableChoice.ANY if file.is_named else read.TableChoice.USUAL
    with _open_blob(file.path) as source, ExitStack() as stack:
        content, _ = read.unpack_content(source, stack, tables, trusted=False)
        yield read.read_document(content, tables)


def hash_content(path: str) -> str:
    """Return the SHA-256 that a file would have in the archive."""
    digest = hashlib.sha256()
    with _open_blob(path) as source:
        for piece in read.content_pieces(source):
            digest.update(piece)
    return digest.hexdigest()


def _find_stored(session: Session | None, path: str, *, if_unchanged: bool) -> int | None:
    """Return the id of the archived file that a path on disk stands for, if there is one."""
    if session is None:
        return None
    try:
        row = files.get_file_row(session, files.resolve_file_id(session, path))
        if resolve_links(join_path(row.folder, row.name)) != os.fsencode(locate_target(path)):
            # Only its name is that of an archived file, so it may be a copy or something else.
            is_copy = files.get_version(session, row.id).sha256 == hash_content(path)
            return row.id if is_copy else None
    except DatabaseError:
        raise
    except ArchiveError:
        return None
    status = disk.read_status(make_absolute(path))
    is_unchanged = (row.size, row.mtime_ns) == (status.st_size, status.st_mtime_ns)
    return row.id if not if_unchanged or (is_unchanged and row.version) else None


def _walk_folder(folder: str) -> Iterator[str]:
    root = make_absolute(folder)
    for parent, folders, names in disk.walk(root):
        folders[:] = [
            name for name in folders if not junk_files.TOOL_FOLDERS.fullmatch(os.fsencode(name))
        ]
        for name in names:
            path = join_path(parent, name)
            if disk.is_file(path) and not junk_files.TEMPORARY_FILES.fullmatch(os.fsencode(name)):
                yield join_path(folder, path[len(root) :].lstrip("/"))


class SortedFiles(NamedTuple):
    """These are the FILE arguments of a command, sorted by where they are to be read from."""

    archived: list[Any]  # These are ids, names and the results of searches.
    on_disk: list[DiskFile]
    in_folders: frozenset[int]  # These of the archived ids were not named one by one.


def sort_out_files(
    session: Session | None, named: Iterable[object], *, if_unchanged: bool
) -> SortedFiles:
    """Tell the archived files from those that are only on disk. A folder means all its files.

    With `if_unchanged`, a file that has changed since its ingest is read from disk.
    """
    archived, on_disk, in_folders = list[object](), list[DiskFile](), set[int]()
    for entry in named:
        path = expand_typed(entry) if isinstance(entry, str | os.PathLike) else ""
        is_named = disk.is_file(place := locate(path))
        is_id = session is not None and isinstance(entry, str) and entry.isdigit()
        if is_id or not (is_named or disk.is_folder(place)):
            if session is None and path:
                raise NotFoundError("there is no such file, and no archive", file=path)
            archived.append(entry)
            continue
        for member in [path] if is_named else _walk_folder(path):
            whole = member if is_named else make_absolute(member)
            if (file_id := _find_stored(session, whole, if_unchanged=if_unchanged)) is None:
                on_disk.append(DiskFile(member, is_named))
            else:
                archived.append(file_id)
                in_folders |= set() if is_named else {file_id}
    return SortedFiles(archived, list(dict.fromkeys(on_disk)), frozenset(in_folders))
