"""This module reads files for an ingest, and takes each as far as it can go before a commit."""

from __future__ import annotations

import hashlib
import os
import stat
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from itertools import takewhile

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    ArchiveError,
    DamagedFileError,
    DatabaseError,
    InternalError,
    MissingExtraError,
    UnrecognisedFileError,
)
from archive.formats import read
from archive.ingest import truncated
from archive.ingest.commit import (
    PendingFile,
    make_changing_file,
    make_vanished_file,
    read_observations,
)
from archive.ingest.options import IngestOptions
from archive.ingest.scan import get_file_signature
from archive.model.blobs import EMPTY, Blob, BytesBlob, SharedFile, open_disk_file
from archive.model.documents import Document
from archive.store import schema
from archive.store.catalogue.add_versions import Arrival
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import headers, staging
from archive.store.db.database import Database
from archive.store.index import observations
from archive.system import disk
from archive.system.paths import decode_path, name_of

_MAX_READ_WHOLE_BYTES = 8 << 20
_KEPT_AND_CHANGED = "it has changed, and only --keep-others stores a file of no known kind"
_MAX_OPEN_FILES = 100  # A file that is only indexed stays open until its commit.
# Files of this many bytes take each step together. Even a tiny one counts, since it may stay open.
_GROUP_BYTES = 512 << 10
_MIN_BYTES_PER_FILE = 16 << 10
_MAX_REMARKS_SHOWN = 3
_KIND_OF_DIGEST = sa.select(schema.contents.c.kind).filter_by(digest=sa.bindparam("digest"))


def _wait_for_clock_tick(status: os.stat_result) -> None:
    """Wait until the file system's clock has moved on from a file's last change.

    A write within the same tick would leave the file's times alone, and never be noticed.
    """
    # FAT and some network shares count in seconds.
    tick = 0.02 if status.st_ctime_ns % 10**7 else 2.0
    age = time.time() - status.st_ctime
    if -tick < age < tick:
        time.sleep(tick - max(age, 0))


def make_failed_file(arrival: Arrival, error: Exception) -> PendingFile:
    failed = Arrival(
        arrival.path, arrival.size, arrival.mtime_ns, arrival.ctime_ns, "damaged", str(error)
    )
    if isinstance(error, FileNotFoundError) and disk.is_gone(arrival.path):
        return make_vanished_file(arrival)
    if isinstance(error, BlockingIOError):
        return make_changing_file(
            arrival, f"{error.strerror}. Ingest it again when that has finished"
        )
    if isinstance(error, UnrecognisedFileError):
        failed.status = "unrecognised"
        if isinstance(error, MissingExtraError):
            failed.ctime_ns = None
    elif not isinstance(error, DamagedFileError):
        failed.ctime_ns = None  # The cause may pass, so the next crawl tries again.
        if isinstance(error, OSError):
            failed.reason = f"it cannot be read: {error.strerror}"
        elif not isinstance(error, ArchiveError):
            failed.reason = str(InternalError.from_exception(error))
    failed.reason = ascii(failed.reason)[1:-1] if "\0" in str(failed.reason) else failed.reason
    return PendingFile(failed)


@dataclass
class _Reading:
    """A reading holds what is known of one file, between the steps that lead to its commit."""

    file: PendingFile
    previous: sa.Row | None
    index_only: bool
    opened: Blob = EMPTY
    content: Blob = EMPTY  # This is the opened file, decompressed if need be.
    document: Document | None = None
    has_failed: bool = False

    def attempt(self, step: Callable[[_Reading], None]) -> _Reading:
        """Take a step, unless an earlier one has failed."""
        if self.has_failed:
            return self
        failure: Exception | None = None
        try:
            step(self)
        except DatabaseError:
            raise
        except Exception as error:  # One bad file never stops the rest.
            failure = error
        if isinstance(self.opened, SharedFile):
            failure = self.opened.failure or failure
        if failure:
            self.file, self.has_failed = make_failed_file(self.file.arrival, failure), True
        return self


