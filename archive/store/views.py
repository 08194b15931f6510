"""The public SQL names. They are made from code and the catalogue, so they need no migration."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import nullcontext, suppress

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.selectable import SelectBase

from archive.errors import DatabaseError
from archive.model.documents import PublicTable
from archive.store import layouts, settings, unions
from archive.store.database import Database
from archive.store.layouts import SqlLayout
from archive.store.listings import FILES, OBSERVATIONS
from archive.store.schema import cards, files, parts
from archive.store.session import Session

_EDITION = 2  # raise it when the SQL that this module writes changes
_SETTING = "views"
_OTHER_COLUMNS = "42P16"  # PostgreSQL's refusal to replace a view in place


def _cards(block: sa.ColumnElement) -> sa.Select:
    """The cards that belong to parts through this column."""
    return (
        sa.select(
            files.c.id.label("file_id"),
            parts.c.number.label("part"),
            parts.c.name.label("part_name"),
            *cards.c["position", "keyword"],
            cards.c.text.label("value"),
            *cards.c["number", "text", "type", "comment"],
        )
        .join_from(cards, parts, block == cards.c.block_id)
        .join(files, files.c.content_id == parts.c.content_id)
    )


def publish(session: Session, new: Sequence[SqlLayout], tables: Sequence[PublicTable]) -> None:
    """Let the rows of new layouts be seen."""
    for layout in new:
        for section in () if layout.public else layout.sections():
            columns = [section.table.c[name] for name, _ in section.columns]
            _replace(
                session,
                section.view,
                unions.current_rows(layout, section.table).add_columns(*columns),
            )
    grown = {layout.name for layout in new if layout.public}
    for table in tables:
        if table.name in grown:
            _publish_union(session, table)


def drop(session: Session, name: str) -> None:
    view = sa.Table(name, sa.MetaData(), quote=True)
    session.execute(sa.schema.DropView(view, if_exists=True))


def drop_layout(session: Session, layout: SqlLayout) -> None:
    """Drop a layout's tables, and the views that show them."""
    for section in layout.sections():
        drop(session, section.view)
        session.execute(sa.schema.DropTable(section.table, if_exists=True))


def _publish_union(session: Session, table: PublicTable) -> None:
    members = layouts.every(session, table.name)
    types = unions.union_columns(table, members)
    _replace(session, table.name, unions.union(session.postgres, table, members, types))


def _replace(session: Session, name: str, query: SelectBase) -> None:
    quoted = sa.quoted_name(name, quote=True)
    if session.postgres:
        # In place where only columns were added, so that grants and users' own views survive.
        try:
            with session.connection.begin_nested():
                session.execute(sa.schema.CreateView(query, quoted, or_replace=True))
            return
        except DBAPIError as error:
            if getattr(error.orig, "sqlstate", None) != _OTHER_COLUMNS:
                raise
    drop(session, name)
    session.execute(sa.schema.CreateView(query, quoted))


def _edition(tables: Sequence[PublicTable]) -> str:
    fixed = [query.selected_columns.keys() for query in (FILES, OBSERVATIONS)]
    return hashlib.sha256(repr((_EDITION, fixed, list(tables))).encode()).hexdigest()


def rebuild(session: Session, tables: Sequence[PublicTable]) -> None:
    _replace(session, "files", FILES)
    _replace(session, "observations", OBSERVATIONS)
    _replace(session, "cards", sa.union_all(_cards(parts.c.id), _cards(parts.c.template_id)))
    for table in tables:
        _publish_union(session, table)
    settings.put(session, _SETTING, _edition(tables))


def exist(session: Session) -> bool:
    return settings.get(session, _SETTING) is not None


def ensure(database: Database, tables: Sequence[PublicTable]) -> None:
    """Make the public names, unless they are already as this release defines them."""
    with database.read() as session:
        known = settings.get(session, _SETTING)
    if known == _edition(tables):
        return
    # A read-only archive keeps the names of the release that last wrote to it.
    with suppress(DatabaseError) if known else nullcontext(), database.write(alone=True) as session:
        rebuild(session, tables)
