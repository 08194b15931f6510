"""This module copies one snapshot of an archive into another database, table by table.

Until the copy is finished, the target has a mark in place of its revision. So nothing takes it for
an archive, and the next attempt knows that it may start again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from itertools import islice

import sqlalchemy as sa

from archive.errors import IntegrityError, Message, UsageError
from archive.store import revisions, schema
from archive.store.catalogue import damaged_reads, portable_entries
from archive.store.catalogue.files import version_matches_index
from archive.store.chunks import init_arrays, reuse_count, transfer
from archive.store.chunks.configure import open_chunk_store
from archive.store.chunks.location import LOCATION_SETTING
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import row_tables, views
from archive.store.db import format_packages, settings
from archive.store.db.database import UNFINISHED_COPY, Database, create_schema
from archive.store.db.driver_errors import ConflictError, CorruptError, RejectedError
from archive.store.db.session import Session
from archive.store.maintain import copy_content
from archive.store.maintain.delete import free_unused_chunks, release_writer
from archive.store.schema import contents, files, versions
from archive.system import processes

# Each archive fills these in its own way.
_CHUNK_STORE_TABLES = (schema.chunks, schema.packs, schema.places)
_UNCOPIED_TABLES = (
    schema.claims,
    schema.commands,
    schema.watches,
    schema.settings,
    *_CHUNK_STORE_TABLES,
)
# Inside a transaction of the target, the source's damage is reported as the target's too.
_DAMAGE_ERRORS = (ConflictError, CorruptError, RejectedError)
_PIECES_PER_CLAIM = 20_000  # The chunks of so many pieces are sent under one claim.
# These copies are over, although their process, this one, is alive.
_ended_attempts: set[str] = set()
_COPIER_SETTING = "copier"  # This setting names the process that is writing the copy.


def _empty_unfinished_copy(target: Database) -> None:
    """Empty an unfinished copy, except for its chunks, which need not be sent again.

    The copy stays marked as unfinished, in case this is interrupted too.
    """
    with target.write_any_revision() as session:
        owner = settings.get_setting(session, _COPIER_SETTING)
        if owner and owner not in _ended_attempts and processes.is_process_alive(owner):
            raise UsageError(f"another copy into {target.name} is running")
        layouts = row_tables.list_layouts(session)
    for layout in layouts:
        with target.write_any_revision() as session:
            views.drop_layout(session, layout)
    with target.write_any_revision() as session:
        for table in schema.metadata.sorted_tables:
            if table not in (schema.counters, schema.settings, *_CHUNK_STORE_TABLES):
                session.execute(table.delete())
        kept = (settings.IDENTITY, LOCATION_SETTING, reuse_count.REUSE_COUNT_SETTING)
        session.execute(schema.settings.delete().where(schema.settings.c.name.not_in(kept)))


@contextmanager
def receive_copy(target: Database, location: str | None) -> Iterator[None]:
    """Prepare the target for a copy, and mark it as finished if the block succeeds."""
    owner, resumed = processes.new_process_token(), target.revision() == UNFINISHED_COPY
    if resumed:
        _empty_unfinished_copy(target)
    else:
        if location:
            init_arrays.require_vacant_location(target, location)
        target.prepare_file(wal=False)
    with target.write_any_revision() as session:
        if (revision := target.revision_in(session)) is None:
            create_schema(session)
            if location:
                init_arrays.assign_location(session, location)
        elif revision != UNFINISHED_COPY or settings.get_setting(session, _COPIER_SETTING):
            raise UsageError(f"something else has begun to write to {target.name}")
        session.execute(schema.revision.update(), version_num=UNFINISHED_COPY)
        settings.put_setting(session, _COPIER_SETTING, owner)
        location = location or settings.get_setting(
            session, LOCATION_SETTING
        )  # An earlier attempt may have one.
    target.accept_unfinished()
    try:
        if location:
            init_arrays.point_to_arrays(target, location)
        yield
        if resumed:
            free_unused_chunks(target)
    finally:
        _ended_attempts.add(owner)
    with target.write() as session:
        settings.remove_setting(session, _COPIER_SETTING)
        session.execute(schema.revision.update(), version_num=revisions.REVISIONS[-1])


def replace_table(
    source: Session, target: Session, table: sa.Table, unsigned: Collection[str] = ()
) -> None:
    rows, count = source.stream(table.select()), 0
    target.execute(table.delete())
    while batch := list(islice(rows, copy_content.BATCH_ROWS)):
        copy_content.insert_copied_rows(target, table, batch, unsigned)
        count += len(batch)
    if target.count(table) != count:
        raise IntegrityError(f"{target.database.name} did not take every row of {table.name}")


def catch_up_counters(source: Session, target: Session) -> None:
    """Raise the target's id counters to the source's, so that no copied id is given out again."""
    for counter in source.all(schema.counters.select()):
        behind = schema.counters.update().filter_by(name=counter.name)
        behind = behind.where(schema.counters.c.last_id < counter.last_id)
        target.execute(behind.values(last_id=counter.last_id))


def copy_setting(source: Session, target: Session, name: str) -> None:
    settings.remove_setting(target, name)
    if value := settings.get_setting(source, name):
        settings.put_setting(target, name, value)


def copy_settings(source: Session, target: Session) -> None:
    """Copy the settings that describe what an archive holds."""
    format_packages.copy_packages(source, target)
    copy_setting(source, target, settings.REINDEXED)


def _insert_acceptable_rows(
    session: Session, table: sa.Table, batch: Sequence[sa.Row], unsigned: Collection[str]
) -> None:
    """Insert the rows that the target accepts.

    A refused batch is halved until the bad rows stand alone.
    """
    try:
        with damaged_reads.contain_damage(session, writing=True):
            copy_content.insert_copied_rows(session, table, batch, unsigned)
    except IntegrityError:
        middle = len(batch) // 2
        for half in (batch[:middle], batch[middle:]) if middle else ():
            _insert_acceptable_rows(session, table, half, unsigned)


def _list_referenced_keys(source: Session, key: sa.Column) -> list[int]:
    """Return the keys that something refers to, in the table of cards or in a table of rows."""
    part = schema.parts.c
    query = sa.select(*part["id", "template_id", "data_id", "layout_id"])
    parts = list(damaged_reads.salvage_rows(source, query, part.id))
    if key is schema.cards.c.block_id:
        keys = {block for row in parts for block in (row.id, row.template_id)}
        labelled = sa.select(*versions.c["file_id", "label_key"])
        keys |= {
            row.label_key
            for row in damaged_reads.salvage_rows(source, labelled, versions.c.file_id)
        }
    else:
        keys = {
            row.data_id
            for row in parts
            if key.table.name.startswith(f"store_rows_{row.layout_id}_")
        }
    return sorted(value for value in keys if isinstance(value, int))


def _salvage_rows(source: Session, table: sa.Table) -> Iterator[sa.Row]:
    """Yield the rows of a damaged table that can still be read."""
    key, *_ = table.primary_key
    if table is schema.cards or table.name not in schema.metadata.tables:
        return damaged_reads.salvage_rows_by_key(source, key, _list_referenced_keys(source, key))
    if isinstance(key.type, sa.Integer):
        return damaged_reads.salvage_rows(source, table.select(), key)
    if source.postgres or not table.dialect_options["sqlite"]["with_rowid"]:
        return damaged_reads.salvage_from_both_ends(source, table)
    return damaged_reads.salvage_rows(source, table.select(), sa.literal_column("rowid"))


def _rescue_table(
    source: Session, target: Database, table: sa.Table, unsigned: Collection[str]
) -> None:
    rows = _salvage_rows(source, table)
    with target.write() as session:
        session.execute(table.delete())
        while batch := list(islice(rows, copy_content.BATCH_ROWS)):
            _insert_acceptable_rows(session, table, batch, unsigned)


def _copy_table(
    source: Session, target: Database, table: sa.Table, unsigned: Collection[str] = ()
) -> bool:
    """Copy a table. Return False if it is damaged, in which case some rows may be missing."""
    for decoding in (source.strict_text, source.lenient_text):
        with suppress(IntegrityError, *_DAMAGE_ERRORS), damaged_reads.contain_damage(source):
            with decoding(), target.write() as session:
                replace_table(source, session, table, unsigned)
            return True
    _rescue_table(source, target, table, unsigned)
    return False


def _renew_counters(target: Database) -> None:
    """Raise each counter to the highest id in use.

    No id may be used twice, even if the source's counters were damaged.
    """
    id_columns = {
        "file": (files.c.id, versions.c.file_id),
        "item": (
            contents.c.id,
            schema.parts.c.id,
            schema.cards.c.block_id,
            schema.layouts.c.id,
            schema.aliases.c.group_id,
            schema.removed_aliases.c.group_id,
            schema.templates.c.id,
            versions.c.content_id,
        ),
        "observation": (schema.observations.c.id, schema.sources.c.id, schema.key_blocks.c.id),
    }
    with target.write() as session:
        last_ids = {row.name: row.last_id for row in session.all(schema.counters.select())}
        session.execute(schema.counters.delete())
        for name, columns in id_columns.items():
            used = [
                last_ids.get(name),
                *(session.value(sa.select(sa.func.max(column))) for column in columns),
            ]
            last = max((n for n in used if isinstance(n, int)), default=0)
            session.execute(schema.counters.insert(), name=name, last_id=last)


def _drop_lost_files(source: Session, target: Database) -> list[str]:
    """Return a message for each file whose entry did not reach the copy.

    The versions of such files are deleted from the copy, since nothing could name them.
    """
    with target.write() as session:
        kept = set(session.column(sa.select(files.c.id)))
        session.execute(versions.delete().where(versions.c.file_id.not_in(sa.select(files.c.id))))
    return [
        Message(
            "not in the copy, as its entry is damaged",
            file=damaged_reads.describe_file(file_id, path),
        )
        for file_id, path in damaged_reads.salvage_paths(source).items()
        if file_id not in kept
    ]


def _drop_doubted_versions(source: Session, target: Database) -> list[str]:
    """Delete from the copy each earlier version that the source's SQL index contradicts.

    Only that index can show that an earlier version points to the wrong content. Return a message
    for each version that is deleted.
    """
    earlier = sa.select(files.c.path, *versions.c["file_id", "version", "content_id"]).where(
        versions.c.file_id == files.c.id, versions.c.version != files.c.version
    )
    with target.read() as session:
        copied = session.all(earlier)
    doubted: Sequence[sa.Row] = ()
    with suppress(IntegrityError), damaged_reads.contain_damage(source):
        doubted = [row for row in copied if not version_matches_index(source, row)]
    with target.write() as session:
        for row in doubted:
            session.execute(versions.delete().filter_by(file_id=row.file_id, version=row.version))
    return [
        Message(f"version {row.version} is not in the copy, as its entry is damaged", file=row.path)
        for row in doubted
    ]


@contextmanager
def _open_chunk_writer(target: Database) -> Iterator[ChunkWriter]:
    with closing(ChunkWriter(open_chunk_store(target))) as writer:
        yield writer
    release_writer(target, writer, failed=False)


def _copy_chunks(source: Session, target: Database) -> None:
    """Copy the chunks that the copied rows refer to, in order, so that a file's lie together."""
    key = schema.pieces.primary_key
    first_page, missed = (
        schema.pieces.select().order_by(*key).limit(_PIECES_PER_CLAIM),
        set[bytes](),
    )
    page = first_page
    while True:
        with target.read() as session:
            pieces = session.all(page)
            wanted = transfer.find_lacking_chunks(session, (piece.digest for piece in pieces))
        if not pieces:
            break
        with _open_chunk_writer(target) as writer:
            missed |= set(wanted) - transfer.send_chunks(source, writer, wanted)
        page = first_page.where(sa.tuple_(*key) > pieces[-1][: len(key)])
    if missed:
        with _open_chunk_writer(target) as writer:
            transfer.send_salvaged_chunks(source, writer, missed)


