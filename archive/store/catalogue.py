"""Which files there are, and their versions."""

from __future__ import annotations

import os
import re
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from archive.errors import NotFoundError, UsageError
from archive.sky import healpix
from archive.store.session import Session

FileRef = int | str | os.PathLike[str]
_SECOND = 1_000_000_000


def readable(path: bytes) -> str:
    r"""A path as text that both databases take: bytes that are not UTF-8 appear as \xe9."""
    return path.decode("utf-8", "backslashreplace")


def below(folder: bytes) -> tuple[str, tuple[bytes, ...]]:
    """A condition on `folder` for the files at any depth under it."""
    stem = folder.rstrip(b"/")
    return "(folder = ? OR (folder >= ? AND folder < ?))", (folder, stem + b"/", stem + b"0")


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


class _Row(NamedTuple):
    id: int
    version: int | None
    source_id: int | None
    source_digest: str | None
    status: str
    size: int | None
    mtime_ns: int | None
    present: bool


def _existing(session: Session, paths: Sequence[bytes]) -> dict[bytes, _Row]:
    names = defaultdict(list)
    for path in sorted(paths):
        folder, name = os.path.split(path)
        names[folder].append(name)
    sql = (
        f"SELECT name, {', '.join(_Row._fields)} FROM store_files WHERE folder = ? AND name IN (*)"
    )
    sql += " ORDER BY name FOR UPDATE" if session.postgres else ""
    return {
        os.path.join(folder, row[0]): _Row(*row[1:])
        for folder, some in names.items()
        for row in session.among(sql, some, folder)
    }


def _update(session: Session, file_id: int, values: dict[str, Any]) -> None:
    assignments = ", ".join(f"{name} = ?" for name in values)
    session.run(f"UPDATE store_files SET {assignments} WHERE id = ?", *values.values(), file_id)


def _on_disk(arrival: Arrival) -> dict[str, Any]:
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


def pixel_columns(pixel: tuple[int, int] | None) -> dict[str, Any]:
    values = (*pixel, *healpix.pixel_range(*pixel)) if pixel else (None,) * 4
    names = ("healpix_nside", "healpix_pixnum", "healpix_first", "healpix_last")
    return dict(zip(names, values, strict=True))


def set_pixel(session: Session, file_id: int, pixel: tuple[int, int] | None) -> None:
    _update(session, file_id, pixel_columns(pixel))


def _current(arrival: Arrival, version: int | None) -> dict[str, Any]:
    return {
        "status": arrival.status,
        "kind": arrival.kind,
        "version": version,
        "content_id": arrival.content_id,
        "source_id": arrival.content_id,
        "source_digest": None,
        **pixel_columns(arrival.pixel),
    }


_VERSION = ("file_id", "version", "content_id", "compression", "mtime_ns", "created", "change")


def _version(file_id: int, number: int, arrival: Arrival) -> tuple[Any, ...]:
    return (
        file_id,
        number,
        arrival.content_id,
        arrival.compression,
        arrival.mtime_ns,
        time.time(),
        "ingested",
    )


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
            if row:
                session.run("DELETE FROM store_files WHERE id = ?", row.id)
            values = _on_disk(arrival) | pixel_columns(arrival.pixel) | {"moved_from": moved[1]}
            _update(session, moved[0], values)
            arrival.action = "moved"
        elif row is None:
            new.append(arrival)
        elif superseded := _revise(session, row, arrival):
            replaced.append(superseded)
    first = session.allocate("file", len(new))
    files = [
        {"id": first + n} | _on_disk(arrival) | _current(arrival, arrival.content_id and 1)
        for n, arrival in enumerate(new)
    ]
    session.insert(
        "store_files", list(files[0]) if files else [], [list(f.values()) for f in files]
    )
    versions = [_version(first + n, 1, a) for n, a in enumerate(new) if a.content_id]
    session.insert("store_versions", _VERSION, versions)
    return replaced


