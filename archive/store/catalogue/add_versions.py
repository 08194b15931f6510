"""This module enters files and their versions in the catalogue."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from archive.errors import UsageError
from archive.sky import healpix
from archive.store.catalogue import lineages
from archive.store.catalogue.files import INGESTED, Version, is_version_sealed, seal_of_version
from archive.store.catalogue.labels import LabelState, set_label_states
from archive.store.db import bulk
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import contents, files, forgotten, versions
from archive.system import disk
from archive.system.paths import join_path, name_of, path_as_text, split_path

_NS_PER_SECOND = 1_000_000_000
_FILE_ID: sa.BindParameter[int] = sa.bindparam("file_id")
_OF_FILE = versions.c.file_id == _FILE_ID
_USED_NUMBERS = sa.union_all(
    sa.select(sa.func.max(versions.c.version)).where(_OF_FILE),
    sa.select(sa.func.max(forgotten.c.version)).where(forgotten.c.file_id == _FILE_ID),
)
_SELECT_VERSION = versions.select().where(_OF_FILE, versions.c.version == sa.bindparam("number"))
_LABEL_STATES = sa.select(*versions.c[LabelState._fields])
_LINEAGES_WITH_CONTENT = (
    sa.select(versions.c.lineage)
    .where(_OF_FILE, versions.c.content_id == sa.bindparam("content_id"))
    .correlate(None)
)
_IS_CURRENT = versions.c.version == sa.bindparam("number")
# A new content may supersede the last version of each lineage that has had that content, or else
# the current version.
_CANDIDATES = (
    versions.select()
    .where(
        _OF_FILE, versions.c.findable, versions.c.lineage.in_(_LINEAGES_WITH_CONTENT) | _IS_CURRENT
    )
    .order_by(versions.c.lineage.in_(_LINEAGES_WITH_CONTENT).desc(), versions.c.version.desc())
)
_LAST_INGESTED_CONTENT = (
    sa.select(versions.c.content_id)
    .where(_OF_FILE, versions.c.lineage == sa.bindparam("lineage"), versions.c.change == INGESTED)
    .order_by(versions.c.version.desc())
    .limit(1)
)
_SELECT_LAST_READ = (
    sa.select(
        *files.c["name", "status", "kind", "mtime_ns", "unedited_id"],
        *contents.c["size", "complete", "private"],
    )
    .outerjoin_from(files, contents, contents.c.id == files.c.unedited_id)
    .where(files.c.folder == sa.bindparam("folder"), files.c.name.in_(MEMBERS))
)


@dataclass
class Arrival:
    """An arrival is what an ingest found at one path, on its way into the catalogue."""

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
    seen_before: bool = False  # This is true if the archive already had the content.
    action: str = "new"


# This sets whichever columns are passed with it.
_UPDATE_FILE = files.update().where(files.c.id == _FILE_ID)


_LOCK_EXISTING_FILES = (
    sa.select(*files.c["id", "name", "version", "unedited_id", "unedited_digest", "status"])
    .add_columns(*files.c["size", "mtime_ns", "present"])
    .where(files.c.folder == sa.bindparam("folder"), files.c.name.in_(MEMBERS))
    .order_by(files.c.name)
    .with_for_update()
)


_SELECT_MOVE_CANDIDATES = (
    sa.select(*files.c["id", "folder", "name", "mtime_ns"])
    .distinct()
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(
        versions.c.content_id == sa.bindparam("content_id"),
        files.c.unedited_id == versions.c.content_id,
        files.c.mtime_ns.between(sa.bindparam("earliest"), sa.bindparam("latest")),
        files.c.size == sa.bindparam("size"),
    )
)


_LOCK_FILE_AT_PATH = (
    sa.select(files.c.id)
    .where(files.c.id == _FILE_ID)
    .where(files.c.folder == sa.bindparam("folder"), files.c.name == sa.bindparam("name"))
    .with_for_update()
)


def _fetch_by_path(
    session: Session, query: sa.Select, paths: Sequence[bytes]
) -> dict[bytes, sa.Row]:
    """Run a query for the names in each folder of these paths, and return its rows by path."""
    names_by_folder = defaultdict(list)
    for path in sorted(paths):
        folder, name = split_path(path)
        names_by_folder[folder].append(name)
    return {
        join_path(folder, row.name): row
        for folder, names in names_by_folder.items()
        for row in session.execute_for_members(query, names, folder=folder)
    }


def find_last_read(session: Session, paths: Sequence[bytes]) -> dict[bytes, sa.Row]:
    """Return each known file's row by path, with some columns of its unedited content."""
    return _fetch_by_path(session, _SELECT_LAST_READ, paths)


def _update_file(session: Session, file_id: int, values: Mapping[str, object]) -> None:
    session.execute(_UPDATE_FILE, file_id=file_id, **values)


