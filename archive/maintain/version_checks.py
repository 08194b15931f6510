"""This module checks one stored version: its bytes, its index and its labels."""

from __future__ import annotations

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    IntegrityError,
    InternalError,
    Message,
)
from archive.export.selection import ENTRY_DAMAGED
from archive.formats import compression
from archive.formats.read import index_observations
from archive.ingest.label_index import read_labelled_observations
from archive.model.blobs import BytesBlob
from archive.model.documents import Document
from archive.model.spans import SpanRecorder
from archive.query import soundness
from archive.store.catalogue import damaged_reads, files, labels
from archive.store.content.documents import load_document, read_spans
from archive.store.db.session import Session
from archive.store.maintain import index_checks

_STALE_OBSERVATIONS = Message(
    "its observations disagree with its rows", remedy="`archive reindex` rebuilds them"
)
_MAX_CACHED_TABLE_BYTES = 96 << 20  # The limit applies to each file.


def _cache_tables(document: Document) -> None:
    """Read a document's tables into memory, as far as they fit.

    The observations and the hash each need every row, and this saves reading them from SQL twice.
    """
    room = _MAX_CACHED_TABLE_BYTES
    for part in document.parts:
        if part.layout and part.data.archived and part.data.size <= room:
            part.data = BytesBlob(part.data.read(0, part.data.size))
            room -= part.data.size


def check_version(
    session: Session, version: files.Version, new_spans: dict[str, bytes], *, index: bool
) -> str | None:
    """Return what is wrong with a version, or None. Damaged data raise IntegrityError.

    If it is sound but lacks the checksums of its spans, they are put in `new_spans`.
    """
    if version.compression not in (None, *compression.METHODS):
        return ENTRY_DAMAGED
    document = load_document(session, version.content_id)
    index = index and formats.find_format_of(document) is not None
    index = index and not index_checks.is_outdated(session, version.content_id)
    agrees, failures = True, list[Exception]()
    if index:
        _cache_tables(document)
        fresh = index_observations(document, version.label, failures)
        agrees = index_checks.has_matching_observations(session, version.content_id, fresh)
    lacks_spans = version.complete and not read_spans(session, version.content_id, version.digest)
    spans = SpanRecorder() if lacks_spans else None
    soundness.check_document(document, version.digest, complete=version.complete, spans=spans)
    if spans:
        new_spans[version.digest] = spans.pack(version.digest)
    if failures and not agrees:
        # These are the bytes whose observations ingest could read, so the failure is our own.
        raise InternalError.from_exception(failures[0])
    return None if agrees else _STALE_OBSERVATIONS


def check_labels(session: Session, row: sa.Row, path: str, *, index: bool) -> str | None:
    """Return what is wrong with a version's labels or with their observations, or None."""
    try:
        with damaged_reads.contain_damage(session):
            if not labels.LabelState.of_version(row).is_sealed:
                raise labels.make_damage_error()
            given = labels.read_labels(session, row.label_key)
            if not (given and index and row.findable):
                return None
            document = load_document(session, row.content_id)
            if index_checks.is_outdated(session, row.content_id) or not formats.find_format_of(
                document
            ):
                return None
            fresh = read_labelled_observations(document, given, path)
            agrees = index_checks.has_matching_observations(
                session, row.content_id, fresh, row.label_key
            )
            return None if agrees else _STALE_OBSERVATIONS
    except IntegrityError as error:
        return error.message