def _revise(session: Session, row: _Row, arrival: Arrival) -> int | None:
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
        sql = "UPDATE store_versions SET content_id = ? WHERE file_id = ? AND version = ?"
        session.run(sql, arrival.content_id, row.id, row.version)
    else:
        number = (row.version or 0) + 1
        arrival.action = "updated" if row.version else "new"
        values |= _current(arrival, number)
        session.insert("store_versions", _VERSION, [_version(row.id, number, arrival)])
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
            for file_id, folder, name, mtime_ns in session.all(
                "SELECT DISTINCT f.id, f.folder, f.name, f.mtime_ns FROM store_versions v "
                "JOIN store_files f ON f.id = v.file_id AND f.source_id = v.content_id "
                "WHERE v.content_id = ? AND f.mtime_ns BETWEEN ? AND ? AND f.size = ?",
                *(content_id, second * _SECOND, (second + 1) * _SECOND - 1, size),
            ):
                self._found[content_id, mtime_ns].append((file_id, folder, name))

    def take(self, arrival: Arrival) -> tuple[int, str] | None:
        candidates = self._found.get((arrival.content_id, arrival.mtime_ns), [])
        own_name = os.path.basename(arrival.path)
        candidates.sort(key=lambda candidate: candidate[2] == own_name)
        while candidates:
            file_id, folder, name = candidates.pop()
            path = os.path.join(folder, name)
            if is_gone(path):
                sql = "SELECT 1 FROM store_files WHERE id = ? AND folder = ? AND name = ?"
                sql += " FOR UPDATE" if self._session.postgres else ""
                if self._session.all(sql, file_id, folder, name):
                    return file_id, readable(path)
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
    sql = (
        "SELECT 1 FROM store_files WHERE folder = ? AND name = ? AND present AND version IS "
        "NOT NULL"
    )
    return os.path.isfile(path) and bool(session.all(sql, os.path.realpath(folder), name))


def mark(session: Session, paths: Sequence[bytes], *, present: bool) -> None:
    sql = "UPDATE store_files SET present = ? WHERE folder = ? AND name = ?"
    session.each(sql, [(present, *os.path.split(path)) for path in sorted(paths)])


def add_edit(session: Session, version: Version, content_id: int, change: str) -> int:
    """Make an edited content the file's current version, unless the file has moved on."""
    number = version.number + 1
    changed = session.run(
        "UPDATE store_files SET source_digest = COALESCE(source_digest, ?), "
        "version = ?, content_id = ?, updated = ? WHERE id = ? AND "
        "version = ?",
        *(version.digest, number, content_id, time.time(), version.file_id, version.number),
    )
    if changed.rowcount != 1:
        raise UsageError("it got a new version during the edit; run the edit again")
    row = version.file_id, number, content_id, version.compression, None, time.time(), change
    session.insert("store_versions", _VERSION, [row])
    return number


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
    def label(self) -> str:
        return readable(self.path)


def version(session: Session, file_id: int, number: int | None = None) -> Version:
    """One version of a file; by default the current one."""
    rows = session.all(
        "SELECT f.id, f.folder, f.name, v.version, v.content_id, v.compression, v.mtime_ns, "
        "c.digest, c.complete, c.kind, c.size FROM store_files f "
        "JOIN store_versions v ON v.file_id = f.id JOIN store_contents c ON c.id = v.content_id "
        f"WHERE f.id = ? AND v.version = {'f.version' if number is None else int(number)}",
        file_id,
    )
    if rows:
        return Version(*rows[0])
    found = session.all(
        "SELECT path, status, reason, version FROM store_files WHERE id = ?", file_id
    )
    if not found:
        raise NotFoundError(f"the archive has no file with the id {file_id}")
    path, status, reason, current = found[0]
    if current is None:
        raise NotFoundError(f"{path} is not archived; it is {status}: {reason}")
    raise NotFoundError(
        f"{path} has no version {current if number is None else number}; `archive show` lists them"
    )


def resolve(session: Session, file: FileRef) -> int:
    """A file's id, from its id, its path or the end of its path."""
    text = str(int(file)) if hasattr(file, "__index__") else os.fspath(file)  # type: ignore[arg-type]
    if re.fullmatch(r"[0-9]{1,18}", text):
        if session.all("SELECT 1 FROM store_files WHERE id = ?", int(text)):
            return int(text)
    typed = os.fsencode(os.path.expanduser(text))
    folder, name = os.path.split(os.path.abspath(typed))
    unescaped = re.sub(rb"\\x([89a-f][0-9a-f])", lambda code: bytes([int(code[1], 16)]), name)
    sql = "SELECT id, folder, path FROM store_files WHERE name IN (?, ?) ORDER BY id"
    named = session.all(sql, name, unescaped)
    here = [row for row in named if row[1] in (folder, os.path.realpath(folder))]
    tail = "/" + readable(os.path.normpath(typed)).lstrip("/")
    ending = [r for r in named if r[2] == tail or (r[2].endswith(tail) and typed[:1] != b"/")]
    found = here or ending
    if not found:
        raise NotFoundError(
            f"the archive has no file {readable(typed)}; `archive files` lists them"
        )
    if len(found) > 1:
        some = ", ".join(f"{row[2]} (id {row[0]})" for row in found[:4])
        raise UsageError(
            f"{len(found)} files are named {readable(typed)}; give a path or an id: {some}"
        )
    return found[0][0]
