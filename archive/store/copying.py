"""One snapshot of an archive, table by table, into another database.

Until it is finished the target bears a mark in place of a revision, so nothing takes it for an
archive, and the next attempt knows that it may start again.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from itertools import islice, zip_longest

import sqlalchemy as sa

from archive.errors import IntegrityError, UsageError
from archive.store import (
    bulk,
    chunks,
    layouts,
    owners,
    packages,
    revisions,
    schema,
    settings,
    views,
)
from archive.store.database import UNFINISHED, Database, create_schema
from archive.store.schema import contents, files, versions
from archive.store.session import Session

_LOCAL = (schema.claims, schema.watches, schema.settings)  # about processes, and the views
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
    elif not target.postgres:
        target.prepare_file()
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


def _table(
    source: Session, target: Database, table: sa.Table, unsigned: Collection[str] = ()
) -> None:
    names, rows, count = table.c.keys(), source.stream(table.select()), 0
    with target.write() as session:
        session.execute(table.delete())
        while batch := list(islice(rows, _ROWS)):
            columns: list[Sequence[object]] = [
                list(map(_unsigned, values)) if name in unsigned else values
                for name, values in zip(names, zip(*batch, strict=True), strict=True)
            ]
            bulk.insert_columns(session, table.name, names, columns)
            count += len(batch)
        if session.count(table) != count:
            raise IntegrityError(f"{target.name} did not take every row of {table.name}")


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


def copy_rows(source: Database, target: Database) -> None:
    with source.read() as session:
        for table in schema.metadata.sorted_tables:
            if table is schema.chunks:
                _chunks(session, target)
            elif table not in _LOCAL:
                _table(session, target, table)
        packages.copy(session, target)
        for layout in layouts.every(session):
            with target.write() as writing:
                layouts.create_tables(writing, layout)
                views.publish(writing, [layout], ())
            for section in layout.sections():
                unsigned = {name for name, kind in section.columns if kind == "unsigned"}
                _table(session, target, section.table, unsigned)