def _step_in_groups(
    step: Callable[[_Reading], None], readings: Iterable[_Reading]
) -> Iterator[_Reading]:
    """Take a step for several small files in a row, while its code is in the processor's cache."""
    group, group_bytes = [], 0
    for reading in readings:
        group.append(reading.attempt(step))
        group_bytes += max(reading.opened.size, reading.content.size, _MIN_BYTES_PER_FILE)
        # A table ends the group, since its rows may take far more memory than its bytes.
        parts = reading.document.parts if reading.document else ()
        if group_bytes > _GROUP_BYTES or any(part.layout for part in parts):
            yield from group
            group, group_bytes = [], 0
    yield from group


def _add_observations(reading: _Reading) -> None:
    file = reading.file
    assert file.staged is not None
    found = read_observations(file.staged, file.arrival)
    file.cached_observations = observations.collect_if_few(found)


def _summarise_remarks(remarks: Sequence[str]) -> str | None:
    shown = "; ".join(remarks[:_MAX_REMARKS_SHOWN])
    return (
        f"{shown}. `archive validate` lists more" if remarks[_MAX_REMARKS_SHOWN:] else shown or None
    )


def _choose_tables(previous: sa.Row | None) -> read.TableChoice:
    """Return which tables to read at a path. What `reindex` made a table stays one."""
    if previous is not None and previous.kind == formats.OTHER_KIND:
        return read.TableChoice.NONE
    return read.TableChoice.ANY if previous and previous.private else read.TableChoice.USUAL