def copy_all_tables(source: Database, target: Database) -> list[str]:
    """Copy all rows and chunks, and return a message for each thing that is known to be missing.

    Only verifying the copy shows the rest of the damage.
    """
    with source.read() as session, session.lenient_text():
        session.prevent_table_drops()
        fixed_tables = (
            table for table in schema.metadata.sorted_tables if table not in _UNCOPIED_TABLES
        )
        damaged = [table.name for table in fixed_tables if not _copy_table(session, target, table)]
        _copy_chunks(session, target)
        origin = ""
        with target.write() as writing:
            with suppress(IntegrityError), damaged_reads.contain_damage(session):
                copy_settings(session, writing)
                copy_setting(session, writing, settings.ALIAS_SEAL)
                origin = settings.archive_identity(session)
            layouts = row_tables.prune_damaged_layouts(writing)
        for layout in layouts:
            with target.write() as writing:
                row_tables.create_tables(writing, layout)
                views.create_layout_views(writing, [layout])
            for section in layout.sections():
                if not _copy_table(session, target, section.table, section.unsigned):
                    damaged.append(section.name)
        _renew_counters(target)
        lost = _drop_lost_files(session, target) + _drop_doubted_versions(session, target)
    with target.write() as writing:
        portable_entries.mark_as_copy(
            writing, origin, portable_entries.compute_catalogue_seal(writing)
        )
    problems: list[str] = [
        Message(f"the table {name} is damaged; what could be read was copied", file=source.name)
        for name in damaged
    ]
    return problems + lost
