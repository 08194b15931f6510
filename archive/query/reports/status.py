"""This module reports on the whole archive for `status`, and on one file for `show`."""

from __future__ import annotations

import os
from functools import partial
from typing import cast

import sqlalchemy as sa

from archive.errors import Message
from archive.model.ingest_report import SUPPORTED_NAME_PATTERN
from archive.model.status import (
    ArchiveStatus,
    FileDetails,
    Holding,
    Lacking,
    Recent,
    VersionEntry,
    WatchedFolder,
)
from archive.query.filters import lacks, private_files
from archive.query.reports import alerts
from archive.query.search import result_cache
from archive.sky import times
from archive.store.catalogue import command_queue, watch_status
from archive.store.catalogue.files import is_under_folder
from archive.store.chunks.backend import ChunkStore, LocationError
from archive.store.chunks.configure import get_chunk_store
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.schema import contents, files, versions
from archive.system import disk
from archive.system.paths import path_as_text, split_path

_MAX_RECENT_FILES = 10
_LARGE_DATABASE_BYTES = 50 * 10**9
_IS_FOREIGN = (files.c.status == "unrecognised") & ~files.c.path.regexp_match(
    SUPPORTED_NAME_PATTERN
)
# This subquery can use the index on `fault`.
_FAULTY = sa.select(files.c.id).where(files.c.fault.is_not(None)).correlate(None)
_FAILED = files.c.id.in_(_FAULTY) & files.c.present & ~_IS_FOREIGN


def format_unix_time(seconds: float | None) -> str | None:
    """Return a Unix time as an ISO date and time in UTC."""
    return (
        None
        if seconds is None
        else times.format_mjd(times.UNIX_EPOCH_MJD + seconds / times.SECONDS_PER_DAY)
    )


def _count_by_kind_and_status(session: Session, shown: sa.ColumnElement[bool]) -> list[Holding]:
    query = (
        sa.select(
            *files.c["kind", "status"],
            sa.func.count().label("files"),
            sa.func.sum(sa.func.coalesce(selects.SIZE, 0)).label("bytes"),
            sa.func.sum(sa.case((files.c.present, 0), else_=1)).label("absent"),
        )
        .select_from(selects.FILES_AND_CONTENTS)
        .where(shown)
        .group_by(files.c.kind, files.c.status)
        .order_by(files.c.kind.nulls_last(), files.c.status)
    )
    return [
        Holding(
            kind=row.kind,
            status=row.status,
            files=row.files,
            bytes=int(row.bytes),
            absent=int(row.absent),
        )
        for row in session.all(query)
    ]


def _measure_database_bytes(database: Database, session: Session) -> int:
    if database.postgres:
        return session.value(sa.select(sa.func.pg_database_size(sa.func.current_database())))
    # Unlike the file's size, the count of pages includes those that are still only in the WAL.
    pages = sa.func.pragma_page_count().table_valued("page_count")
    page = sa.func.pragma_page_size().table_valued("page_size")
    size = sa.select(pages.c.page_count * page.c.page_size).join_from(pages, page, sa.true())
    return max(session.value(size), disk.read_status(database.name).st_size)


def list_recent_files(session: Session, test: sa.ColumnElement[bool]) -> list[Recent]:
    """Return the most recently updated files that pass the test, newest first."""
    latest = files.select().where(test).order_by(files.c.updated.desc()).limit(_MAX_RECENT_FILES)
    return [
        Recent(
            id=row.id,
            path=row.path,
            time=format_unix_time(row.updated),
            status=row.fault or row.status,
            reason=row.reason,
        )
        for row in session.all(latest)
    ]


def _list_command_failures(session: Session, folder: bytes) -> list[Recent]:
    return [
        Recent(
            id=row.id,
            path=row.path,
            time=format_unix_time(row.failed),
            status=row.status,
            reason=row.reason,
        )
        for row in command_queue.list_failures(session, folder, _MAX_RECENT_FILES)
    ]


