"""Which files there are, and their versions."""

from __future__ import annotations

import os
import re
import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, SupportsIndex

import sqlalchemy as sa

from archive.errors import NotFoundError, UsageError
from archive.model.arguments import FileRef
from archive.sky import healpix
from archive.store import bulk
from archive.store.schema import contents, files, versions
from archive.store.session import MEMBERS, Session

_SECOND = 1_000_000_000


def readable(path: bytes) -> str:
    r"""A path as text that both databases take: bytes that are not UTF-8 appear as \xe9."""
    return path.decode("utf-8", "backslashreplace")


def inner_bounds(folder: bytes) -> tuple[bytes, bytes]:
    """The folders at any depth under this one sort from the first bound up to the second."""
    stem = folder.rstrip(b"/")
    return stem + b"/", stem + b"0"


def below(folder: bytes) -> sa.ColumnElement[bool]:
    """A condition for the files at any depth under a folder."""
    low, high = inner_bounds(folder)
    return (files.c.folder == folder) | ((files.c.folder >= low) & (files.c.folder < high))


@dataclass
class Arrival:
    """What was found at a path."""

    path: bytes
    size: int | None = None
    mtime_ns: int | None = None
    ctime_ns: int | None = None
    status: str = "stored"
    reason: str | None = None
    kind: str | None = None
    content_id: int | None = None
    digest: str | None = None
    compression: str | None = None
    pixel: tuple[int, int] | None = None
    seen_before: bool = False  # the archive already had this content
    action: str = "new"


_FILE_ID: sa.BindParameter[int] = sa.bindparam("file_id")
_UPDATE = files.update().where(files.c.id == _FILE_ID)  # it sets the columns that it is given
_EXISTING = (
    sa.select(*files.c["id", "name", "version", "source_id", "source_digest", "status"])
    .add_columns(*files.c["size", "mtime_ns", "present"])
    .where(files.c.folder == sa.bindparam("folder"), files.c.name.in_(MEMBERS))
    .order_by(files.c.name)
    .with_for_update()
)
_SAME_SOURCE = (
    sa.select(*files.c["id", "folder", "name", "mtime_ns"])
    .distinct()
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(
        versions.c.content_id == sa.bindparam("content_id"),
        files.c.source_id == versions.c.content_id,
        files.c.mtime_ns.between(sa.bindparam("earliest"), sa.bindparam("latest")),
        files.c.size == sa.bindparam("size"),
    )
)
_STILL_THERE = (
    sa.select(files.c.id)
    .where(files.c.id == _FILE_ID)
    .where(files.c.folder == sa.bindparam("folder"), files.c.name == sa.bindparam("name"))
    .with_for_update()
)


def _existing(session: Session, paths: Sequence[bytes]) -> dict[bytes, sa.Row]:
    names = defaultdict(list)
    for path in sorted(paths):
        folder, name = os.path.split(path)
        names[folder].append(name)
    return {
        os.path.join(folder, row.name): row
        for folder, some in names.items()
        for row in session.among(_EXISTING, some, folder=folder)
    }


def _update(session: Session, file_id: int, values: Mapping[str, object]) -> None:
    session.execute(_UPDATE, file_id=file_id, **values)


def _insert(session: Session, table: sa.Table, entries: Sequence[Mapping[str, object]]) -> None:
    """The entries must have the same keys, in one order."""
    if entries:
        rows = [list(values.values()) for values in entries]
        bulk.insert(session, table.name, list(entries[0]), rows)


def _on_disk(arrival: Arrival) -> dict[str, object]:
    folder, name = os.path.split(arrival.path)
    return {
        "folder": folder,
        "name": name,
        "path": readable(arrival.path),
        "present": True,
        "size": arrival.size,
        "mtime_ns": arrival.mtime_ns,
        "ctime_ns": arrival.ctime_ns,
        "fault": None if arrival.content_id else arrival.status,
        "reason": arrival.reason,
        "updated": time.time(),
    }


def pixel_columns(pixel: tuple[int, int] | None) -> dict[str, object]:
    values = (*pixel, *healpix.pixel_range(*pixel)) if pixel else (None,) * 4
    names = ("healpix_nside", "healpix_pixnum", "healpix_first", "healpix_last")
    return dict(zip(names, values, strict=True))


def set_pixel(session: Session, file_id: int, pixel: tuple[int, int] | None) -> None:
    _update(session, file_id, pixel_columns(pixel))


def _current(arrival: Arrival, version: int | None) -> dict[str, object]:
    return {
        "status": arrival.status,
        "kind": arrival.kind,
        "version": version,
        "content_id": arrival.content_id,
        "source_id": arrival.content_id,
        "source_digest": None,
        **pixel_columns(arrival.pixel),
    }


