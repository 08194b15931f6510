"""This module reads catalogue entries in a form that is equal in an archive and in its copy.

An entry is a file with its versions. The two archives give their contents different ids, so an
entry names a content by its digest.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any, NamedTuple

import sqlalchemy as sa

from archive.store import schema
from archive.store.catalogue import alias_checksum
from archive.store.db import bulk, settings
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import contents, files, versions
from archive.system.paths import path_as_text, split_path

# In a backup, this setting holds the identity of the archive that it was copied from.
ORIGIN_SETTING = "copy of"
# In a backup, this setting holds the checksum of the entries and aliases as they were copied.
SEAL_SETTING = "seal of the copy"


class PortableVersion(NamedTuple):
    version: int
    compression: str | None
    mtime_ns: int | None
    created: float
    change: str
    lineage: int
    findable: bool
    seal: int
    label_key: int
    rejected: bool
    labelled: float | None
    label_seal: int | None
    digest: str
    complete: bool
    is_current: bool
    is_source: bool  # This is true if the content is the one that was last read from disk.

    @property
    def key(self) -> tuple[int, float]:
        """Return the number and the time of creation, which together identify the version.

        Releases up to revision 0002 reused a number after a `forget`.
        """
        return self.version, self.created


# These fields are columns of `versions`.
_VERSION_COLUMNS = PortableVersion._fields[: PortableVersion._fields.index("digest")]
_FILE_COLUMNS = tuple(name for name in files.c.keys() if name not in ("content_id", "unedited_id"))
_get_place = itemgetter(_FILE_COLUMNS.index("folder"), _FILE_COLUMNS.index("name"))
_get_path = itemgetter(_FILE_COLUMNS.index("path"))
_SELECT_ALL = (
    sa.select(
        *files.c[_FILE_COLUMNS],
        *versions.c[_VERSION_COLUMNS],
        *contents.c["digest", "complete"],
        versions.c.content_id.is_not_distinct_from(files.c.content_id),
        versions.c.content_id.is_not_distinct_from(files.c.unedited_id),
    )
    .outerjoin_from(files, versions, versions.c.file_id == files.c.id)
    .outerjoin(contents, contents.c.id == versions.c.content_id)
    .order_by(files.c.id, versions.c.version)
)
_SELECT_BY_IDS = _SELECT_ALL.where(files.c.id.in_(MEMBERS))
_SELECT_FORGOTTEN = sa.select(*schema.forgotten.c["version", "created"]).where(
    schema.forgotten.c.file_id == sa.bindparam("file_id")
)


def _hash_values(*values: object) -> int:
    return int.from_bytes(hashlib.sha256(ascii(values).encode()).digest()[:16])


class PortableEntry(NamedTuple):
    file: tuple[Any, ...]
    versions: tuple[PortableVersion, ...]

    @property
    def id(self) -> int:
        return self.file[0]

    @property
    def place(self) -> tuple[bytes, bytes]:
        """Return the file's folder and name."""
        return _get_place(self.file)

    @property
    def path(self) -> str:
        return _get_path(self.file)

    def moved_to(self, path: bytes) -> PortableEntry:
        """Return this entry at another path, where no file lies on disk."""
        folder, name = split_path(path)
        moved = {"folder": folder, "name": name, "path": path_as_text(path), "present": False}
        columns = (
            dict(zip(_FILE_COLUMNS, self.file, strict=True)) | moved | {"moved_from": self.path}
        )
        return self._replace(file=tuple(columns.values()))

    @property
    def seal(self) -> int:
        """Return a checksum of the file's id, its path, its versions and their labels.

        It covers what a user can change, and not what `verify`, `reindex` or `upgrade` change.
        """
        history = [(version.version, version.created, version.digest) for version in self.versions]
        labelled = (version.label_seal for version in self.versions if version.labelled)
        return _hash_values(self.id, self.place, history, *labelled)


def _group_into_entries(rows: Iterable[sa.Row]) -> Iterator[PortableEntry]:
    width = len(_FILE_COLUMNS)
    for file, file_rows in groupby(rows, lambda row: row[:width]):
        history = (
            PortableVersion._make(row[width:]) for row in file_rows if row[width] is not None
        )
        yield PortableEntry(file, tuple(history))


def stream_entries(session: Session) -> Iterator[PortableEntry]:
    """Yield every entry, in the order of the file ids."""
    return _group_into_entries(session.stream(_SELECT_ALL))


def read_entries(session: Session, file_ids: Sequence[int]) -> list[PortableEntry]:
    return list(_group_into_entries(session.execute_for_members(_SELECT_BY_IDS, file_ids)))


def read_forgotten_keys(session: Session, file_id: int) -> set[tuple[int, float]]:
    """Return the keys of the file's versions that `forget` has deleted."""
    return {(row.version, row.created) for row in session.all(_SELECT_FORGOTTEN, file_id=file_id)}


def compute_catalogue_seal(session: Session) -> int:
    """Return the checksum of all entries and aliases.

    It is a sum, so that a change to one entry can update it without reading the others.
    """
    entries_seal = sum(entry.seal for entry in stream_entries(session))
    return entries_seal + alias_checksum.checksum_aliases(alias_checksum.read_alias_rows(session))


def mark_as_copy(session: Session, origin: str, total: int) -> None:
    """Record the identity of a backup's source, and the checksum of what was copied."""
    settings.put_setting(session, ORIGIN_SETTING, origin)
    settings.put_setting(session, SEAL_SETTING, str(total))


def make_file_row(entry: PortableEntry, content_ids: Mapping[str, int]) -> dict[str, object]:
    """Return an entry's row for `files`. `content_ids` has the target archive's ids, by digest."""
    current = next(
        (content_ids[version.digest] for version in entry.versions if version.is_current), None
    )
    source = next(
        (content_ids[version.digest] for version in entry.versions if version.is_source), None
    )
    return dict(zip(_FILE_COLUMNS, entry.file, strict=True)) | {
        "content_id": current,
        "unedited_id": source,
    }


def make_version_row(file_id: int, version: PortableVersion, content_id: int) -> dict[str, object]:
    columns = {name: getattr(version, name) for name in _VERSION_COLUMNS}
    return columns | {"file_id": file_id, "content_id": content_id}


def insert_entries(
    session: Session, new: Sequence[PortableEntry], content_ids: Mapping[str, int]
) -> None:
    bulk.insert_mappings(session, files.name, [make_file_row(entry, content_ids) for entry in new])
    rows = [
        make_version_row(entry.id, version, content_ids[version.digest])
        for entry in new
        for version in entry.versions
    ]
    bulk.insert_mappings(session, versions.name, rows)


def delete_entries(session: Session, file_ids: Sequence[int]) -> None:
    session.execute_for_members(versions.delete().where(versions.c.file_id.in_(MEMBERS)), file_ids)
    session.execute_for_members(files.delete().where(files.c.id.in_(MEMBERS)), file_ids)
