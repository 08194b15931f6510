"""This module stores an edited file as a new version, which shares the unchanged data."""

from __future__ import annotations

import tempfile
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cached_property
from typing import IO

from archive import formats
from archive.errors import UsageError
from archive.formats import read
from archive.ingest import label_index
from archive.model.blobs import Blob, OpenFile, Window
from archive.model.documents import Document, Part
from archive.model.spans import FileHasher
from archive.store.catalogue import add_versions
from archive.store.catalogue.files import Version
from archive.store.chunks.configure import open_writable_chunk_store
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import documents, headers, staging
from archive.store.content.staging import StagedDocument
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.index import observations
from archive.store.maintain.delete import release_writer
from archive.system.paths import decode_path


class Revision:
    """A revision is an edited file on its way into the archive.

    Changed data wait in a temporary file, since the archive is not read while it is written.
    """

    def __init__(self, old: Document, edited: Document, stack: ExitStack) -> None:
        self._stack = stack
        stored = {(id(part.data), id(part.heap)): n for n, part in enumerate(old.parts)}
        # This gives for each part the number of the old part whose data it shares, if any.
        self._origins = [stored.get((id(part.data), id(part.heap))) for part in edited.parts]
        parts = zip(edited.parts, self._origins, strict=True)
        self.edited = Document(
            edited.kind, [self._spooled(part) if old is None else part for part, old in parts]
        )

    @cached_property
    def _spool(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile())

    def _spool_blob(self, blob: Blob) -> Blob:
        start = self._spool.tell()
        try:
            self._spool.writelines(blob.pieces())
            self._spool.flush()
        except OSError as error:
            raise UsageError(
                f"the changed data cannot be written to {tempfile.gettempdir()}: {error.strerror}",
                remedy="TMPDIR chooses another folder",
            ) from None
        return Window(OpenFile(self._spool.fileno(), start + blob.size), start, blob.size)

    def _spooled(self, part: Part) -> Part:
        return replace(part, data=self._spool_blob(part.data), heap=self._spool_blob(part.heap))

    def finish(self, final: Document) -> None:
        """Hash `final`, which is `edited` with its last cards. The old version must be open."""
        hasher = FileHasher()
        for piece in formats.format_of(final).write(final):
            hasher.add(piece)
        parts = staging.stage_parts(final, headers.TemplateLearner())
        self._staged = StagedDocument(final, parts, hasher.sha256, hasher.size, hasher.packed_spans)

    def _insert(self, session: Session, version: Version, chunks: ChunkWriter) -> int:
        staged = self._staged
        old = {row.number: row for row in documents.read_part_rows(session, version.content_id)}
        if not old:
            raise UsageError("it was forgotten during the edit")
        chunks.write(session, staged.chunk_digests)
        content_id = documents.insert_contents(session, [staged])[staged.digest]
        for part, origin in zip(staged.parts, self._origins, strict=False):
            if origin is not None:
                part.shared = old[origin].data_id, old[origin].layout_id
        work = [(content_id, staged.document, part) for part in staged.parts]
        documents.write_parts(session, work, read.derive_columns)
        stored = documents.load_document(session, content_id)
        observations.index_observations(
            session, content_id, read.index_observations(stored, version.label)
        )
        return content_id

    def _commit(
        self, database: Database, version: Version, change: str, chunks: ChunkWriter
    ) -> int:
        staged, document = self._staged, self._staged.document
        new = [p for p in staged.parts if p.number < 0 or self._origins[p.number] is None]
        for part in new:
            staging.write_part_chunks(part, chunks)
        chunks.settle()
        database.require_room(chunks.buffered_bytes + staging.min_sql_bytes(new))
        documents.ensure_layouts(database, new)
        with database.write(alone=True) as session:
            content_id = documents.find_content_ids(session, [staged.digest]).get(staged.digest)
            content_id = content_id or self._insert(session, version, chunks)
            number = add_versions.add_edited_version(session, version, content_id, change)
            label_index.index_labelled_versions(session, [content_id])
            if version.current:
                pixel = formats.format_of(document).healpix(document, decode_path(version.name))
                add_versions.set_pixel(session, version.file_id, pixel)
        return number

    def store(self, database: Database, version: Version, change: str) -> int:
        """Commit the new version, and return its number."""
        chunks = ChunkWriter(open_writable_chunk_store(database))
        try:
            with closing(chunks):
                return self._commit(database, version, change, chunks)
        except UsageError as error:
            raise UsageError(error.message, file=error.file or version.label) from None
        finally:
            release_writer(database, chunks)
