"""This module implements `archive reindex`, which rebuilds the index from what is stored."""

from __future__ import annotations

import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    ArchiveError,
    DatabaseError,
    IncompleteError,
    IntegrityError,
    InternalError,
    Message,
    MissingFormatError,
)
from archive.formats import read
from archive.ingest import label_index, labels, reread
from archive.model import records
from archive.model.documents import SOURCE_TYPE, Document
from archive.query import missing_formats
from archive.store import schema
from archive.store.catalogue import add_versions, damaged_reads
from archive.store.catalogue.files import get_version
from archive.store.content import documents, views
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.index import observations
from archive.store.schema import files, versions
from archive.system.paths import decode_path, join_path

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
_HAS_SOURCE = sa.exists().where(
    schema.parts.c.content_id == _CONTENT_ID, schema.parts.c.type == SOURCE_TYPE
)
_IS_FINDABLE = sa.exists().where(versions.c.content_id == _CONTENT_ID, versions.c.findable)
_ALL_CONTENTS = sa.select(
    _CONTENT_ID,
    schema.contents.c.kind,
    sa.case((_HAS_SOURCE, _FIRST_PATH.scalar_subquery())).label("label"),
    (_HAS_SOURCE & _IS_FINDABLE).label("has_tables"),
)
_CONTENTS_OF_FILES = _ALL_CONTENTS.where(
    _CONTENT_ID.in_(sa.select(versions.c.content_id).where(versions.c.file_id.in_(MEMBERS)))
)
_CURRENT_FILES = sa.select(*files.c["id", "folder", "name"], versions.c.labelled).where(
    files.c.content_id == sa.bindparam("content_id"),
    versions.c.file_id == files.c.id,
    versions.c.version == files.c.version,
)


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
    current = session.all(_CURRENT_FILES, content_id=content_id)
    never_labelled = (join_path(file.folder, file.name) for file in current if not file.labelled)
    labels.label_dates_in_names(session, dict.fromkeys(never_labelled, content_id))
    label_index.index_labelled_versions(session, [content_id], {content_id: document})
    for file in current:
        pixel = formats.format_of(document).healpix(document, decode_path(file.name))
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


def _rebuild_all(database: Database, content_ids: Sequence[int], failures: list[str]) -> int:
    """Reindex contents, and return how many. One that fails keeps the observations that it had."""
    pending, last_report = deque(content_ids), time.monotonic()
    while pending:
        with database.write(alone=True) as session:
            _rebuild_one_commit(session, pending, failures)
        if pending and time.monotonic() > last_report + _STEP_SECONDS:
            log.info("Indexed %d of %d files.", len(content_ids) - len(pending), len(content_ids))
            last_report = time.monotonic()
    if failures:
        raise IncompleteError(list(dict.fromkeys(failures)))
    return len(content_ids)


@contextmanager
def _noting_failure(label: str, failures: list[str]) -> Iterator[None]:
    try:
        yield
    except DatabaseError:
        raise
    except IntegrityError as error:
        failures.append(Message(error.message, file=label, remedy="Run `archive verify`"))
    except ArchiveError as error:
        failures.append(Message(error.message, file=label))


def reindex_files(database: Database, file_ids: Sequence[int]) -> int:
    """Read tables again and rebuild the observations, of these files or else of all.

    Return the number of contents. Only a named file of the kind `other` is read as a table.
    """
    failures = list[str]()
    try:
        for file_id in file_ids:
            with database.read() as session:
                version = get_version(session, file_id)
            if version.kind == formats.OTHER_KIND:
                with _noting_failure(version.label, failures):
                    reread.read_other_as_table(database, version)
        with database.read() as session:
            if file_ids:
                contents = session.execute_for_members(_CONTENTS_OF_FILES, file_ids)
            else:
                contents = list(session.all(_ALL_CONTENTS))
        contents = sorted(set(contents))
        for content in filter(lambda content: content.has_tables, contents):
            with _noting_failure(content.label, failures):
                reread.reread_tables(database, content.id, content.kind, content.label)
        return _rebuild_all(database, [content.id for content in contents], failures)
    finally:
        with database.write(alone=True) as session:
            settings.put_setting(session, settings.REINDEXED, repr(time.time()))
        views.update_views(database, formats.public_tables())


def reindex_outdated(database: Database) -> int:
    """Reindex the contents that an upgrade has marked as outdated, and return how many."""
    with database.read() as session:
        content_ids = session.column(schema.outdated.select().order_by("content_id"))
    if content_ids:
        log.info("Indexing %d files anew. If it is stopped, run it again.", len(content_ids))
        _rebuild_all(database, content_ids, [])
        log.info("Indexed %d of %d files.", len(content_ids), len(content_ids))
    return len(content_ids)
