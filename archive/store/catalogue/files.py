"""Which files there are, and their versions. recording.py enters them."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Sequence
from typing import NamedTuple, SupportsIndex

import sqlalchemy as sa

from archive.errors import IntegrityError, NotFoundError, UsageError
from archive.model.arguments import FileRef
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import contents, files, versions

INGESTED = "ingested"  # the `change` of a version that was read from disk, and is no edit
_LONGEST_STEM = 230  # leaves room within the 255 bytes of a name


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


_FILE_ID: sa.BindParameter[int] = sa.bindparam("file_id")


def own_name(session: Session, version: Version) -> bytes:
    """A name that no other file of its folder has: frame.v3.fits.gz for an earlier version."""
    if version.current:
        return version.name
    found = re.fullmatch(rb"(?is)(.+?)((?:\.[a-z0-9]+)?(?:\.(?:gz|bz2|xz|fz))?)", version.name)
    stem, suffix = found.groups() if found else (version.name, b"")
    name = b"%s.v%d%s" % (stem[:_LONGEST_STEM], version.number, suffix)
    while session.first(sa.select(files.c.id).filter_by(folder=version.folder, name=name)):
        name = b"_" + name
    return name


def names_taken(session: Session, version: Version, names: Sequence[bytes]) -> bool:
    """Whether another file of its folder has one of these."""
    others = sa.select(files.c.id).where(files.c.id != version.file_id, files.c.name.in_(names))
    return session.first(others.where(files.c.folder == version.folder)) is not None


def in_folder(session: Session, folder: bytes, names: Sequence[str]) -> list[sa.Row]:
    """The id, version and path of the archived files that have these names, in this order."""
    wanted = list(map(os.fsencode, names))
    query = sa.select(*files.c["id", "version", "path", "name"]).filter_by(folder=folder)
    found = session.all(query.where(files.c.name.in_(wanted), files.c.version.is_not(None)))
    return sorted(found, key=lambda row: wanted.index(row.name))


def is_gone(path: bytes) -> bool:
    """False also where a folder that cannot be read hides the answer."""
    try:
        return not os.path.isfile(path) if os.lstat(path) else False
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)


def folders(session: Session) -> Sequence[bytes]:
    """Return every folder in which the catalogue has a file."""
    return session.column(sa.select(files.c.folder).distinct())


def _archived_paths(session: Session, *conditions: sa.ColumnElement[bool]) -> list[bytes]:
    query = sa.select(*files.c["folder", "name"]).where(files.c.version.is_not(None), *conditions)
    return [os.path.join(row.folder, row.name) for row in session.all(query)]


def originals_in(session: Session, folder: bytes) -> list[bytes]:
    """Return the paths of a folder's archived files that the last ingest found on disk."""
    return _archived_paths(session, files.c.folder == folder, files.c.present == sa.true())


def originals_like(session: Session, path: bytes) -> list[bytes]:
    """Return the paths of the archived files that had the name and the time of this file."""
    mtime_ns = min(os.stat(path).st_mtime_ns, 2**63 - 1)
    return _archived_paths(
        session, files.c.name == os.path.basename(path), files.c.mtime_ns == mtime_ns
    )


def mark(session: Session, paths: Sequence[bytes], *, present: bool) -> None:
    there = files.update().filter_by(folder=sa.bindparam("place"), name=sa.bindparam("called"))
    places = [os.path.split(path) for path in sorted(paths)]
    session.each(
        there.values(present=present),
        [{"place": folder, "called": name} for folder, name in places],
    )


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
    current: bool

    @property
    def key(self) -> tuple[int, int]:
        return self.file_id, self.number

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


_IS_CURRENT = versions.c.version == files.c.version
_INDEXED = versions.alias("indexed")


def _in_index(content_id: object, file_id: object, number: object) -> sa.Exists:
    """Whether the index of contents has a version. Adding zero keeps the search to that index."""
    return sa.exists().where(
        _INDEXED.c.content_id == content_id,
        _INDEXED.c.file_id + 0 == file_id,
        _INDEXED.c.version + 0 == number,
    )


_INDEX_AGREES = _in_index(*versions.c["content_id", "file_id", "version"])
_UNEDITED_SOURCE = sa.case((files.c.unedited_digest.is_(None), files.c.unedited_id))
# One flipped bit in this id would give another file's bytes, which pass their own hash. So two
# places must agree on it.
_CONTENT_ID = sa.case(
    (~_IS_CURRENT, sa.case((_INDEX_AGREES, versions.c.content_id))),
    (versions.c.content_id == files.c.content_id, versions.c.content_id),
    (files.c.unedited_id.in_([versions.c.content_id, files.c.content_id]), _UNEDITED_SOURCE),
)
_VERSIONS = (
    sa.select(
        files.c.id.label("file_id"),
        *files.c["folder", "name"],
        versions.c.version.label("number"),
        contents.c.id.label("content_id"),
        *versions.c["compression", "mtime_ns"],
        *contents.c["digest", "complete", "kind", "size"],
        _IS_CURRENT.label("current"),
    )
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .join(contents, contents.c.id == _CONTENT_ID)
    .where(files.c.id == _FILE_ID)
)
_CURRENT = _VERSIONS.where(_IS_CURRENT)
_NUMBERED = _VERSIONS.where(versions.c.version == sa.bindparam("number", type_=sa.BigInteger))
_ENTRY = files.select().where(files.c.id == _FILE_ID)
_NAMED = (
    sa.select(*files.c["id", "folder", "path"])
    .where(files.c.name.in_(MEMBERS))
    .order_by(files.c.id)
)


def seal_of_version(compression: str | None, mtime_ns: int | None, change: str) -> int:
    """Return the checksum of what a version records beside its content, which no hash covers.

    It is part of the database format.
    """
    return zlib.crc32(ascii((compression, mtime_ns, change)).encode())


def is_version_sealed(row: sa.Row) -> bool:
    """Return whether a row of `versions` agrees with its checksum."""
    return row.seal == seal_of_version(row.compression, row.mtime_ns, row.change)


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


def index_agrees(session: Session, row: sa.Row) -> bool:
    """With a row of `versions`."""
    return bool(session.value(_in_index(row.content_id, row.file_id, row.version).select()))


def has_version(session: Session, file_id: int, number: int) -> bool:
    """Whether the catalogue says so, even if that version cannot be given."""
    numbers = sa.select(versions.c.version).where(versions.c.file_id == file_id)
    return number in (entry(session, file_id).version, *session.column(numbers))


def version(session: Session, file_id: int, number: int | None = None) -> Version:
    """One version of a file; by default the current one."""
    if found := find_version(session, file_id, number):
        return found
    file = entry(session, file_id)
    if file.version is None:
        raise NotFoundError(f"{file.path} is not archived; it is {file.status}: {file.reason}")
    wanted = file.version if number is None else number
    if has_version(session, file_id, wanted):
        raise IntegrityError(f"{file.path}: its entry in the catalogue is damaged")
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