def _version(file_id: int, number: int, arrival: Arrival) -> dict[str, object]:
    return {
        "file_id": file_id,
        "version": number,
        "content_id": arrival.content_id,
        "compression": arrival.compression,
        "mtime_ns": arrival.mtime_ns,
        "created": time.time(),
        "change": "ingested",
    }


def record(session: Session, arrivals: Sequence[Arrival]) -> list[int]:
    """Enter what was found, and set each arrival's `action`.

    Returns the contents that may now be unused.
    """
    existing = _existing(session, [arrival.path for arrival in arrivals])
    new, replaced = [], []
    vacated = _Vacated(session, [a for a in arrivals if a.seen_before])
    for arrival in arrivals:
        row = existing.get(arrival.path)
        if (row is None or row.version is None) and (moved := vacated.take(arrival)):
            moved_id, moved_from = moved
            if row:
                session.execute(files.delete().where(files.c.id == row.id))
            values = _on_disk(arrival) | pixel_columns(arrival.pixel) | {"moved_from": moved_from}
            _update(session, moved_id, values)
            arrival.action = "moved"
        elif row is None:
            new.append(arrival)
        elif superseded := _revise(session, row, arrival):
            replaced.append(superseded)
    first = session.allocate("file", len(new))
    entries = [
        {"id": first + n} | _on_disk(arrival) | _current(arrival, arrival.content_id and 1)
        for n, arrival in enumerate(new)
    ]
    _insert(session, files, entries)
    firsts = [_version(first + n, 1, a) for n, a in enumerate(new) if a.content_id]
    _insert(session, versions, firsts)
    return replaced


def _revise(session: Session, row: sa.Row, arrival: Arrival) -> int | None:
    values, replaced = _on_disk(arrival), None
    if arrival.content_id is None:
        if row.version is None:
            values["status"] = arrival.status
        else:
            arrival.action = "kept"
            values["reason"] = f"the file now on disk is {arrival.status}: {arrival.reason}"
    elif arrival.content_id == row.source_id:
        arrival.action = "unchanged" if row.present else "returned"
    elif arrival.digest == row.source_digest:
        arrival.action, replaced = "unchanged", arrival.content_id
    elif (row.status, arrival.status) == ("indexed", "stored") and (row.size, row.mtime_ns) == (
        arrival.size,
        arrival.mtime_ns,
    ):
        arrival.action, replaced = "completed", row.source_id
        values |= _current(arrival, row.version)
        current = versions.update().filter_by(file_id=row.id, version=row.version)
        session.execute(current.values(content_id=arrival.content_id))
    else:
        number = (row.version or 0) + 1
        arrival.action = "updated" if row.version else "new"
        values |= _current(arrival, number)
        _insert(session, versions, [_version(row.id, number, arrival)])
    _update(session, row.id, values)
    return replaced