def _disk_columns(arrival: Arrival) -> dict[str, object]:
    folder, name = split_path(arrival.path)
    return {
        "folder": folder,
        "name": name,
        "path": path_as_text(arrival.path),
        "present": True,
        "size": arrival.size,
        "mtime_ns": arrival.mtime_ns,
        "ctime_ns": arrival.ctime_ns,
        "fault": None if arrival.content_id else arrival.status,
        "reason": arrival.reason,
        "updated": time.time(),
    }


def pixel_columns(pixel: tuple[int, int] | None) -> dict[str, object]:
    """Return the HEALPix columns of `files` for an nside and a pixel number, or for None."""
    values = (*pixel, *healpix.pixel_range(*pixel)) if pixel else (None,) * 4
    names = ("healpix_nside", "healpix_pixnum", "healpix_first", "healpix_last")
    return dict(zip(names, values, strict=True))


def set_pixel(session: Session, file_id: int, pixel: tuple[int, int] | None) -> None:
    _update_file(session, file_id, pixel_columns(pixel))


def _current_version_columns(arrival: Arrival, version: int | None) -> dict[str, object]:
    return {
        "status": arrival.status,
        "kind": arrival.kind,
        "version": version,
        "content_id": arrival.content_id,
        "unedited_id": arrival.content_id,
        "unedited_digest": None,
        **pixel_columns(arrival.pixel),
    }


def _sealed_columns(arrival: Arrival, change: str = INGESTED) -> dict[str, object]:
    return {
        "compression": arrival.compression,
        "mtime_ns": arrival.mtime_ns,
        "change": change,
        "seal": seal_of_version(arrival.compression, arrival.mtime_ns, change),
    }


def _version_row(file_id: int, number: int, lineage: int, arrival: Arrival) -> dict[str, object]:
    return {
        "file_id": file_id,
        "version": number,
        "content_id": arrival.content_id,
        "created": time.time(),
        "lineage": lineage,
        "findable": True,
        **_sealed_columns(arrival),
    }


def record_arrivals(session: Session, arrivals: Sequence[Arrival]) -> list[int]:
    """Enter the arrivals in the catalogue, and set the `action` of each.

    Return the ids of the contents that may have become unused or superseded.
    """
    existing = _fetch_by_path(session, _LOCK_EXISTING_FILES, [arrival.path for arrival in arrivals])
    new, replaced = [], []
    move_finder = _MoveFinder(session, [a for a in arrivals if a.seen_before])
    for arrival in arrivals:
        row = existing.get(arrival.path)
        if (row is None or row.version is None) and (moved := move_finder.take_source(arrival)):
            moved_id, moved_from = moved
            if row:
                session.execute(files.delete().where(files.c.id == row.id))
            values = (
                _disk_columns(arrival) | pixel_columns(arrival.pixel) | {"moved_from": moved_from}
            )
            _update_file(session, moved_id, values)
            arrival.action = "moved"
        elif row is None:
            new.append(arrival)
        elif superseded := _revise_file(session, row, arrival):
            replaced.append(superseded)
    first_id = session.allocate("file", len(new))
    entries = [
        {"id": first_id + n}
        | _disk_columns(arrival)
        | _current_version_columns(arrival, arrival.content_id and 1)
        for n, arrival in enumerate(new)
    ]
    bulk.insert_mappings(session, files.name, entries)
    first_versions = [
        _version_row(first_id + n, 1, 1, a) for n, a in enumerate(new) if a.content_id
    ]
    bulk.insert_mappings(session, versions.name, first_versions)
    return replaced


def _append_version(
    session: Session, file_id: int, lineage: int | None, arrival: Arrival, change: str
) -> int:
    """Add a version to a lineage, whose labels it takes, or start a new one. Return its number."""
    number = next_version_number(session, file_id)
    entry = _version_row(file_id, number, lineage or number, arrival)
    entry |= _sealed_columns(arrival, change)
    if lineage:
        is_last = {"file_id": file_id, "lineage": lineage, "findable": True}
        for inherited in session.all(_LABEL_STATES.filter_by(**is_last)):
            entry |= inherited._asdict()
        session.execute(versions.update().filter_by(**is_last).values(findable=False))
    bulk.insert_mappings(session, versions.name, [entry])
    return number


def _switch_content(
    session: Session, row: sa.Row, arrival: Arrival, content_id: int
) -> dict[str, object]:
    """Add a version with this content if one is needed, and return the file's new columns."""
    candidates = session.all(
        _CANDIDATES, file_id=row.id, content_id=content_id, number=row.version or 0
    )
    for edit in (version for version in candidates if version.change != INGESTED):
        unedited = session.value(_LAST_INGESTED_CONTENT, file_id=row.id, lineage=edit.lineage)
        if unedited == content_id:
            # An earlier original is back on disk, so its edited version becomes current again.
            edited = {"content_id": edit.content_id, "unedited_digest": arrival.digest}
            return _current_version_columns(arrival, edit.version) | edited
    superseded = (
        version.lineage
        for version in candidates
        if lineages.content_contains(session, content_id, version.content_id)
    )
    lineage = next(superseded, None)
    number = _append_version(session, row.id, lineage, arrival, INGESTED)
    for old in candidates if lineage is None else ():
        if old.labelled and lineages.is_corrected_text(session, content_id, old.content_id):
            set_label_states(session, {(row.id, number): LabelState.of_version(old)})
    return _current_version_columns(arrival, number)


