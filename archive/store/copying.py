"""One snapshot of an archive, table by table, into another database.

Until it is finished the target bears a mark in place of a revision, so nothing takes it for an
archive, and the next attempt knows that it may start again.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice, zip_longest
from typing import Any

from archive.errors import IntegrityError, UsageError
from archive.store import layouts, owners, revisions, schema, views
from archive.store.database import UNFINISHED, Database, create_schema
from archive.store.session import Session, quoted

_LOCAL = ("store_claims", "store_watches", "store_settings")  # about processes, and the views
_ROWS = 2000
_CHUNKS = 16
_ended_here: set[str] = set()  # attempts of this process that are over, though it lives
_CATALOGUE = (
    "SELECT f.id, f.folder, f.name, f.status, v.version, c.digest FROM store_files f "
    "LEFT JOIN store_versions v ON v.file_id = f.id LEFT JOIN store_contents c ON c.id = "
    "v.content_id "
    "ORDER BY f.id, v.version",
    'SELECT name_key, group_id, ra, "dec" FROM store_aliases ORDER BY 1',
)


def same_holdings(source: Database, target: Database) -> bool:
    with source.read() as ours, target.read() as theirs:
        for sql in _CATALOGUE:
            first, second = ours.stream(sql), theirs.stream(sql)
            if sum(a != b for a, b in zip_longest(first, second)):
                return False
    return True


def _drop_all(target: Database) -> None:
    """Empty an unfinished copy. It keeps its mark, in case this is interrupted too."""
    with target.change() as session:
        owner = session.value("SELECT value FROM store_settings WHERE name = 'copier'")
        if owner and owner not in _ended_here and owners.is_alive(owner):
            raise UsageError(f"another copy into {target.name} is running")
        found = layouts.every(session)
    for layout in found:
        with target.change() as session:
            for view, table, _ in views.own_views(layout):
                session.run(f'DROP VIEW IF EXISTS "{view}"')
                session.run(f"DROP TABLE IF EXISTS {table}{' CASCADE' if session.postgres else ''}")
    with target.change() as session:
        for table in schema.metadata.tables.keys() - {"store_counters"}:
            session.run(f"DELETE FROM {table}")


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
        elif revision != UNFINISHED or session.all("SELECT 1 FROM store_settings"):
            raise UsageError(f"something else has begun to write to {target.name}")
        session.run(f"UPDATE {revisions.VERSION_TABLE} SET version_num = ?", UNFINISHED)
        session.run("INSERT INTO store_settings VALUES ('copier', ?)", owner)
    target.accept_unfinished()
    try:
        yield
    finally:
        _ended_here.add(owner)
    with target.write() as session:
        session.run("DELETE FROM store_settings WHERE name = 'copier'")
        session.run(
            f"UPDATE {revisions.VERSION_TABLE} SET version_num = ?", revisions.REVISIONS[-1]
        )


def _unsigned(value: Any) -> int | str | None:
    return None if value is None else str(value) if int(value) >= 1 << 63 else int(value)


def _table(
    source: Session,
    target: Database,
    table: str,
    names: Sequence[str],
    unsigned: Sequence[int] = (),
) -> None:
    rows, count = source.stream(f"SELECT {quoted(names)} FROM {table}"), 0
    with target.write() as session:
        session.run(f"DELETE FROM {table}")
        while batch := list(islice(rows, _ROWS)):
            if unsigned:
                batch = [
                    [_unsigned(v) if n in unsigned else v for n, v in enumerate(row)]
                    for row in batch
                ]
            session.insert(table, names, batch)
            count += len(batch)
        if session.value(f"SELECT COUNT(*) FROM {table}") != count:
            raise IntegrityError(f"{target.name} did not take every row of {table}")


def _chunks(source: Session, target: Database) -> None:
    """A few at a time, and in commits of a bounded size."""
    sql = f"SELECT digest, data FROM store_chunks WHERE digest > ? ORDER BY 1 LIMIT {_CHUNKS}"
    batch = source.all(sql, b"")
    while batch:
        with target.write() as session:
            weight = 0
            while batch and weight < 32 << 20:
                session.each("INSERT INTO store_chunks (digest, data) VALUES (?, ?)", batch)
                weight += sum(len(row[1]) for row in batch)
                batch = source.all(sql, batch[-1][0])


def copy_rows(source: Database, target: Database) -> None:
    with source.read() as session:
        for table in schema.metadata.sorted_tables:
            if table is schema.chunks:
                _chunks(session, target)
            elif table.name not in _LOCAL:
                _table(session, target, table.name, table.columns.keys())
        for layout in layouts.every(session):
            with target.write() as writing:
                layouts.create_tables(writing, layout)
                if not layout.public:
                    views.publish(writing, layout, ())
            for name, numbers in layout.sections():
                columns = [
                    ("_data", "integer"),
                    ("_row", "integer"),
                    *(layout.columns[n] for n in numbers),
                ]
                unsigned = [n for n, (_, kind) in enumerate(columns) if kind == "unsigned"]
                _table(session, target, name, [column[0] for column in columns], unsigned)
