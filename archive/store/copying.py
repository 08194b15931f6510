"""One snapshot of an archive, table by table, into another database.

Until it is finished the target bears a mark in place of a revision, so nothing takes it for an
archive, and the next attempt knows that it may start again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from itertools import islice, zip_longest

import sqlalchemy as sa

from archive.errors import IntegrityError, UsageError
from archive.store import (
    bulk,
    catalogue,
    chunks,
    layouts,
    owners,
    packages,
    revisions,
    salvage,
    schema,
    settings,
    views,
)
from archive.store.database import UNFINISHED, Database, create_schema
from archive.store.failures import ConflictError, CorruptError, RejectedError
from archive.store.schema import contents, files, versions
from archive.store.session import Session

_LOCAL = (schema.claims, schema.watches, schema.settings)  # about processes, and the views
# Inside a transaction of the target, the source's damage is reported as the target's too.
_DAMAGE = (ConflictError, CorruptError, RejectedError)
_ROWS = 2000
_CHUNKS = 16
_ended_here: set[str] = set()  # attempts of this process that are over, though it lives
_COPIER = "copier"  # the setting that names the process at work
_CATALOGUE = (
    sa.select(*files.c["id", "folder", "name", "status"], versions.c.version, contents.c.digest)
    .outerjoin_from(files, versions, versions.c.file_id == files.c.id)
    .outerjoin(contents, contents.c.id == versions.c.content_id)
    .order_by(files.c.id, versions.c.version),
    sa.select(*schema.aliases.c["name_key", "group_id", "ra", "dec"]).order_by("name_key"),
)


def same_holdings(source: Database, target: Database) -> bool:
    with source.read() as ours, target.read() as theirs:
        for query in _CATALOGUE:
            first, second = ours.stream(query), theirs.stream(query)
            if sum(a != b for a, b in zip_longest(first, second)):
                return False
    return True


def _drop_all(target: Database) -> None:
    """Empty an unfinished copy. It keeps its mark, in case this is interrupted too."""
    with target.change() as session:
        owner = settings.get(session, _COPIER)
        if owner and owner not in _ended_here and owners.is_alive(owner):
            raise UsageError(f"another copy into {target.name} is running")
        found = layouts.every(session)
    for layout in found:
        with target.change() as session:
            views.drop_layout(session, layout)
    with target.change() as session:
        for table in schema.metadata.sorted_tables:
            if table is not schema.counters:
                session.execute(table.delete())


@contextmanager
def receiving(target: Database) -> Iterator[None]:
    """Make the target ready, and take the mark off it if the block succeeds."""
    owner = owners.new_owner()
    if target.revision() == UNFINISHED:
        _drop_all(target)
    else:
        target.prepare_file(wal=False)
    with target.change() as session:
        if (revision := target.revision_in(session)) is None:
            create_schema(session)
        elif revision != UNFINISHED or session.count(schema.settings):
            raise UsageError(f"something else has begun to write to {target.name}")
        session.execute(schema.revision.update(), version_num=UNFINISHED)
        settings.put(session, _COPIER, owner)
    target.accept_unfinished()
    try:
        yield
    finally:
        _ended_here.add(owner)
    with target.write() as session:
        settings.remove(session, _COPIER)
        session.execute(schema.revision.update(), version_num=revisions.REVISIONS[-1])


def _unsigned(value: int | str | Decimal | None) -> int | str | None:
    return None if value is None else str(value) if int(value) >= 1 << 63 else int(value)


def _insert(
    session: Session, table: sa.Table, batch: Sequence[sa.Row], unsigned: Collection[str]
) -> None:
    names = table.c.keys()
    columns: list[Sequence[object]] = [
        list(map(_unsigned, values)) if name in unsigned else values
        for name, values in zip(names, zip(*batch, strict=True), strict=False)
    ]
    bulk.insert_columns(session, table.name, names, columns)


def _table(source: Session, target: Database, table: sa.Table, unsigned: Collection[str]) -> None:
    rows, count = source.stream(table.select()), 0
    with target.write() as session:
        session.execute(table.delete())
        while batch := list(islice(rows, _ROWS)):
            _insert(session, table, batch, unsigned)
            count += len(batch)
        if session.count(table) != count:
            raise IntegrityError(f"{target.name} did not take every row of {table.name}")


def _insert_sound(
    session: Session, table: sa.Table, batch: Sequence[sa.Row], unsigned: Collection[str]
) -> None:
    """Halve a batch until the rows that the target refuses stand alone."""
    try:
        with salvage.contained(session, writing=True):
            _insert(session, table, batch, unsigned)
    except IntegrityError:
        middle = len(batch) // 2
        for half in (batch[:middle], batch[middle:]) if middle else ():
            _insert_sound(session, table, half, unsigned)


def _known_keys(source: Session, key: sa.Column) -> list[int]:
    """For a table of parts' cards or rows: the keys that some part refers to."""
    part = schema.parts.c
    query = sa.select(*part["id", "template_id", "data_id", "layout_id"])
    found = list(salvage.rows(source, query, part.id))
    if key is schema.cards.c.block_id:
        keys = {block for row in found for block in (row.id, row.template_id)}
    else:
        keys = {
            row.data_id
            for row in found
            if key.table.name.startswith(f"store_rows_{row.layout_id}_")
        }
    return sorted(value for value in keys if isinstance(value, int))


