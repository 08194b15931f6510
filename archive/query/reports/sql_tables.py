"""This module lists the tables that users can name in their own SQL."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from archive.model.documents import PublicTable
from archive.model.results import SqlName
from archive.store.content import row_tables
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.schema import batches, files, parts
from archive.system.paths import name_of

FIXED_TABLE_DESCRIPTIONS = {
    "files": "Every file that was met, with its current version",
    "observations": "Each mention of an object, an interval or a position",
    "cards": "Every header card",
    "labels": "The keywords that were stored beside files",
    "aliases": "The names that were added. Those of one object share a group_id",
}
_EXAMPLE_FILES = (
    sa.select(
        parts.c.layout_id,
        sa.func.min(parts.c.name).label("part"),
        sa.func.min(files.c.path).label("path"),
        sa.func.count(files.c.id.distinct()).label("files"),
    )
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.layout_id.is_not(None))
    .group_by(parts.c.layout_id)
)
_ROW_COUNTS = (
    sa.select(parts.c.layout_id, sa.func.sum(batches.c.row_count).label("total"))
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .join(batches, batches.c.data_id == parts.c.data_id)
    .group_by(parts.c.layout_id)
)


def _describe_table(
    session: Session, name: str, description: str, rows: int | None = None
) -> SqlName:
    """Describe a table. If `rows` is not given, the database counts them, which may be slow."""
    view = sa.table(sa.quoted_name(name, quote=True))
    with session.read_savepoint():  # Otherwise the locks on thousands of tables would add up.
        with session.execute(sa.select(sa.literal_column("*")).select_from(view).limit(0)) as empty:
            columns = ", ".join(empty.keys())
        return SqlName(name, session.count(view) if rows is None else rows, description, columns)


def list_sql_tables(session: Session, public: Sequence[PublicTable]) -> Iterator[SqlName]:
    """Yield the fixed tables, then those of the formats, then those of ordinary files."""
    session.prevent_table_drops()
    for name, description in FIXED_TABLE_DESCRIPTIONS.items():
        known = selects.count_observations(session) if name == "observations" else None
        yield _describe_table(session, name, description, known)
    layouts = row_tables.list_layouts(session)
    counts = Counter({row.layout_id: int(row.total) for row in session.all(_ROW_COUNTS)})
    for table in public:
        total = sum(
            counts[layout.id] for layout in layouts if row_tables.is_in_public_table(layout, table)
        )
        yield _describe_table(
            session,
            table.name,
            table.description,
            None if table.positive or table.best else total,
        )
    examples = {row.layout_id: row for row in session.all(_EXAMPLE_FILES)}
    for layout in sorted(layouts, key=lambda layout: layout.name):
        if not layout.public and (example := examples.get(layout.id)):
            description = f"{example.part or 'Table'} in {name_of(example.path)}"
            if example.files > 1:
                description += f" and {example.files - 1} more"
            for section in layout.sections():
                yield _describe_table(session, section.view, description, counts[layout.id])
