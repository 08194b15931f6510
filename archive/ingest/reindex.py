"""This module implements `archive reindex`, which rebuilds observations from the stored rows."""

from __future__ import annotations

import logging
import os
import time
from collections import deque
from collections.abc import Sequence

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    IncompleteError,
    IntegrityError,
    InternalError,
    Message,
    MissingFormatError,
)
from archive.formats import read
from archive.model import records
from archive.model.documents import Document
from archive.query import missing_formats
from archive.store import schema
from archive.store.catalogue import add_versions, damaged_reads
from archive.store.content import documents
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.index import observations
from archive.store.schema import files, versions

log = logging.getLogger("archive")

_STEP_SECONDS = 2.0  # Commits, and reports of progress, are this far apart.
_MAX_CONTENTS_PER_COMMIT = 50  # PostgreSQL has only so many locks for their tables.
_CONTENT_ID = schema.contents.c.id
_FIRST_PATH = (
    sa.select(sa.func.min(files.c.path))
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(versions.c.content_id == _CONTENT_ID)
)
_CONTENT = sa.select(_CONTENT_ID, schema.contents.c.kind, _FIRST_PATH.label("label")).where(
    _CONTENT_ID == sa.bindparam("content_id")
)
_CURRENT_FILES = sa.select(*files.c["id", "name"]).filter_by(content_id=sa.bindparam("content_id"))


def _load_with_corrected_cells(session: Session, content_id: int) -> Document:
    """Load a document, after rewriting the rows of ASCII tables that have implied decimal points.

    Revision 0001 stored such numbers without their decimal points.
    """
    document = documents.load_document(session, content_id)
    stale = [
        number
        for number, part in enumerate(document.parts)
        if part.layout and any(map(records.implied_decimals, part.layout.columns))
    ]
    for number in stale:
        documents.rewrite_rows(session, content_id, document, number, read.derive_columns)
    return documents.load_document(session, content_id) if stale else document


def _rebuild_content(session: Session, content_id: int, label: str) -> None:
    document = _load_with_corrected_cells(session, content_id)
    observations.delete_observations(session, content_id)
    observations.index_observations(session, content_id, read.index_observations(document, label))
    for file in session.all(_CURRENT_FILES, content_id=content_id):
        pixel = formats.format_of(document).healpix(document, os.fsdecode(file.name))
        add_versions.set_pixel(session, file.id, pixel)


def _rebuild_one_commit(session: Session, pending: deque[int], failures: list[str]) -> None:
    """Reindex as many of the pending contents as fit in one commit."""
    deadline = time.monotonic() + _STEP_SECONDS
    for _ in range(min(len(pending), _MAX_CONTENTS_PER_COMMIT)):
        if content := session.first(_CONTENT, content_id=pending.popleft()):
            try:
                with damaged_reads.contain_damage(session, writing=True):
                    _rebuild_content(session, content.id, content.label)
            except IntegrityError as error:
                failures.append(
                    Message(error.message, file=content.label, remedy="Run `archive verify`")
                )
            except InternalError as error:
                failures.append(Message(error.message, file=content.label))
            except MissingFormatError:
                needs = missing_formats.explain_missing_format(session, content.kind)
                failures.append(Message(needs, file=content.label))
            session.execute(schema.outdated.delete().filter_by(content_id=content.id))
        if time.monotonic() > deadline:
            return


def _rebuild_all(database: Database, content_ids: Sequence[int]) -> int:
    """Reindex contents, and return how many. One that fails keeps the observations that it had."""
    pending, failures, last_report = deque(content_ids), list[str](), time.monotonic()
    while pending:
        with database.write(alone=True) as session:
            _rebuild_one_commit(session, pending, failures)
        if pending and time.monotonic() > last_report + _STEP_SECONDS:
            log.info("Indexed %d of %d files.", len(content_ids) - len(pending), len(content_ids))
            last_report = time.monotonic()
    if failures:
        raise IncompleteError(failures)
    return len(content_ids)


def reindex_archive(database: Database) -> int:
    """Rebuild the observations of every content, and return the number of contents."""
    with database.read() as session:
        content_ids = session.column(sa.select(_CONTENT_ID).order_by(_CONTENT_ID))
    try:
        return _rebuild_all(database, content_ids)
    finally:
        with database.write(alone=True) as session:
            settings.put_setting(session, settings.REINDEXED, repr(time.time()))


def reindex_outdated(database: Database) -> int:
    """Reindex the contents that an upgrade has marked as outdated, and return how many."""
    with database.read() as session:
        content_ids = session.column(schema.outdated.select().order_by("content_id"))
    if content_ids:
        log.info("Indexing %d files anew. If it is stopped, run it again.", len(content_ids))
        _rebuild_all(database, content_ids)
        log.info("Indexed %d of %d files.", len(content_ids), len(content_ids))
    return len(content_ids)