class _Vacated:
    """Finds the file that an arrival was moved from: same content, same time, and gone.

    The inode is no evidence, since file systems hand a deleted file's to the next new one.
    """

    def __init__(self, session: Session, arrivals: Sequence[Arrival]) -> None:
        self._found = defaultdict(list)
        self._session = session
        wanted = {(a.content_id, (a.mtime_ns or 0) // _SECOND, a.size) for a in arrivals}
        for content_id, second, size in wanted:
            during = {"earliest": second * _SECOND, "latest": (second + 1) * _SECOND - 1}
            for row in session.all(_SAME_SOURCE, content_id=content_id, size=size, **during):
                self._found[content_id, row.mtime_ns].append(row)

    def take(self, arrival: Arrival) -> tuple[int, str] | None:
        candidates = self._found.get((arrival.content_id, arrival.mtime_ns), [])
        own_name = os.path.basename(arrival.path)
        candidates.sort(key=lambda candidate: candidate.name == own_name)
        while candidates:
            old = candidates.pop()
            path = os.path.join(old.folder, old.name)
            if is_gone(path) and self._session.all(
                _STILL_THERE, file_id=old.id, folder=old.folder, name=old.name
            ):
                return old.id, readable(path)
        return None


def is_gone(path: bytes) -> bool:
    """False also where a folder that cannot be read hides the answer."""
    try:
        return not os.path.isfile(path) if os.lstat(path) else False
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)


def is_original(session: Session, path: bytes) -> bool:
    """Whether the file now at this path is one that was archived from there."""
    folder, name = os.path.split(os.path.abspath(path))
    there = sa.select(files.c.id).filter_by(folder=os.path.realpath(folder), name=name)
    archived = there.where(files.c.present, files.c.version.is_not(None))
    return os.path.isfile(path) and bool(session.all(archived))


def mark(session: Session, paths: Sequence[bytes], *, present: bool) -> None:
    there = files.update().filter_by(folder=sa.bindparam("place"), name=sa.bindparam("called"))
    places = [os.path.split(path) for path in sorted(paths)]
    session.each(
        there.values(present=present),
        [{"place": folder, "called": name} for folder, name in places],
    )


def add_edit(session: Session, version: Version, content_id: int, change: str) -> None:
    """Make an edited content the file's current version, unless the file has moved on."""
    number = version.number + 1
    unchanged = files.update().filter_by(id=version.file_id, version=version.number)
    edit = unchanged.values(
        source_digest=sa.func.coalesce(files.c.source_digest, version.digest),
        version=number,
        content_id=content_id,
        updated=time.time(),
    )
    if session.execute(edit).rowcount != 1:
        raise UsageError("it got a new version during the edit; run the edit again")
    edited = Arrival(version.path, content_id=content_id, compression=version.compression)
    _insert(session, versions, [_version(version.file_id, number, edited) | {"change": change}])


class Version(NamedTuple):
    file_id: int
    folder: bytes
    name: bytes
    number: int
    content_id: int
    compression: str | None
    mtime_ns: int | None
    digest: str
    complete: bool
    kind: str
    size: int

    @property
    def path(self) -> bytes:
        return os.path.join(self.folder, self.name)

    @property
    def sha256(self) -> str | None:
        """Unknown where the file was only indexed."""
        return self.digest if self.complete else None

    @property
    def label(self) -> str:
        return readable(self.path)


_VERSIONS = (
    sa.select(
        files.c.id.label("file_id"),
        *files.c["folder", "name"],
        versions.c.version.label("number"),
        *versions.c["content_id", "compression", "mtime_ns"],
        *contents.c["digest", "complete", "kind", "size"],
    )
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .join(contents, contents.c.id == versions.c.content_id)
    .where(files.c.id == _FILE_ID)
)
_CURRENT = _VERSIONS.where(versions.c.version == files.c.version)
_NUMBERED = _VERSIONS.where(versions.c.version == sa.bindparam("number", type_=sa.BigInteger))
_ENTRY = files.select().where(files.c.id == _FILE_ID)
_NAMED = (
    sa.select(*files.c["id", "folder", "path"])
    .where(files.c.name.in_(MEMBERS))
    .order_by(files.c.id)
)


def entry(session: Session, file_id: int) -> sa.Row:
    """A file's row in the catalogue."""
    row = session.first(_ENTRY, file_id=file_id)
    if row is None:
        raise NotFoundError(f"the archive has no file with the id {file_id}")
    return row


def find_version(session: Session, file_id: int, number: int | None = None) -> Version | None:
    if number is None:
        row = session.first(_CURRENT, file_id=file_id)
    elif 0 < int(number) < 2**63:
        row = session.first(_NUMBERED, file_id=file_id, number=int(number))
    else:
        row = None
    return Version._make(row) if row else None


def version(session: Session, file_id: int, number: int | None = None) -> Version:
    """One version of a file; by default the current one."""
    if found := find_version(session, file_id, number):
        return found
    file = entry(session, file_id)
    if file.version is None:
        raise NotFoundError(f"{file.path} is not archived; it is {file.status}: {file.reason}")
    wanted = file.version if number is None else number
    raise NotFoundError(f"{file.path} has no version {wanted}; `archive show` lists them")


def resolve(session: Session, file: FileRef) -> int:
    """A file's id, from its id, its path or the end of its path."""
    text = str(int(file)) if isinstance(file, SupportsIndex) else os.fspath(file)
    if re.fullmatch(r"[0-9]{1,18}", text):
        if session.first(_ENTRY, file_id=int(text)):
            return int(text)
    typed = os.fsencode(os.path.expanduser(text))
    folder, name = os.path.split(os.path.abspath(typed))
    unescaped = re.sub(rb"\\x([89a-f][0-9a-f])", lambda code: bytes([int(code[1], 16)]), name)
    named = session.among(_NAMED, [name, unescaped])
    here = [row for row in named if row.folder in (folder, os.path.realpath(folder))]
    tail = "/" + readable(os.path.normpath(typed)).lstrip("/")
    ending = [r for r in named if r.path == tail or (r.path.endswith(tail) and typed[:1] != b"/")]
    found = here or ending
    if not found:
        raise NotFoundError(
            f"the archive has no file {readable(typed)}; `archive files` lists them"
        )
    if len(found) > 1:
        some = ", ".join(f"{row.path} (id {row.id})" for row in found[:4])
        raise UsageError(
            f"{len(found)} files are named {readable(typed)}; give a path or an id: {some}"
        )
    return found[0].id
