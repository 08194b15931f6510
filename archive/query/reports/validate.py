"""This module checks stored files against their formats' specifications, for `validate`."""

from __future__ import annotations

import os
from collections.abc import Iterator
from itertools import chain

from archive.errors import IntegrityError, InternalError, Message, MissingFormatError, PackageError
from archive.formats import read
from archive.model.filters import Filters
from archive.model.results import FileEntry, FileFinding
from archive.query import documents, soundness
from archive.query.search.files import entries
from archive.store.catalogue import files
from archive.store.db.session import Session


def _of_file(session: Session, file: FileEntry) -> Iterator[FileFinding]:
    """Yield a stored file's findings. If it cannot be read or checked, that is a finding too."""
    version = files.version(session, file.id, file.version)
    try:
        with (
            soundness.diagnose_failures(session, file.id, version.content_id),
            documents.opened(session, version) as document,
        ):
            violations = read.findings(document, os.fsdecode(version.name))
            for finding in chain(violations, read.conflicts(document)):
                yield FileFinding(file.path, *finding)
    except (IntegrityError, InternalError, MissingFormatError, PackageError) as error:
        rule = "file.store" if isinstance(error, IntegrityError) else "file.format"
        yield FileFinding(file.path, None, "error", rule, Message(error.message, file=None))


def findings(session: Session, filters: Filters) -> Iterator[FileFinding]:
    session.hold_tables()
    for file in entries(session, filters):
        if file.status == "damaged" or (file.version is None and filters.file_ids):
            yield FileFinding(file.path, None, "error", f"file.{file.status}", file.reason or "")
        if file.version is not None:
            yield from _of_file(session, file)
