"""The only code that deletes what was archived."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

from archive.errors import DatabaseError
from archive.store import contents, layouts, owners, views
from archive.store.database import Database
from archive.store.session import Session

_CLAIM_LIFE = 2 * 86400  # seconds after which an ingest on another host is taken for dead


def doomed(session: Session, file_ids: Sequence[int], *, old_only: bool) -> list[tuple[Any, ...]]:
    """Each version that would go: file id, path, version, size, and whether it is on disk."""
    rows = session.among(
        "SELECT f.id, f.path, v.version, COALESCE(c.size, f.size), f.present AND "
        "COALESCE(v.content_id = f.source_id, 1 = 1) FROM store_files f "
        "LEFT JOIN store_versions v ON v.file_id = f.id LEFT JOIN store_contents c ON c.id = "
        "v.content_id "
        f"WHERE {'v.version < f.version AND' if old_only else ''} f.id IN (*)",
        file_ids,
    )
    return sorted(((*row[:4], bool(row[4])) for row in rows), key=lambda row: (row[1], row[2] or 0))


def delete(session: Session, versions: Sequence[tuple[Any, ...]], *, old_only: bool) -> int:
    """Needs a transaction that keeps other writers out. Returns the number of chunks freed."""
    touched = set()
    for file_id, _, number, *_ in versions:
        key = "FROM store_versions WHERE file_id = ? AND version = ?"
        touched.add(session.value(f"SELECT content_id {key}", file_id, number))
        session.run(f"DELETE {key}", file_id, number)
    if not old_only:
        session.among(
            "DELETE FROM store_files WHERE id IN (*)", sorted({row[0] for row in versions})
        )
    for content_id in sorted(touched - {None}):
        contents.delete_if_unused(session, content_id)
    unused = "SELECT id FROM store_templates EXCEPT SELECT template_id FROM store_parts"
    session.run(f"DELETE FROM store_cards WHERE block_id IN ({unused})")
    session.run(f"DELETE FROM store_templates WHERE id IN ({unused})")
    _drop_dead_claims(session)
    return session.run(
        "DELETE FROM store_chunks WHERE digest IN (SELECT digest FROM store_chunks "
        "EXCEPT SELECT digest FROM store_pieces EXCEPT SELECT digest FROM store_claims)"
    ).rowcount


def _drop_dead_claims(session: Session) -> None:
    for owner, last in session.all("SELECT owner, MAX(created) FROM store_claims GROUP BY owner"):
        if owners.is_alive(owner) is False or time.time() - last > _CLAIM_LIFE:
            session.run("DELETE FROM store_claims WHERE owner = ?", owner)


def _drop_empty_tables(database: Database) -> None:
    unused = (
        "SELECT id FROM store_layouts WHERE NOT public EXCEPT SELECT layout_id FROM store_parts"
    )
    while True:
        with database.write(alone=True) as session:
            if session.postgres:
                session.run("SET LOCAL lock_timeout = '2s'")
            found = session.all(f"{unused} LIMIT 50")
            for (layout_id,) in found:
                for view, table, _ in views.own_views(layouts.by_id(session, layout_id)):
                    session.run(f'DROP VIEW IF EXISTS "{view}"')
                    session.run(f"DROP TABLE IF EXISTS {table}")
                session.run("DELETE FROM store_layouts WHERE id = ?", layout_id)
        if not found:
            return


def reclaim(database: Database, freed_chunks: int) -> None:
    """Give free space back to the file system. What a reader blocks is left for the next time."""
    with suppress(DatabaseError):
        _drop_empty_tables(database)
    if not database.postgres:
        with database.errors(), database.turn(), closing(database.connect_sqlite()) as connection:
            connection.executescript("PRAGMA incremental_vacuum; PRAGMA busy_timeout=2000")
            connection.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        return
    with suppress(DatabaseError), database.errors(), database.engine.connect() as connection:
        session = Session(connection.execution_options(isolation_level="AUTOCOMMIT"))
        connection.detach()  # its settings must not reach the pool
        session.run("SET lock_timeout = '2s'")
        session.run("VACUUM (SKIP_LOCKED)")
        # A rewrite locks the table and needs room for what stays, so it must be worth it.
        if 4 * freed_chunks > session.value("SELECT COUNT(*) FROM store_chunks"):
            session.run("VACUUM FULL store_chunks")
