"""This module looks up archived files and their versions. `add_versions.py` enters them."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Callable, Sequence
from typing import NamedTuple, SupportsIndex

import sqlalchemy as sa

from archive.errors import IntegrityError, NotFoundError, UsageError
from archive.model.arguments import FileRef
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import contents, files, versions
from archive.system import disk, local_paths
from archive.system.local_paths import expand_typed, make_absolute, resolve_links
from archive.system.paths import (
    is_absolute,
    join_path,
    name_of,
    normalise_path,
    path_as_text,
    split_path,
    subfolder_bounds,
)

# This is the `change` of a version that was read from disk, and not made by an edit.
INGESTED = "ingested"
# This leaves room for a version number and a suffix within the 255 bytes of a file name.
_MAX_STEM_BYTES = 230


def is_under_folder(folder: bytes) -> sa.ColumnElement[bool]:
    """Return the SQL condition that a file lies in this folder, or at any depth under it."""
    low, high = subfolder_bounds(folder)
    return (files.c.folder == folder) | ((files.c.folder >= low) & (files.c.folder < high))


_FILE_ID: sa.BindParameter[int] = sa.bindparam("file_id")
_SELECT_NEIGHBOURS = sa.select(files.c.id).where(
    files.c.folder == sa.bindparam("folder"), files.c.name.in_(MEMBERS), files.c.id != _FILE_ID
)


def unique_version_name(session: Session, version: Version) -> bytes:
    """Return a name for a version that no other file of its folder has.

    The current version keeps the file's name. An earlier one gets a name like frame.v3.fits.gz.
    """
    if version.current:
        return version.name
    match = re.fullmatch(rb"(?is)(.+?)((?:\.[a-z0-9]+)?(?:\.(?:gz|bz2|xz|fz))?)", version.name)
    stem, suffix = match.groups() if match else (version.name, b"")
    name = b"%s.v%d%s" % (stem[:_MAX_STEM_BYTES], version.number, suffix)
    while session.first(sa.select(files.c.id).filter_by(folder=version.folder, name=name)):
        name = b"_" + name
    return name


def is_any_name_taken(session: Session, version: Version, names: Sequence[bytes]) -> bool:
    """Return whether another file in this version's folder has one of these names."""
    place = {"file_id": version.file_id, "folder": version.folder}
    return bool(session.execute_for_members(_SELECT_NEIGHBOURS, names, **place))


def find_files_in_folder(session: Session, folder: bytes, names: Sequence[str]) -> list[sa.Row]:
    """Return the id, version and path of a folder's archived files, in the order of `names`."""
    wanted = list(map(os.fsencode, names))
    query = sa.select(*files.c["id", "version", "path", "name"]).filter_by(folder=folder)
    rows = session.all(query.where(files.c.name.in_(wanted), files.c.version.is_not(None)))
    return sorted(rows, key=lambda row: wanted.index(row.name))


def list_folders(session: Session) -> Sequence[bytes]:
    """Return every folder in which the catalogue has a file."""
    return session.column(sa.select(files.c.folder).distinct())


def _archived_paths(session: Session, *conditions: sa.ColumnElement[bool]) -> list[bytes]:
    query = sa.select(*files.c["folder", "name"]).where(files.c.version.is_not(None), *conditions)
    return [join_path(row.folder, row.name) for row in session.all(query)]


def find_originals_in_folder(session: Session, folder: bytes) -> list[bytes]:
    """Return the paths of a folder's archived files that the last ingest found on disk."""
    return _archived_paths(session, files.c.folder == folder, files.c.present == sa.true())


def find_originals_like(session: Session, path: bytes) -> list[bytes]:
    """Return the paths of the archived files that had the name and the time of this file."""
    mtime_ns = min(disk.read_status(path).st_mtime_ns, 2**63 - 1)
    return _archived_paths(session, files.c.name == name_of(path), files.c.mtime_ns == mtime_ns)


def set_files_present(session: Session, paths: Sequence[bytes], *, present: bool) -> None:
    """Record whether the files at these paths are on disk."""
    at_path = files.update().filter_by(folder=sa.bindparam("place"), name=sa.bindparam("called"))
    places = [split_path(path) for path in sorted(paths)]
    session.execute_many(
        at_path.values(present=present),
        [{"place": folder, "called": name} for folder, name in places],
    )