def _completes_indexed_file(
    session: Session, row: sa.Row, arrival: Arrival, content_id: int
) -> bool:
    """Return whether an arrival is the very file that was only indexed, now with its arrays."""
    return (
        (row.status, arrival.status) == ("indexed", "stored")
        and (row.size, row.mtime_ns) == (arrival.size, arrival.mtime_ns)
        and row.unedited_id is not None
        and lineages.content_contains(session, content_id, row.unedited_id)
    )


def _heal_version(session: Session, row: sa.Row, arrival: Arrival) -> None:
    """Take the time and compression of the current version from its original, if they are lost."""
    current = session.first(_SELECT_VERSION, file_id=row.id, number=row.version)
    if current and current.content_id == arrival.content_id and not is_version_sealed(current):
        damaged = versions.update().filter_by(file_id=row.id, version=row.version)
        session.execute(damaged.values(_sealed_columns(arrival)))
        arrival.action = "healed"


def _revise_file(session: Session, row: sa.Row, arrival: Arrival) -> int | None:
    """Update a known file from an arrival, and return the id of a content that it replaces."""
    values, replaced = _disk_columns(arrival), None
    if arrival.content_id is None:
        if row.version is None:
            values["status"] = arrival.status
        else:
            arrival.action = "kept"
            values["reason"] = f"the file now on disk is {arrival.status}: {arrival.reason}"
    elif arrival.content_id == row.unedited_id:
        arrival.action = "unchanged" if row.present else "returned"
        _heal_version(session, row, arrival)
    elif arrival.digest == row.unedited_digest:
        arrival.action, replaced = "unchanged", arrival.content_id
    elif _completes_indexed_file(session, row, arrival, arrival.content_id):
        arrival.action, replaced = "completed", row.unedited_id
        values |= _current_version_columns(arrival, row.version)
        current = versions.update().filter_by(file_id=row.id, version=row.version)
        session.execute(current.values(content_id=arrival.content_id))
    else:
        arrival.action = "updated" if row.version else "new"
        values |= _switch_content(session, row, arrival, arrival.content_id)
        replaced = row.unedited_id
    _update_file(session, row.id, values)
    return replaced


class _MoveFinder:
    """This finds the file that an arrival was moved from: same content, same time, and gone.

    The inode is no evidence, since file systems give a deleted file's inode to the next new file.
    """

    def __init__(self, session: Session, arrivals: Sequence[Arrival]) -> None:
        self._candidates = defaultdict(list)
        self._session = session
        wanted = {(a.content_id, (a.mtime_ns or 0) // _NS_PER_SECOND, a.size) for a in arrivals}
        for content_id, second, size in wanted:
            during = {
                "earliest": second * _NS_PER_SECOND,
                "latest": (second + 1) * _NS_PER_SECOND - 1,
            }
            for row in session.all(
                _SELECT_MOVE_CANDIDATES, content_id=content_id, size=size, **during
            ):
                self._candidates[content_id, row.mtime_ns].append(row)

    def take_source(self, arrival: Arrival) -> tuple[int, str] | None:
        """Return the id and the old path of the moved file, or None. Each is returned only once."""
        candidates = self._candidates.get((arrival.content_id, arrival.mtime_ns), [])
        own_name = name_of(arrival.path)
        candidates.sort(key=lambda candidate: candidate.name == own_name)
        while candidates:
            old = candidates.pop()
            path = join_path(old.folder, old.name)
            if disk.is_gone(path) and self._session.all(
                _LOCK_FILE_AT_PATH, file_id=old.id, folder=old.folder, name=old.name
            ):
                return old.id, path_as_text(path)
        return None


def add_edited_version(session: Session, version: Version, content_id: int, change: str) -> int:
    """Supersede a findable version with an edited content, and return the new version's number."""
    old = session.first(_SELECT_VERSION, file_id=version.file_id, number=version.number)
    if not (old and old.findable):
        raise UsageError("the file got a new version during the edit", remedy="Run the edit again")
    edited = Arrival(version.path, content_id=content_id, compression=version.compression)
    number = _append_version(session, version.file_id, old.lineage, edited, change)
    if_current = files.update().filter_by(id=version.file_id, version=version.number)
    session.execute(
        if_current.values(
            unedited_digest=sa.func.coalesce(files.c.unedited_digest, version.digest),
            version=number,
            content_id=content_id,
            updated=time.time(),
        )
    )
    return number


def next_version_number(session: Session, file_id: int) -> int:
    """Return the number of a file's next version. A backup may still hold a forgotten one."""
    return max(number or 0 for number in session.column(_USED_NUMBERS, file_id=file_id)) + 1