class FileReader:
    """A file reader opens, parses and stages files. One that fails is returned with its reason."""

    def __init__(self, database: Database, options: IngestOptions) -> None:
        self._database = database
        self._options = options
        self._templates = headers.TemplateLearner()

    def read_until_full(
        self,
        paths: Iterator[bytes],
        previous: Mapping[bytes, sa.Row],
        stack: ExitStack,
        chunks: ChunkWriter,
        max_bytes: int,
    ) -> Iterator[PendingFile]:
        """Yield files from the start of `paths`, until they take about `max_bytes` of memory."""
        total_bytes = 0
        readings = (self._begin_reading(path, previous.get(path)) for path in paths)
        opened = _step_in_groups(partial(self._open_step, stack), readings)
        fitting = takewhile(lambda _: total_bytes <= max_bytes, opened)
        parsed = _step_in_groups(partial(self._parse_step, stack), fitting)
        for reading in _step_in_groups(partial(self._stage_step, chunks), parsed):
            yield reading.attempt(_add_observations).file
            total_bytes += reading.file.memory_bytes
            total_bytes += max_bytes // _MAX_OPEN_FILES if reading.index_only else 0

    def _begin_reading(self, path: bytes, previous: sa.Row | None) -> _Reading:
        # A file that is stored in full is never reduced to an index.
        is_stored = previous is not None and previous.status == "stored"
        index_only = self._options.index_only and not is_stored
        return _Reading(PendingFile(Arrival(path)), previous, index_only)

    def _open_step(self, stack: ExitStack, reading: _Reading) -> None:
        reading.opened = self._open(reading.file.arrival, stack, reading.index_only)

    def _open(self, arrival: Arrival, stack: ExitStack, index_only: bool) -> Blob:
        with ExitStack() as closer:
            source = closer.enter_context(open_disk_file(arrival.path))
            status = source.status
            if not stat.S_ISREG(status.st_mode):
                raise UnrecognisedFileError("it is not a regular file")
            arrival.size, arrival.mtime_ns, arrival.ctime_ns = get_file_signature(status)
            _wait_for_clock_tick(status)
            if source.size <= _MAX_READ_WHOLE_BYTES and not index_only:
                return BytesBlob(source.read(0, source.size))
            stack.push(closer.pop_all())
            return source

    def _keeps_as_other(self, arrival: Arrival, previous: sa.Row | None) -> bool:
        """Return whether a file of no known kind is to be stored under the kind `other`.

        A file that had a known kind is not, since zeros in place of a frame are damage. One that
        was kept before may be read again without --keep-others, if it is unchanged.
        """
        if previous is None or previous.kind is None:
            return self._options.keep_others
        is_the_same = (previous.size, previous.mtime_ns) == (arrival.size, arrival.mtime_ns)
        return previous.kind == formats.OTHER_KIND and (self._options.keep_others or is_the_same)

    def _is_stored_as_other(self, opened: Blob) -> bool:
        """Return whether the archive has these very bytes under the kind `other`."""
        digest = hashlib.sha256()
        for piece in opened.pieces():
            digest.update(piece)
        with self._database.read() as session:
            return session.value(_KIND_OF_DIGEST, digest=digest.hexdigest()) == formats.OTHER_KIND

    def _read_document(
        self, opened: Blob, arrival: Arrival, previous: sa.Row | None, stack: ExitStack
    ) -> tuple[Document, Blob]:
        """Return a file's document and its content, and note its compression in the arrival."""
        trusted, tables = self._options.trust_compressed, _choose_tables(previous)
        try:
            source, arrival.compression = read.unpack_content(
                opened, stack, tables, trusted=trusted
            )
            document = read.read_document(source, tables)
            # A file that was kept as it is stays so when it is moved or copied.
            if document.source is None or not self._is_stored_as_other(opened):
                return document, source
        except UnrecognisedFileError:
            if not self._keeps_as_other(arrival, previous):
                if previous is not None and previous.kind == formats.OTHER_KIND:
                    raise UnrecognisedFileError(_KEPT_AND_CHANGED) from None
                raise
        arrival.compression = None
        return formats.require_format(formats.OTHER_KIND).read(opened), opened

    def _parse_step(self, stack: ExitStack, reading: _Reading) -> None:
        reading.document, reading.content = self._read_document(
            reading.opened, reading.file.arrival, reading.previous, stack
        )

    def _stage_step(self, chunks: ChunkWriter, reading: _Reading) -> None:
        document, source, arrival = reading.document, reading.content, reading.file.arrival
        assert document is not None
        reader, index_only = formats.format_of(document), reading.index_only
        if document.source is not None:
            staged = staging.stage_source(document, chunks, self._templates)
            arrival.reason = _summarise_remarks([remark for _, remark in reader.remarks(document)])
        else:
            staged = staging.stage_document(
                document, reader.write, source, chunks, self._templates, index_only=index_only
            )
        if not staged.complete:
            arrival.status = "indexed"
            staged.digest = staging.indexed_fingerprint(staged.digest, arrival.mtime_ns)
        arrival.kind = document.kind
        arrival.pixel = reader.healpix(document, decode_path(name_of(arrival.path)))
        if reading.previous:
            self._refuse_if_cut_off(staged, reading.previous)
        reading.file.staged = staged

    def _refuse_if_cut_off(self, staged: staging.StagedDocument, previous: sa.Row) -> None:
        """Raise DamagedFileError if a file is only the start of what it was before.

        A file of no known kind is exempt, since a log, for example, may well be emptied. So is a
        text that ends with a whole line, since its last rows may have been deleted.
        """
        source = staged.document.source
        if source and source.read(max(0, source.size - 4), 4).rstrip(b"\0").endswith(
            (b"\n", b"\r")
        ):
            return
        if staged.size < (previous.size or 0) and previous.kind != formats.OTHER_KIND:
            with self._database.read() as session:
                if truncated.is_start_of(
                    session, staged, previous.unedited_id, complete=previous.complete
                ):
                    raise DamagedFileError(
                        f"it is the first {staged.size} of the {previous.size} bytes that it had. "
                        "Is it still being copied?",
                        remedy="If you cut it, give it another name",
                    )