def _describe_watch(
    session: Session, watch: watch_status.WatchStatus, hides_private: bool
) -> WatchedFolder:
    shown = private_files.select_shown(hides_private)
    due, failed = command_queue.count_commands(session, watch.folder)
    alive, last = watch.alive, split_path(os.fsencode(watch.last_path or ""))
    at_last = sa.tuple_(files.c.folder, files.c.name) == last
    is_hidden = session.value(sa.select(sa.exists().where(at_last, ~shown)))
    return WatchedFolder(
        folder=path_as_text(watch.folder),
        alive=alive,
        state=watch.state if alive or watch.state == "stopped" else "dead",
        backlog=watch.backlog,
        last_arrival=format_unix_time(watch.last_arrival),
        last_file=None if is_hidden else watch.last_path,
        failures=list_recent_files(session, _FAILED & shown & is_under_folder(watch.folder)),
        commands_due=due,
        commands_failed=failed,
        # What a command prints is not for the visitors of a server.
        command_failures=[] if hides_private else _list_command_failures(session, watch.folder),
    )


def _advise_on_arrays(session: Session, chunk_store: ChunkStore, database_bytes: int) -> str | None:
    """Return a problem with where the arrays are kept, or None if there is none."""
    if chunk_store.folder:  # S3 is not checked, since it may take long to fail.
        try:
            return chunk_store.explain_if_twin(session)
        except LocationError as error:
            return str(error)
    if (
        chunk_store.database.file
        and not chunk_store.location
        and database_bytes > _LARGE_DATABASE_BYTES
    ):
        return Message(
            "A file of this size is slow to write and to back up",
            remedy="To move its arrays out, run `archive copy NEW.db --arrays FOLDER`, and then "
            "use NEW.db",
        )
    return None


def describe_archive(
    database: Database, session: Session, hides_private: bool, *, brief: bool = False
) -> ArchiveStatus:
    """Return the result of `status`.

    If `brief` is set, the files that lack a name, time or position are not counted.
    """
    shown = private_files.select_shown(hides_private)
    holdings = _count_by_kind_and_status(session, shown)
    chunk_store, size = get_chunk_store(session), _measure_database_bytes(database, session)
    return ArchiveStatus(
        database=database.name,
        database_bytes=size,
        files=sum(holding["files"] for holding in holdings),
        versions=session.count(versions),
        observations=result_cache.get_or_compute(
            session, "count", partial(selects.count_observations, session)
        ),
        holdings=holdings,
        watches=[
            _describe_watch(session, watch, hides_private)
            for watch in watch_status.list_watch_statuses(session)
        ],
        failures=list_recent_files(session, _FAILED & shown),
        lacking=Lacking(name=0, time=0, position=0) if brief else lacks.count_lacking(session),
        arrays=chunk_store.location,
        arrays_bytes=chunk_store.size(session),
        arrays_note=_advise_on_arrays(session, chunk_store, size),
        alerts=list(alerts.find_alerts(session)),
    )


def _list_versions(session: Session, file_id: int) -> list[VersionEntry]:
    history = (
        sa.select(versions, contents.c.size, selects.SHA256.label("sha256"))
        .join_from(versions, contents, contents.c.id == versions.c.content_id)
        .where(versions.c.file_id == file_id)
        .order_by(versions.c.version)
    )
    return [
        VersionEntry(
            version=row.version,
            created=format_unix_time(row.created),
            change=row.change,
            size=row.size,
            sha256=row.sha256,
            compression=row.compression,
            findable=row.findable,
            rejected=bool(row.rejected),
        )
        for row in session.all(history)
    ]


def describe_file(session: Session, file_id: int) -> FileDetails:
    """Return a file's entry and versions. The caller fills in the other lists."""
    query = selects.FILES.add_columns(files.c.moved_from).where(files.c.id == file_id)
    entry = session.execute(query).one()._asdict()
    history = _list_versions(session, file_id)
    entry["ingested"] = next(
        (v["created"] for v in history if v["version"] == entry["version"]), None
    )
    unfilled: dict[str, list] = {name: [] for name in ("parts", "labels", "roles", "origins")}
    return cast(FileDetails, entry | {"versions": history} | unfilled)
