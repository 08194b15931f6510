"""This module checks the catalogue's consistency, and records the contents that failed a check."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import DatabaseError, IntegrityError
from archive.model.ingest_report import FAULT_STATUSES
from archive.store import schema
from archive.store.catalogue import damaged_reads
from archive.store.catalogue.files import Version, is_version_sealed
from archive.store.db.database import Database
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import files, versions
from archive.system.paths import join_path, path_as_text, split_path

log = logging.getLogger("archive")

_CHECK_FILES = f"PRAGMA integrity_check({files.name})"
_HISTORY = Lookup(
    sa.select(versions, *schema.contents.c["kind", "complete"]).outerjoin_from(
        versions, schema.contents, schema.contents.c.id == versions.c.content_id
    ),
    *versions.c["file_id", "version"],
)


def list_suspects(session: Session) -> set[int]:
    """Return the ids of the suspect contents, which failed a check and were not healed since."""
    return set(session.column(schema.suspects.select()))


def mark_suspect(database: Database, content_ids: Iterable[int]) -> None:
    """Mark contents as suspect, so that the next ingest reads their originals even if unchanged."""
    if rows := [{"content_id": content_id} for content_id in sorted(set(content_ids))]:
        # The database may be read-only.
        with suppress(DatabaseError), database.write() as session:
            session.execute_many(session.upsert(schema.suspects).on_conflict_do_nothing(), rows)


def clear_suspects(database: Database, content_ids: Sequence[int]) -> None:
    if content_ids:
        with suppress(DatabaseError), database.write() as session:
            cleared = schema.suspects.c.content_id.in_(MEMBERS)
            session.execute_for_members(schema.suspects.delete().where(cleared), content_ids)


def _select_versions_without_file() -> sa.Select:
    of_file = versions.c.file_id == files.c.id
    return sa.select(versions.c.file_id).where(~sa.exists().where(of_file))


def is_catalogue_whole(session: Session) -> bool:
    """Return whether a listing would show every file, whichever index of the table it uses."""
    if not session.postgres and session.run(_CHECK_FILES).scalar() != "ok":
        return False
    return session.first(_select_versions_without_file().limit(1)) is None


def correct_damaged_path(session: Session, version: Version, path: str) -> Version:
    """Return a version with its true path.

    A file's entry holds its path twice: as text, and as a folder and a name. If the two differ, the
    SQL index on folder and name decides.
    """
    if version.label == path:
        return version
    at_place = sa.select(files.c.id).filter_by(folder=version.folder, name=version.name)
    if session.value(at_place) == version.file_id:
        return version
    folder, name = split_path(path.encode())
    return version._replace(folder=folder, name=name)


def read_version_history(session: Session, file_id: int) -> Sequence[sa.Row]:
    """Return a file's versions in order, with the `kind` and `complete` of their contents."""
    return _HISTORY.read(session, file_id)


def explain_entry_fault(file: sa.Row, history: Sequence[sa.Row]) -> str | None:
    """Return how a file's entry contradicts itself or its versions, or None if it does not."""
    if file.path != path_as_text(join_path(file.folder, file.name)):
        return "its path was changed in the catalogue"
    current = next((row for row in history if row.version == file.version), None)
    if current is None:
        return (
            "its current version is lost" if history or file.status not in FAULT_STATUSES else None
        )
    if any(row.kind is None for row in history):
        return "the content of one of its versions is lost"
    for row in history:
        if not is_version_sealed(row):
            return f"the time, compression or history of version {row.version} was changed"
    if file.kind != current.kind:
        return "its kind was changed in the catalogue"
    status = "stored" if current.complete else "indexed"
    if (file.content_id, file.status) != (current.content_id, status):
        return "its entry disagrees with its current version"
    findable = sorted(row.lineage for row in history if row.findable)
    if not current.findable or findable != sorted({row.lineage for row in history}):
        return "its versions disagree on which of them searches should find"
    return None


def find_broken_pages(session: Session) -> list[str]:
    """Return what SQLite's own check of pages and indexes finds, since it has no page checksums."""
    if session.postgres:
        return []
    try:
        with damaged_reads.contain_damage(session):
            lines = session.run("PRAGMA integrity_check(10)").scalars().all()
    except IntegrityError:
        return ["some of its pages cannot be read"]
    return [" ".join(line.split()) for line in lines if line != "ok"]


def read_histories_ahead(session: Session, file_ids: Sequence[int]) -> None:
    _HISTORY.read_ahead(session, file_ids)


def warn_if_outdated(session: Session) -> None:
    if count := session.count(schema.outdated):
        log.warning(
            "The upgrade is unfinished, so searches may miss %d files. "
            "`archive upgrade` continues it.",
            count,
        )