class Version(NamedTuple):
    """A version is one state of an archived file, with the facts about its content."""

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
    current: bool
    label_key: int

    @property
    def key(self) -> tuple[int, int]:
        return self.file_id, self.number

    @property
    def path(self) -> bytes:
        return join_path(self.folder, self.name)

    @property
    def sha256(self) -> str | None:
        """Return the SHA-256 of the content, or None if the file was only indexed."""
        return self.digest if self.complete else None

    @property
    def label(self) -> str:
        """Return the file's path as text, for messages and results."""
        return path_as_text(self.path)


_IS_CURRENT = versions.c.version == files.c.version
_INDEXED = versions.alias("indexed")


def _is_in_content_index(content_id: object, file_id: object, number: object) -> sa.Exists:
    """Return the SQL condition that the index on `versions` by content lists this version.

    Adding zero to the other columns keeps the database from using the primary key instead.
    """
    return sa.exists().where(
        _INDEXED.c.content_id == content_id,
        _INDEXED.c.file_id + 0 == file_id,
        _INDEXED.c.version + 0 == number,
    )


_INDEX_AGREES = _is_in_content_index(*versions.c["content_id", "file_id", "version"])
_UNEDITED_SOURCE = sa.case((files.c.unedited_digest.is_(None), files.c.unedited_id))
# One flipped bit in a content id would give another file's bytes, which pass their own hash. So the
# id is used only if two stored copies of it agree.
_CONTENT_ID = sa.case(
    (~_IS_CURRENT, sa.case((_INDEX_AGREES, versions.c.content_id))),
    (versions.c.content_id == files.c.content_id, versions.c.content_id),
    (files.c.unedited_id.in_([versions.c.content_id, files.c.content_id]), _UNEDITED_SOURCE),
)
_ALL_VERSIONS = (
    sa.select(
        files.c.id.label("file_id"),
        *files.c["folder", "name"],
        versions.c.version.label("number"),
        contents.c.id.label("content_id"),
        *versions.c["compression", "mtime_ns"],
        *contents.c["digest", "complete", "kind", "size"],
        _IS_CURRENT.label("current"),
        versions.c.label_key,
    )
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .join(contents, contents.c.id == _CONTENT_ID)
)
_SELECT_FINDABLE_VERSIONS = _ALL_VERSIONS.add_columns(files.c.path).where(
    files.c.id.in_(MEMBERS), versions.c.findable
)
_SELECT_VERSIONS = _ALL_VERSIONS.where(files.c.id == _FILE_ID)
_SELECT_CURRENT_VERSION = _SELECT_VERSIONS.where(_IS_CURRENT)
_SELECT_NUMBERED_VERSION = _SELECT_VERSIONS.where(
    versions.c.version == sa.bindparam("number", type_=sa.BigInteger)
)
_VERSIONS_OF_FILE = Lookup(_ALL_VERSIONS, _ALL_VERSIONS.selected_columns.file_id)
_FILE_ROW = Lookup(files.select(), files.c.id)
_SELECT_PATHS = sa.select(*files.c["id", "path"]).order_by(files.c.id)
_SELECT_BY_NAME = _SELECT_PATHS.where(files.c.name.in_(MEMBERS))


def seal_of_version(compression: str | None, mtime_ns: int | None, change: str) -> int:
    """Return the checksum of what a version records beside its content, which no hash covers.

    It is part of the database format.
    """
    return zlib.crc32(ascii((compression, mtime_ns, change)).encode())


def is_version_sealed(row: sa.Row) -> bool:
    """Return whether a row of `versions` agrees with its checksum."""
    return row.seal == seal_of_version(row.compression, row.mtime_ns, row.change)


def get_file_row(session: Session, file_id: int) -> sa.Row:
    """Return a file's row in the catalogue, or raise NotFoundError."""
    row = _FILE_ROW.read_first(session, file_id)
    if row is None:
        raise NotFoundError(f"the archive has no file with the id {file_id}")
    return row


def find_version(session: Session, file_id: int, number: int | None = None) -> Version | None:
    """Return a version of a file, by default the current one, or None if it cannot be found."""
    if number is not None and (ahead := _VERSIONS_OF_FILE.find_ahead(session, file_id)):
        row = next((row for row in ahead if row.number == number), None)
    elif number is None:
        row = session.first(_SELECT_CURRENT_VERSION, file_id=file_id)
    elif 0 < int(number) < 2**63:
        row = session.first(_SELECT_NUMBERED_VERSION, file_id=file_id, number=int(number))
    else:
        row = None
    return Version._make(row) if row else None