def _salvaged(source: Session, table: sa.Table) -> Iterator[sa.Row]:
    key, *_ = table.primary_key
    if table is schema.cards or table.name not in schema.metadata.tables:
        return salvage.by_keys(source, key, _known_keys(source, key))
    if isinstance(key.type, sa.Integer):
        return salvage.rows(source, table.select(), key)
    if source.postgres or not table.dialect_options["sqlite"]["with_rowid"]:
        return salvage.from_both_ends(source, table)
    return salvage.rows(source, table.select(), sa.literal_column("rowid"))


def _rescue(source: Session, target: Database, table: sa.Table, unsigned: Collection[str]) -> None:
    rows, step = _salvaged(source, table), _CHUNKS if table is schema.chunks else _ROWS
    with target.write() as session:
        session.execute(table.delete())
        while batch := list(islice(rows, step)):
            _insert_sound(session, table, batch, unsigned)


def _copy(
    source: Session, target: Database, table: sa.Table, unsigned: Collection[str] = ()
) -> bool:
    """False if the table is damaged, so that only some of it may have been copied."""
    with suppress(IntegrityError, *_DAMAGE), salvage.contained(source):
        if table is schema.chunks:
            _chunks(source, target)
        else:
            _table(source, target, table, unsigned)
        return True
    _rescue(source, target, table, unsigned)
    return False


def _renew_counters(target: Database) -> None:
    """Ids must not be used twice, whatever became of the counters."""
    users = {
        "file": (files.c.id, versions.c.file_id),
        "item": (
            contents.c.id,
            schema.parts.c.id,
            schema.cards.c.block_id,
            schema.layouts.c.id,
            schema.aliases.c.group_id,
            schema.templates.c.id,
            versions.c.content_id,
        ),
        "observation": (schema.observations.c.id, schema.sources.c.id, schema.key_blocks.c.id),
    }
    with target.write() as session:
        kept = {row.name: row.value for row in session.all(schema.counters.select())}
        session.execute(schema.counters.delete())
        for name, columns in users.items():
            used = [kept.get(name), *(session.value(sa.select(sa.func.max(c))) for c in columns)]
            last = max((n for n in used if isinstance(n, int)), default=0)
            session.execute(schema.counters.insert(), name=name, value=last)


def _lost_files(source: Session, target: Database) -> list[str]:
    """Those whose entries did not reach the copy. Their versions go, as nothing could name them."""
    with target.write() as session:
        kept = set(session.column(sa.select(files.c.id)))
        session.execute(versions.delete().where(versions.c.file_id.not_in(sa.select(files.c.id))))
    return [
        f"{salvage.label(file_id, path)}: not in the copy, as its entry is damaged"
        for file_id, path in salvage.paths(source).items()
        if file_id not in kept
    ]


def _doubted_versions(source: Session, target: Database) -> list[str]:
    """Only the source's index can tell that an earlier version points to the wrong content."""
    earlier = sa.select(files.c.path, *versions.c["file_id", "version", "content_id"]).where(
        versions.c.file_id == files.c.id, versions.c.version != files.c.version
    )
    with target.read() as session:
        copied = session.all(earlier)
    doubted: Sequence[sa.Row] = ()
    with suppress(IntegrityError), salvage.contained(source):
        doubted = [row for row in copied if not catalogue.index_agrees(source, row)]
    with target.write() as session:
        for row in doubted:
            session.execute(versions.delete().filter_by(file_id=row.file_id, version=row.version))
    return [
        f"{row.path}: version {row.version} is not in the copy, as its entry is damaged"
        for row in doubted
    ]


def _chunks(source: Session, target: Database) -> None:
    """A few at a time, and in commits of a bounded size."""
    digest = schema.chunks.c.digest
    following = schema.chunks.select().where(digest > sa.bindparam("last"))
    following = following.order_by(digest).limit(_CHUNKS)
    batch = source.all(following, last=b"")
    while batch:
        with target.write() as session:
            weight = 0
            while batch and weight < 32 << 20:
                chunks.store(session, {row.digest: row.data for row in batch})
                weight += sum(len(row.data) for row in batch)
                batch = source.all(following, last=batch[-1].digest)
    with target.read() as session:
        if session.count(schema.chunks) != source.count(schema.chunks):
            raise IntegrityError("the index of chunks is damaged")


def copy_rows(source: Database, target: Database) -> list[str]:
    """Returns what is known to be missing. Verifying the copy shows the rest."""
    with source.read() as session, session.lenient():
        session.hold_tables()
        fixed = (table for table in schema.metadata.sorted_tables if table not in _LOCAL)
        damaged = [table.name for table in fixed if not _copy(session, target, table)]
        with suppress(IntegrityError), salvage.contained(session):
            packages.copy(session, target)
        with target.write() as writing:
            found = layouts.sound(writing)
        for layout in found:
            with target.write() as writing:
                layouts.create_tables(writing, layout)
                views.publish(writing, [layout])
            for section in layout.sections():
                unsigned = {name for name, kind in section.columns if kind == "unsigned"}
                if not _copy(session, target, section.table, unsigned):
                    damaged.append(section.name)
        _renew_counters(target)
        lost = _lost_files(session, target) + _doubted_versions(session, target)
    return [
        f"{source.name}: the table {name} is damaged; what could be read was copied"
        for name in damaged
    ] + lost
