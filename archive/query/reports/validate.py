"""This module checks files against their formats' specifications, for `validate`."""

from __future__ import annotations

from collections.abc import Generator, Iterator

from archive.errors import (
    ArchiveError,
    IntegrityError,
    InternalError,
    Message,
    MissingFormatError,
    PackageError,
    UnrecognisedFileError,
)
from archive.formats import read
from archive.model.documents import Document
from archive.model.filters import Filters
from archive.model.results import FileEntry, FileFinding
from archive.query import documents, soundness
from archive.query.disk_files import DiskFile, open_disk_document
from archive.query.search.files import find_files
from archive.store.catalogue import files
from archive.store.db.session import Session
from archive.system.paths import name_of


def _find_faults(document: Document, path: str) -> Iterator[FileFinding]:
    findings = read.find_all_faults(document, name_of(path))
    return (FileFinding(path, *finding) for finding in findings)


def _validate_file(session: Session, file: FileEntry, number: int) -> Iterator[FileFinding]:
    """Yield a stored file's findings. If it cannot be read or checked, that is a finding too."""
    version = files.get_version(session, file.id, number)
    try:
        with (
            soundness.diagnose_failures(session, file.id, version.content_id),
            documents.open_document(session, version) as document,
        ):
            yield from _find_faults(document, file.path)
    except (IntegrityError, InternalError, MissingFormatError, PackageError) as error:
        rule = "file.store" if isinstance(error, IntegrityError) else "file.format"
        yield FileFinding(file.path, None, "error", rule, Message(error.message, file=None))


def validate_disk_file(file: DiskFile) -> Generator[FileFinding, None, int]:
    """Yield the findings of a file that is not archived, and return 0 if it was passed over."""
    try:
        with open_disk_document(file) as document:
            yield from _find_faults(document, file.label)
    except ArchiveError as error:
        is_unknown = isinstance(error, UnrecognisedFileError)
        if is_unknown and not file.is_named:
            return 0
        rule = "file.unrecognised" if is_unknown else "file.damaged"
        yield FileFinding(file.label, None, "error", rule, Message(error.message, file=None))
    return 1


def validate_files(
    session: Session, filters: Filters, number: int | None = None
) -> Generator[FileFinding, None, int]:
    """Yield the findings of the matching files, and return how many files were checked.

    `number` is the version to check. By default it is the newest that matches.
    """
    session.prevent_table_drops()
    checked = 0
    for file in find_files(session, filters):
        is_faulty = file.status == "damaged" or (file.version is None and filters.file_ids)
        if is_faulty and number in (None, file.version):
            yield FileFinding(file.path, None, "error", f"file.{file.status}", file.reason or "")
        if file.version is not None:
            checked += 1
            yield from _validate_file(session, file, number or file.version)
    return checked