def read_entries_ahead(session: Session, file_ids: Sequence[int]) -> list[Version]:
    """Read ahead for `get_file_row` and `find_version`, and return all versions of these files."""
    _FILE_ROW.read_ahead(session, file_ids)
    return list(map(Version._make, _VERSIONS_OF_FILE.read_ahead(session, file_ids)))


def load_findable_versions(
    session: Session, file_ids: Sequence[int]
) -> dict[tuple[int, int], Version]:
    """Return the findable versions of many files, by their keys, but none with a damaged path."""
    with session.using_indexes():
        rows = session.execute_for_members(_SELECT_FINDABLE_VERSIONS, file_ids)
    found = {}
    for *fields, path in rows:
        version = Version._make(fields)
        if version.label == path:
            found[version.key] = version
    return found


def list_edit_times(session: Session) -> dict[tuple[int, int], int]:
    """Return when each version that has no time of its own was made, in nanoseconds, by its key."""
    edits = sa.select(*versions.c["file_id", "version", "created"]).filter_by(mtime_ns=None)
    return {(row.file_id, row.version): int(row.created * 1e9) for row in session.all(edits)}


def version_matches_index(session: Session, row: sa.Row) -> bool:
    """Return whether the SQL index on `versions` has this row's file, number and content."""
    return bool(
        session.value(_is_in_content_index(row.content_id, row.file_id, row.version).select())
    )


def has_version(session: Session, file_id: int, number: int) -> bool:
    """Return whether the catalogue lists this version, even if it is too damaged to be read."""
    numbers = sa.select(versions.c.version).where(versions.c.file_id == file_id)
    return number in (get_file_row(session, file_id).version, *session.column(numbers))


def get_version(session: Session, file_id: int, number: int | None = None) -> Version:
    """Return a version of a file, by default the current one, or raise with the reason."""
    if found := find_version(session, file_id, number):
        return found
    file = get_file_row(session, file_id)
    if file.version is None:
        raise NotFoundError(f"{file.path} is not archived; it is {file.status}: {file.reason}")
    wanted = file.version if number is None else number
    if has_version(session, file_id, wanted):
        raise IntegrityError("its entry in the catalogue is damaged", file=file.path)
    raise NotFoundError(
        f"{file.path} has no version {wanted}", remedy="`archive show` lists its versions"
    )


def _match_paths(
    rows: Sequence[sa.Row], places: Sequence[str], ending: str, spell: Callable[[str], str]
) -> list[sa.Row]:
    """Return the files at one of these places or, if there are none, those with this ending."""
    wanted, ending = set(map(spell, places)), spell(ending)
    if at_places := [row for row in rows if spell(row.path) in wanted]:
        return at_places
    if is_absolute(ending):
        return [row for row in rows if spell(row.path) == ending]
    return [row for row in rows if spell(row.path).endswith(f"/{ending}")]


def resolve_file_id(session: Session, file: FileRef) -> int:
    """Return the id of the file that a user names by its id, its path or the end of its path."""
    text = str(int(file)) if isinstance(file, SupportsIndex) else os.fspath(file)
    if re.fullmatch(r"[0-9]{1,18}", text):
        if _FILE_ROW.read(session, int(text)):
            return int(text)
    typed = os.fsencode(expand_typed(text))
    folder, name = split_path(os.fsencode(normalise_path(make_absolute(text))))
    unescaped = re.sub(rb"\\x([89a-f][0-9a-f])", lambda code: bytes([int(code[1], 16)]), name)
    named = session.execute_for_members(_SELECT_BY_NAME, [name, unescaped])
    places = [path_as_text(join_path(one, name)) for one in (folder, resolve_links(folder))]
    ending = path_as_text(normalise_path(typed))
    matches = _match_paths(named, places, ending, str)
    if not matches and local_paths.IGNORES_CASE:
        pattern = f"(?i)/{re.escape(path_as_text(name))}$"
        in_any_case = session.all(_SELECT_PATHS.where(files.c.path.regexp_match(pattern)))
        matches = _match_paths(in_any_case, places, ending, str.lower)
    if not matches:
        raise NotFoundError(
            f"the archive has no file {path_as_text(typed)}",
            remedy="`archive files` lists the files",
        )
    if len(matches) > 1:
        examples = ", ".join(f"{row.path} (id {row.id})" for row in matches[:4])
        raise UsageError(
            f"{len(matches)} files are named {path_as_text(typed)}; give a path or an id: "
            f"{examples}"
        )
    return matches[0].id
