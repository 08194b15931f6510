"""This module creates the views that give users their public SQL names.

The views follow from the code and the stored layouts, so they need no migration.
"""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.selectable import SelectBase

from archive.errors import DatabaseError
from archive.model.documents import PublicTable, SqlType
from archive.store import schema
from archive.store.content import row_tables, view_queries
from archive.store.content.row_tables import SqlLayout
from archive.store.db import driver_errors, grants, settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.index.selects import ALIASES, FILES, OBSERVATIONS
from archive.store.schema import cards, files, parts

# Raise this number whenever the SQL that this module writes changes.
_EDITION = 4
# Layouts are grouped into views of this many. Otherwise each new layout would rewrite a view over
# all of them.
_GROUP = 16
_SETTING = "views"
_MARKS = "views, marks"
# PostgreSQL gives this code when it refuses to drop a view that another one uses.
_DEPENDED_ON = "2BP01"
# PostgreSQL gives this code when it refuses to replace a view by one with other columns.
_OTHER_COLUMNS = "42P16"


log = logging.getLogger("archive")


def _cards(block: sa.ColumnElement) -> sa.Select:
    """Return a SELECT of the cards that parts refer to by `block`, their id or their template's."""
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


def publish(session: Session, new: Sequence[SqlLayout]) -> None:
    """Create the views of new layouts. The layouts of public tables are left to `ensure`."""
    for layout in new:
        for section in () if layout.public else layout.sections():
            columns = [section.table.c[name] for name, _ in section.columns]
            _replace(
                session,
                section.view,
                view_queries.current_rows(layout, section.table).add_columns(*columns),
            )


def drop(session: Session, name: str) -> None:
    view = sa.Table(name, sa.MetaData(), quote=True)
    session.execute(sa.schema.DropView(view, if_exists=True))


def drop_layout(session: Session, layout: SqlLayout) -> None:
    """Drop a layout's tables, and the views that show them."""
    for section in layout.sections():
        drop(session, section.view)
        drop(session, _group_name(layout))
        session.execute(sa.schema.DropTable(section.table, if_exists=True))


def _attempt(session: Session, work: Callable[[], object], refusal: str) -> bool:
    """Run `work` in a savepoint, and return False if it fails with the error code `refusal`."""
    try:
        with session.connection.begin_nested():
            work()
    except DBAPIError as error:
        if driver_errors.code(error) != refusal:
            raise
        return False
    return True


def _replace(session: Session, name: str, query: SelectBase) -> bool:
    """Create or replace a view, and keep its grants.

    Return False if PostgreSQL refuses, because a user's view depends on columns that would change.
    """
    quoted = sa.quoted_name(name, quote=True)
    if not session.postgres:
        drop(session, name)
        session.execute(sa.schema.CreateView(query, quoted))
        return True
    create = partial(session.execute, sa.schema.CreateView(query, quoted, or_replace=True))
    is_new = session.value(sa.select(sa.func.to_regclass(sa.func.quote_ident(name)).is_(None)))
    privileges = grants.on(session, "files" if is_new else name)
    if not _attempt(session, create, _OTHER_COLUMNS):
        if not _attempt(session, partial(drop, session, name), _DEPENDED_ON):
            return False
        create()
    grants.give(session, privileges, name)
    return True


class _Shown(NamedTuple):
    """This records what the view of a public table was last made from."""

    # A count is enough, since no layout of a public table is ever dropped.
    layouts: int = -1
    columns: Sequence[tuple[str, SqlType]] = ()


def _shown(session: Session, name: str) -> _Shown:
    return _Shown(*json.loads(settings.get(session, f"{_SETTING}: {name}") or "[]"))


def columns(session: Session, table: PublicTable) -> dict[str, SqlType]:
    """Return the columns that a public table's view has at present."""
    return dict(_shown(session, table.name).columns or table.columns)


def _group_name(first: SqlLayout) -> str:
    return f"store_group_{first.id}"


