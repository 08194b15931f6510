"""This module implements `export`, which rebuilds files from the rows and checks their hashes."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple, TypeVar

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
from archive.query.read_ahead import reading_contents
from archive.store.catalogue import damaged_reads
from archive.store.catalogue.files import Version, unique_version_name
from archive.store.chunks.backend import LocationError
from archive.store.chunks.configure import get_readable_chunk_store
from archive.store.content.documents import load_document
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.maintain import copy_content, integrity
from archive.store.workers.batches import (
    SMALL_FILE_BYTES,
    count_useful_workers,
    group_small_files,
    run_batches,
)
from archive.system.paths import common_parent, decode_path, join_path, relative_path

UNVERIFIED = "unverified: it was only indexed, so its arrays were copied from the original"
_MAX_HELD_VERSIONS = 20_000  # A larger selection is read from the database once more.

Result = TypeVar("Result")
Action = Callable[[Session, Version, bytes], Iterable[Written]]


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


class _Run:
    """A run goes through the matching versions, each with its path below their common parent."""

    def __init__(
        self,
        session: Session,
        select: Callable[[], Iterator[Version | LostVersion]],
        number: int | None,
        layout: PathPattern | None,
    ) -> None:
        self.session, self._number, self._layout = session, number, layout
        self.first_versions = list(islice(select(), _MAX_HELD_VERSIONS))
        is_held = len(self.first_versions) < _MAX_HELD_VERSIONS
        self.list_versions = self.first_versions.__iter__ if is_held else select
        _require_arrays(session, self._list_loaded())
        self._parent = common_parent(version.folder for version in self._list_loaded())
        self.suspects: list[int] = []

    def _list_loaded(self) -> Iterator[Version]:
        return (version for version in self.list_versions() if isinstance(version, Version))

    def act_on(self, version: Version | LostVersion, act: Action) -> list[Written]:
        """Return the results of an action. A failure is one of them."""
        if isinstance(version, LostVersion):
            return [Written(version.label, error=version.message)]
        session, results = self.session, list[Written]()
        try:
            with soundness.diagnose_failures(session, version.file_id, version.content_id):
                version, name = output_version_and_name(
                    session, version, asked_for=bool(self._number)
                )
                if self._layout:
                    relative = self._layout.place(version, name)
                else:
                    relative = relative_path(join_path(version.folder, name), self._parent)
                for result in act(session, version, relative):
                    results.append(result)
        except DatabaseError:
            raise
        except ArchiveError as error:
            results.append(_failed_result(version, error))
            if isinstance(error, IntegrityError):
                self.suspects.append(version.content_id)
        return results


@contextmanager
def _start_run(
    database: Database,
    filters: Filters,
    number: int | None,
    layout: PathPattern | None,
    but: Container[tuple[int, int]] = (),
) -> Iterator[_Run]:
    with database.read() as session, session.lenient_text():
        session.prevent_table_drops()

        def select() -> Iterator[Version | LostVersion]:
            found = selection.select_versions(session, filters, number)
            return (one for one in found if isinstance(one, LostVersion) or one.key not in but)

        yield (run := _Run(session, select, number, layout))
    integrity.mark_suspect(database, run.suspects)


def act_on_each_file(
    database: Database,
    filters: Filters,
    act: Action,
    number: int | None = None,
    but: Container[tuple[int, int]] = (),
    layout: PathPattern | None = None,
) -> Iterator[Written]:
    """Act on each matching version, given its path below the selection's common parent.

    A failure is yielded, and the other files go on. `but` has the file ids and version numbers to
    pass over.
    """
    with _start_run(database, filters, number, layout, but) as run:
        for version in run.list_versions():
            yield from run.act_on(version, act)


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


def _list_notes(document: Document, version: Version) -> tuple[str, ...]:
    notes = unverified_notes(version)
    if broken := sorted({finding.rule for finding in find_validation_errors(document, version)}):
        notes += (f"has validation errors ({', '.join(broken)}); see --repair",)
    return notes


def export_exactly(
    to: Destination, document: Document, version: Version, relative: bytes
) -> Written:
    """Write a file as it was archived, and note any validation errors."""
    prepare_validation(document)
    target, written = _write_exactly(to, document, version, relative)
    return Written(version.label, target, notes=_list_notes(document, version), written=written)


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


class _ReadyFile(NamedTuple):
    """A ready file has been regenerated in memory, and its hash is confirmed."""

    content: bytes
    notes: tuple[str, ...]


_ReadyFiles = dict[tuple[int, int], _ReadyFile]  # The keys are those of versions.


def _size_of(version: Version | LostVersion) -> int:
    return version.size if isinstance(version, Version) and type(version.size) is int else 0


def _try_each(
    session: Session, step: Callable[[Version], Result], versions: Iterable[Version]
) -> dict[Version, Result]:
    """Return what a step gives for each version. One that fails is left out."""
    results = {}
    for version in versions:
        with suppress(ArchiveError), damaged_reads.contain_damage(session):
            results[version] = step(version)
    return results


def _regenerate_in_memory(document: Document, version: Version) -> bytes:
    prepare_validation(document)
    return b"".join(documents.verified_pieces(document, version.sha256))


def _regenerate_small_files(
    session: Session, batch: Sequence[Version | LostVersion]
) -> _ReadyFiles:
    """Regenerate the small files of a batch. One that fails is left out, to be tried by itself."""
    stored = (one for one in batch if isinstance(one, Version) and one.complete)
    small = [one for one in stored if 0 < _size_of(one) <= SMALL_FILE_BYTES]
    # Each step is taken for all files in a row, while its code is in the processor's cache.
    with reading_contents(session, small):
        loaded = _try_each(session, lambda one: load_document(session, one.content_id), small)
        contents = _try_each(session, lambda one: _regenerate_in_memory(loaded[one], one), loaded)
        notes = _try_each(session, lambda one: _list_notes(loaded[one], one), contents)
    return {one.key: _ReadyFile(contents[one], notes[one]) for one in notes}


class BatchRegenerator:
    """This regenerates small files in a worker, which sends their bytes back."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def run(self, batch: Sequence[Version | LostVersion]) -> _ReadyFiles:
        with self._database.read() as session, session.lenient_text():
            return _regenerate_small_files(session, batch)


def _write_file(
    to: Destination, ready: _ReadyFiles, session: Session, version: Version, relative: bytes
) -> list[Written]:
    if (file := ready.get(version.key)) is None:
        return [_export_file(to, session, version, relative)]
    target, written = to.write(
        relative, [file.content], version.compression, version.mtime_ns, version.path
    )
    return [Written(version.label, target, notes=file.notes, written=written)]


def export_files(
    database: Database,
    filters: Filters,
    to: Destination,
    number: int | None,
    layout: PathPattern | None,
) -> Iterator[Written]:
    with _start_run(database, filters, number, layout) as run:
        batches = group_small_files(run.list_versions(), _size_of)
        workers = count_useful_workers(database, map(_size_of, run.first_versions))
        here, task = partial(_regenerate_small_files, run.session), f"{__name__}:BatchRegenerator"
        for batch, ready in run_batches(database, batches, here, workers, task):
            act = partial(_write_file, to, ready)
            yield from to.finish_together(
                result for version in batch for result in run.act_on(version, act)
            )
