"""This module commits a batch of files. Every worker of an ingest runs it, also on a cluster."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress

from archive.errors import MALFORMED_DATA, DatabaseError, IntegrityError
from archive.ingest.commit import PendingFile, queue_commands, write_files, write_labels
from archive.ingest.options import IngestOptions
from archive.ingest.reading import FileReader, make_failed_file
from archive.model.ingest_report import Outcome
from archive.query import documents
from archive.store.catalogue import add_versions
from archive.store.catalogue.add_versions import Arrival
from archive.store.chunks.configure import get_chunk_store
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import staging
from archive.store.content.documents import ensure_layouts, find_content_ids, load_document
from archive.store.db.database import Database
from archive.store.db.driver_errors import ConflictError, NoRoomError, RejectedError
from archive.store.db.session import Session
from archive.store.index import observations
from archive.store.maintain import integrity
from archive.store.maintain.delete import discard_claimed_chunks, release_writer
from archive.system.paths import path_as_text

# A commit holds more content only if one file does, or if the chunk store wants larger batches.
_MAX_COMMIT_BYTES = 32 << 20
# So many ids are reserved for a file whose observations were not counted.
_UNCOUNTED_OBSERVATION_IDS = 1 << 32
_MAX_COMMIT_ATTEMPTS = 8


class BatchIngester:
    """A batch ingester reads files and stores them, many in one commit."""

    def __init__(self, database: Database, options: IngestOptions) -> None:
        self._database = database
        self._options = options
        self._reader = FileReader(database, options)

    def run(self, paths: Sequence[bytes]) -> list[Outcome]:
        """Ingest files, and return their outcomes in the same order.

        A file that fails is recorded with its reason. Only a failure of the database is raised.
        """
        outcomes: list[Outcome] = []
        while rest := paths[len(outcomes) :]:
            try:
                outcomes += self._ingest_one_commit(rest)
            except NoRoomError as error:
                if len(rest) == 1:
                    return [*outcomes, self.record_failure(rest[0], f"it does not fit: {error}")]
                middle = len(rest) // 2
                outcomes += self.run(rest[:middle]) + self.run(rest[middle:])
        return outcomes

    def _ingest_one_commit(self, paths: Sequence[bytes]) -> list[Outcome]:
        """Ingest files from the start of `paths`, as many as fit in one commit."""
        with self._database.read() as session:
            previous = add_versions.find_last_read(session, paths)
            chunk_store = get_chunk_store(session)
        chunks = ChunkWriter(chunk_store)
        max_bytes = max(_MAX_COMMIT_BYTES, chunk_store.batch_bytes)
        try:
            with closing(chunks), ExitStack() as stack:
                files = list(
                    self._reader.read_until_full(iter(paths), previous, stack, chunks, max_bytes)
                )
                chunks.settle()
                self._commit_or_isolate(files, chunks)
        except NoRoomError:
            with suppress(NoRoomError):
                discard_claimed_chunks(self._database, chunks.owner)
            raise
        arrivals = [file.arrival for file in files]
        failed = any(arrival.content_id is None for arrival in arrivals)
        release_writer(self._database, chunks, failed=failed)
        return [
            Outcome(path_as_text(a.path), a.status, a.kind, a.action, a.reason) for a in arrivals
        ]

    def record_failure(self, path: bytes, reason: str) -> Outcome:
        """Record a file that could not be read at all."""
        with self._database.write() as session:
            add_versions.record_arrivals(session, [Arrival(path, status="damaged", reason=reason)])
        return Outcome(path_as_text(path), "damaged", None, "new", reason)

    def _commit_or_isolate(self, files: list[PendingFile], chunks: ChunkWriter) -> None:
        """Commit files together. If that fails, commit each alone, and record those that fail."""
        try:
            self._commit(files, chunks)
        except Exception as error:
            if isinstance(error, DatabaseError) and not isinstance(error, RejectedError):
                raise
            if len(files) > 1:
                for n in range(len(files)):
                    alone = files[n : n + 1]
                    self._commit_or_isolate(alone, chunks)
                    files[n] = alone[0]
            else:
                files[0] = make_failed_file(files[0].arrival, error)
                with suppress(RejectedError):  # The database may refuse even its path.
                    self._commit(files, chunks)

    def _commit(self, files: list[PendingFile], chunks: ChunkWriter) -> None:
        self._check_known_contents(files)
        entries = iter(
            observations.make_index_entries(
                [observation for file in files for observation in file.cached_observations or ()]
            )
        )
        for file in files:
            file.entries = [next(entries) for _ in file.cached_observations or ()]
        parts = [part for file in files if file.staged for part in file.staged.parts]
        self._database.require_room(
            chunks.buffered_bytes + staging.min_sql_bytes(parts) if parts else 0
        )
        counts = (
            _UNCOUNTED_OBSERVATION_IDS
            if file.cached_observations is None
            else len(file.cached_observations)
            for file in files
            if file.staged
        )
        # Labels give a file a second set of observations, which may have one more and its summary.
        observation_ids = 2 * (sum(counts) + len(files)) if self._options.labels else sum(counts)
        ids = {"item": len(files) + 2 * len(parts), "observation": observation_ids}
        for attempt in range(_MAX_COMMIT_ATTEMPTS):
            try:
                ensure_layouts(self._database, parts)
                with self._database.write(ids=ids) as session:
                    write_files(session, files, chunks)
                    write_labels(session, files, self._options.labels)
                    queue_commands(session, files, self._options.command_folders)
                return
            except ConflictError:
                if attempt == _MAX_COMMIT_ATTEMPTS - 1:
                    raise
                time.sleep(0.02 * attempt * (1 + os.urandom(1)[0] / 64))

    def _check_known_contents(self, files: Sequence[PendingFile]) -> None:
        """Flag for healing each file whose content is stored already, but is damaged or suspect.

        A stored content must be sound before one more file relies on it.
        """
        digests = list(
            {file.staged.digest for file in files if file.staged and file.staged.complete}
        )
        broken = set()
        with self._database.read() as session:
            known = find_content_ids(session, digests)
            suspects = integrity.list_suspects(session) if known else set()
            for digest, content_id in known.items():
                if content_id in suspects or not _can_regenerate(session, content_id, digest):
                    broken.add(digest)
        for file in files:
            file.needs_healing = file.staged is not None and file.staged.digest in broken


def _can_regenerate(session: Session, content_id: int, digest: str) -> bool:
    try:
        documents.verify_hash(load_document(session, content_id), digest)
    except (IntegrityError, *MALFORMED_DATA):
        return False
    return True
