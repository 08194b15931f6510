"""Files as they came in, built from the rows and checked against their hash."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from dataclasses import replace

from archive import formats
from archive.errors import (
    ArchiveError,
    DatabaseError,
    IntegrityError,
    MissingFormatError,
    PackageError,
)
from archive.export.destinations import Destination, common_parent
from archive.formats import reading
from archive.model.documents import Document, Finding
from archive.model.filters import Filters
from archive.model.results import Written
from archive.query import documents, search
from archive.store import catalogue, integrity
from archive.store.catalogue import Version
from archive.store.database import Database
from archive.store.session import Session

HEAL = "Ingesting the original again heals it"
UNVERIFIED = "unverified: it was only indexed, so its arrays were copied from the original"


def _keys(session: Session, filters: Filters, number: int | None) -> Iterator[tuple[int, int]]:
    if number is not None:
        return ((file.id, number) for file in search.entries(session, filters) if file.version)
    named = bool(filters.file_ids) and not filters.on_content
    return search.archived(session, replace(filters, current=named))


def each_file(
    database: Database,
    filters: Filters,
    act: Callable[[Session, Version, bytes], Written | None],
    number: int | None = None,
) -> Iterator[Written]:
    """Act on each matching version, given its path below the selection's common parent."""
    suspects = []
    with database.read() as session:
        parent = common_parent(
            catalogue.entry(session, file_id).folder
            for file_id, _ in _keys(session, filters, number)
        )
        for key in _keys(session, filters, number):
            version = None
            try:
                version = catalogue.version(session, *key)
                name = version.name if number else catalogue.own_name(session, version)
                relative = os.path.relpath(os.path.join(version.folder, name), parent)
                result = act(session, version, relative)
            except DatabaseError:
                raise
            except ArchiveError as error:
                message = str(error)
                if version and isinstance(error, IntegrityError):
                    suspects.append(version.content_id)
                    message = f"{message}. {HEAL}"
                result = Written(version.label if version else "", error=message)
            if result:
                yield result
    integrity.mark_suspect(database, suspects)


def caveats(version: Version) -> tuple[str, ...]:
    return () if version.complete else (UNVERIFIED,)


def errors(document: Document, version: Version) -> list[Finding]:
    """None where its package cannot tell. That must not stop an export; `validate` reports it."""
    try:
        found = list(reading.findings(document, os.fsdecode(version.name)))
    except (MissingFormatError, PackageError):
        return []
    return [finding for finding in found if finding.severity == "error"]


def exact(to: Destination, document: Document, version: Version, relative: bytes) -> Written:
    formats.or_plain(document).prepare_check(document)
    target, written = to.write(
        relative, documents.checked(document, version.sha256), version.compression, version.mtime_ns
    )
    notes = caveats(version)
    if broken := sorted({finding.rule for finding in errors(document, version)}):
        notes += (f"has validation errors ({', '.join(broken)}); see --repair",)
    return Written(version.label, target, notes=notes, written=written)


def export(
    database: Database, filters: Filters, to: Destination, number: int | None
) -> Iterator[Written]:
    def act(session: Session, version: Version, relative: bytes) -> Written:
        with documents.opened(session, version) as document:
            return exact(to, document, version, relative)

    return each_file(database, filters, act, number)