def _grouped(
    session: Session, table: PublicTable, layouts: Sequence[SqlLayout], done: int
) -> list[SqlLayout | view_queries.Group]:
    """Create the view of each new full group, and return all groups and the remaining layouts.

    The first `done` layouts were seen before, so their full groups already have views.
    """
    grouped_count = len(layouts) - len(layouts) % _GROUP
    groups = []
    for start in range(0, grouped_count, _GROUP):
        members = layouts[start : start + _GROUP]
        types = view_queries.union_columns(table, members)
        groups.append(view_queries.Group(_group_name(members[0]), tuple(types.items())))
        if start + _GROUP > done:
            _replace(
                session,
                groups[-1].name,
                view_queries.union(session.postgres, table, members, types),
            )
    return [*groups, *layouts[grouped_count:]]


def _publish_union(session: Session, table: PublicTable, *, anew: bool = False) -> None:
    layouts = row_tables.members(session, table)
    members = _grouped(session, table, layouts, 0 if anew else _shown(session, table.name).layouts)
    types = view_queries.union_columns(table, layouts)
    query = view_queries.union(session.postgres, table, members, types)
    if not _replace(session, table.name, query):
        kept = columns(session, table)
        types = view_queries.columns_after(kept, members)
        if not _replace(session, table.name, view_queries.union(True, table, members, types)):
            raise DatabaseError(
                f"the view {table.name} cannot be updated, since other views depend on it",
                remedy="Drop your own views on it first",
            )
        if added := [name for name in types if name not in kept]:
            log.warning(
                "A view of yours keeps the columns of %s from changing type. Values that do not "
                "fit them are among these new columns: %s",
                table.name,
                ", ".join(added),
            )
    shown = _Shown(len(layouts), list(types.items()))
    settings.put(session, f"{_SETTING}: {table.name}", json.dumps(shown))


def _edition(tables: Sequence[PublicTable]) -> str:
    fixed = [query.selected_columns.keys() for query in (FILES, OBSERVATIONS, ALIASES)]
    return hashlib.sha256(repr((_EDITION, fixed, list(tables))).encode()).hexdigest()


def rebuild(session: Session, tables: Sequence[PublicTable]) -> None:
    _replace(session, "files", FILES)
    _replace(session, "observations", OBSERVATIONS)
    _replace(session, "cards", sa.union_all(_cards(parts.c.id), _cards(parts.c.template_id)))
    _replace(session, "aliases", ALIASES)
    for table in tables:
        _publish_union(session, table, anew=True)
    settings.put(session, _MARKS, json.dumps({t.name: t.marks for t in tables if t.marks}))
    settings.put(session, _SETTING, _edition(tables))


def marked(session: Session) -> list[PublicTable]:
    """Return the public tables that include layouts by their column names, called marks.

    Only the name and the marks of each are filled in.
    """
    known = json.loads(settings.get(session, _MARKS) or "{}")
    return [PublicTable(name, "", (), marks=tuple(marks)) for name, marks in known.items()]


def exist(session: Session) -> bool:
    return settings.get(session, _SETTING) is not None


def behind(session: Session, tables: Sequence[PublicTable]) -> list[PublicTable]:
    """Return the public tables whose view leaves out one of their row tables."""
    counts = (sa.func.count(sa.case((row_tables.under(table), 1))) for table in tables)
    (layout_counts,) = session.all(sa.select(*counts).select_from(schema.layouts))
    pairs = zip(tables, layout_counts, strict=True)
    return [
        table for table, count in pairs if count and _shown(session, table.name).layouts != count
    ]


def ensure(database: Database, tables: Sequence[PublicTable], *, quiet: bool = False) -> None:
    """Bring the views up to date, unless a reader is using them or nothing can be written.

    This is done apart from storing the rows, so that no view ever keeps a file out of the archive.
    """
    with database.read() as session:
        stored_edition, outdated = settings.get(session, _SETTING), behind(session, tables)
    if stored_edition == _edition(tables) and not outdated:
        return
    try:
        with database.write(alone=True) as session:
            if session.postgres and stored_edition:
                # Other sessions queue behind this wait, so it must be short.
                session.run("SET LOCAL lock_timeout = '1s'")
            if stored_edition != _edition(tables):
                rebuild(session, tables)
            else:
                for table in outdated:
                    _publish_union(session, table)
    except DatabaseError as error:
        if not stored_edition:
            raise
        if outdated and not (quiet or database.read_only):
            log.warning(
                "In SQL, %s will lack the newest files until a later command can renew it (%s)",
                ", ".join(table.name for table in outdated),
                error,
            )
