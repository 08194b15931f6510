"""The only code that deletes what was archived."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import closing, suppress

import sqlalchemy as sa

from archive.errors import DatabaseError
from archive.model.results import Forgotten
from archive.store import chunks, contents, layouts, listings, owners, schema, views
from archive.store.database import Database
from archive.store.schema import files, versions
from archive.store.session import MEMBERS, Session

_CLAIM_LIFE = 2 * 86400  # seconds after which an ingest on another host is taken for dead


def doomed(session: Session, file_ids: Sequence[int], *, old_only: bool) -> list[Forgotten]:
    """Each version that would go."""
    is_source = sa.func.coalesce(versions.c.content_id == files.c.source_id, sa.true())
    query = (
        sa.select(
            files.c.id,
            files.c.path,
            versions.c.version,
            listings.SIZE.label("size"),
            sa.and_(files.c.present, is_source).label("on_disk"),
        )
        .outerjoin_from(files, versions, versions.c.file_id == files.c.id)
        .outerjoin(schema.contents, schema.contents.c.id == versions.c.content_id)
        .where(files.c.id.in_(MEMBERS))
    )
    if old_only:
        query = query.where(versions.c.version < files.c.version)
    found = [Forgotten(**row._asdict()) for row in session.among(query, file_ids)]
    return sorted(found, key=lambda one: (one.path, one.version or 0))


def delete(session: Session, going: Sequence[Forgotten], *, old_only: bool) -> int:
    """Needs a transaction that keeps other writers out. Returns the number of chunks freed."""
    keyed = [key == sa.bindparam(key.name) for key in versions.primary_key]
    content_of = sa.select(versions.c.content_id).where(*keyed)
    keys = [{"file_id": one.id, "version": one.version} for one in going]
    touched = {session.value(content_of, **key) for key in keys}
    session.each(versions.delete().where(*keyed), keys)
    if not old_only:
        file_ids = sorted({one.id for one in going})
        session.among(files.delete().where(files.c.id.in_(MEMBERS)), file_ids)
    for content_id in sorted(touched - {None}):
        contents.delete_if_unused(session, content_id)
    unused = _unreferenced(schema.templates.c.id, schema.parts.c.template_id)
    session.execute(schema.cards.delete().where(schema.cards.c.block_id.in_(unused)))
    session.execute(schema.templates.delete().where(schema.templates.c.id.in_(unused)))
    _drop_dead_claims(session)
    digest = schema.chunks.c.digest
    unused = _unreferenced(digest, schema.pieces.c.digest, schema.claims.c.digest)
    return session.execute(schema.chunks.delete().where(digest.in_(unused))).rowcount


def _unreferenced(key: sa.Column, *references: sa.Column) -> sa.CompoundSelect:
    return sa.except_(*(sa.select(column).correlate(None) for column in (key, *references)))


def _drop_dead_claims(session: Session) -> None:
    claim = schema.claims.c
    latest = sa.select(claim.owner, sa.func.max(claim.created).label("last")).group_by(claim.owner)
    for row in session.all(latest):
        if owners.is_alive(row.owner) is False or time.time() - row.last > _CLAIM_LIFE:
            chunks.release_claims(session, row.owner)


def _drop_empty_tables(database: Database) -> None:
    private = sa.select(schema.layouts.c.id).where(~schema.layouts.c.public)
    unused = private.except_(sa.select(schema.parts.c.layout_id))
    while True:
        with database.write(alone=True) as session:
            if session.postgres:
                session.run("SET LOCAL lock_timeout = '2s'")
            found = session.column(unused.limit(50))
            for layout_id in found:
                views.drop_layout(session, layouts.by_id(session, layout_id))
                session.execute(schema.layouts.delete().filter_by(id=layout_id))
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
        if 4 * freed_chunks > session.count(schema.chunks):
            session.run("VACUUM FULL store_chunks")
