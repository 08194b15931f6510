"""This module implements `export`, which rebuilds files from the rows and checks their hashes."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path

from archive.errors import (
    ArchiveError,
    DatabaseError,
    IntegrityError,
    Message,
    MissingFormatError,
    PackageError,
)
from archive.export import selection, unpacked_names
from archive.export.destinations import Destination
from archive.export.path_pattern import PathPattern
from archive.export.selection import LostVersion
from archive.formats.read import prepare_validation, validate_document
from archive.model.documents import Document, Finding
from archive.model.filters import Filters
from archive.model.results import Written
from archive.query import documents, soundness
from archive.store.catalogue.files import Version, unique_version_name
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import get_readable_chunk_store
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.maintain import copy_content, integrity
from archive.system.paths import common_parent, decode_path, join_path, relative_path

UNVERIFIED = "unverified: it was only indexed, so its arrays were copied from the original"


class _WrittenDespiteDamage(IntegrityError):
    """The file came out exactly, though its rows are damaged in what only searches read."""

    target: Path
    written: bool


def _failed_result(version: Version, error: ArchiveError) -> Written:
    message = Message(error.message, file=error.file or version.label)
    if isinstance(error, IntegrityError):
        message = Message(message, remedy=soundness.HEAL_REMEDY)
    if isinstance(error, _WrittenDespiteDamage):
        return Written(version.label, error.target, message, written=error.written)
    return Written(version.label, error=message)


def output_version_and_name(
    session: Session, version: Version, *, asked_for: bool
) -> tuple[Version, bytes]:
    """Return the version with the compression that it is written in, and the name to write.

    An earlier version gets its number in its name, unless it was `asked_for` by that number.
    """
    named = version
    if unpacked_names.is_written_unpacked(version):
        named = version._replace(name=unpacked_names.distinct_unpacked_name(session, version))
        version = version._replace(compression=None)
    return version, named.name if asked_for else unique_version_name(session, named)


def _require_arrays(session: Session, chosen: Iterable[Version]) -> None:
    """Raise LocationError if a chosen file needs arrays that cannot be reached.

    This is called before the first file is written.
    """
    try:
        get_readable_chunk_store(session).check()
    except LocationError:
        if any(copy_content.list_chunk_digests(session, version.content_id) for version in chosen):
            raise


def act_on_each_file(
    database: Database,
    filters: Filters,
    act: Callable[[Session, Version, bytes], Iterable[Written]],
    number: int | None = None,
    but: Container[tuple[int, int]] = (),
    layout: PathPattern | None = None,
) -> Iterator[Written]:
    """Act on each matching version, given its path below the selection's common parent.

    A failure is yielded, and the other files go on. `but` has the file ids and version numbers to
    pass over.
    """
    suspects = []
    with database.read() as session, session.lenient_text():
        session.prevent_table_drops()

        def chosen() -> Iterator[Version | LostVersion]:
            found = selection.select_versions(session, filters, number)
            return (one for one in found if isinstance(one, LostVersion) or one.key not in but)

        _require_arrays(session, (one for one in chosen() if isinstance(one, Version)))
        parent = common_parent(one.folder for one in chosen() if isinstance(one, Version))
        for version in chosen():
            if isinstance(version, LostVersion):
                yield Written(version.label, error=version.message)
                continue
            results = list[Written]()
            try:
                with soundness.diagnose_failures(session, version.file_id, version.content_id):
                    version, name = output_version_and_name(
                        session, version, asked_for=bool(number)
                    )
                    relative = relative_path(join_path(version.folder, name), parent)
                    relative = layout.place(version, name) if layout else relative
                    for result in act(session, version, relative):
                        results.append(result)
            except DatabaseError:
                raise
            except ArchiveError as error:
                results.append(_failed_result(version, error))
                if isinstance(error, IntegrityError):
                    suspects.append(version.content_id)
            yield from results
    integrity.mark_suspect(database, suspects)


def unverified_notes(version: Version) -> tuple[str, ...]:
    return () if version.complete else (UNVERIFIED,)


def find_validation_errors(document: Document, version: Version) -> list[Finding]:
    """Return a document's validation errors, or none if its package is missing or fails.

    That must not stop an export, and `validate` reports it.
    """
    try:
        found = list(validate_document(document, decode_path(version.name)))
    except (MissingFormatError, PackageError):
        return []
    return [finding for finding in found if finding.severity == "error"]


def _write_exactly(
    to: Destination, document: Document, version: Version, relative: bytes
) -> tuple[Path, bool]:
    pieces = documents.verified_pieces(document, version.sha256)
    return to.write(relative, pieces, version.compression, version.mtime_ns, version.path)


def export_exactly(
    to: Destination, document: Document, version: Version, relative: bytes
) -> Written:
    """Write a file as it was archived, and note any validation errors."""
    prepare_validation(document)
    target, written = _write_exactly(to, document, version, relative)
    notes = unverified_notes(version)
    if broken := sorted({finding.rule for finding in find_validation_errors(document, version)}):
        notes += (f"has validation errors ({', '.join(broken)}); see --repair",)
    return Written(version.label, target, notes=notes, written=written)


def _export_file(to: Destination, session: Session, version: Version, relative: bytes) -> Written:
    try:
        with (
            soundness.diagnose_failures(session, version.file_id, version.content_id),
            documents.open_document(session, version) as document,
        ):
            return export_exactly(to, document, version, relative)
    except IntegrityError as damage:
        if not version.complete:
            raise
        # What searches see of a card or a cell may be damaged while its bytes are not.
        with documents.open_document(session, version, sealed=False) as document:
            try:
                target, written = _write_exactly(to, document, version, relative)
            except IntegrityError:
                raise damage from None
        error = _WrittenDespiteDamage(f"it was written exactly, but {damage.cause}")
        error.target, error.written = target, written
        raise error from None


def export_files(
    database: Database,
    filters: Filters,
    to: Destination,
    number: int | None,
    layout: PathPattern | None,
) -> Iterator[Written]:
    return act_on_each_file(
        database, filters, lambda *given: [_export_file(to, *given)], number, layout=layout
    )
