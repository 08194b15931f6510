"""This module creates the views that give users their public SQL names.

The views follow from the code and the stored layouts, so they need no migration.
"""

from __future__ import annotations

import hashlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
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
from archive.store.schema import cards, files, parts

# Raise this number whenever the SQL of a view changes, here or in `store/index/selects.py`.
_EDITION = 5
# Layouts are grouped into views of this many. Otherwise each new layout would rewrite a view over
# all of them.
_LAYOUTS_PER_GROUP = 16
_VIEWS_SETTING = "views"
_COVERED_SETTING = "views, layouts covered"
_MARKS_SETTING = "views, marks"
# PostgreSQL gives this code when it refuses to drop a view that another one uses.
_DEPENDENT_VIEW_SQLSTATE = "2BP01"
# PostgreSQL gives this code when it refuses to replace a view by one with other columns.
_CHANGED_COLUMNS_SQLSTATE = "42P16"


log = logging.getLogger("archive")


def _select_cards(block: sa.ColumnElement) -> sa.Select:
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


def create_layout_views(session: Session, new: Sequence[SqlLayout]) -> None:
    """Create the views of new layouts. The layouts of public tables are left to `update_views`."""
    for layout in new:
        for section in () if layout.public else layout.sections():
            columns = [section.table.c[name] for name, _ in section.columns]
            _replace_view(
                session,
                section.view,
                view_queries.select_current_rows(layout, section.table).add_columns(*columns),
            )


def drop_view(session: Session, name: str) -> None:
    view = sa.Table(name, sa.MetaData(), quote=True)
    session.execute(sa.schema.DropView(view, if_exists=True))


def drop_layout(session: Session, layout: SqlLayout) -> None:
    """Drop a layout's tables, and the views that show them."""
    for section in layout.sections():
        drop_view(session, section.view)
        drop_view(session, _group_name(layout))
        session.execute(sa.schema.DropTable(section.table, if_exists=True))


def _try_in_savepoint(session: Session, work: Callable[[], object], refusal: str) -> bool:
    """Run `work` in a savepoint, and return False if it fails with the error code `refusal`."""
    try:
        with session.connection.begin_nested():
            work()
    except DBAPIError as error:
        if driver_errors.driver_error_code(error) != refusal:
            raise
        return False
    return True


def _replace_view(session: Session, name: str, query: SelectBase) -> bool:
    """Create or replace a view, and keep its grants.

    Return False if PostgreSQL refuses, because a user's view depends on columns that would change.
    """
    quoted = sa.quoted_name(name, quote=True)
    if not session.postgres:
        drop_view(session, name)
        session.execute(sa.schema.CreateView(query, quoted))
        return True
    create = partial(session.execute, sa.schema.CreateView(query, quoted, or_replace=True))
    is_new = session.value(sa.select(sa.func.to_regclass(sa.func.quote_ident(name)).is_(None)))
    privileges = grants.read_grants(session, "files" if is_new else name)
    if not _try_in_savepoint(session, create, _CHANGED_COLUMNS_SQLSTATE):
        if not _try_in_savepoint(
            session, partial(drop_view, session, name), _DEPENDENT_VIEW_SQLSTATE
        ):
            return False
        create()
    grants.apply_grants(session, privileges, name)
    return True


class _ViewState(NamedTuple):
    """This records what the view of a public table was last made from."""

    # A count is enough, since no layout of a public table is ever dropped.
    layouts: int = -1
    columns: Sequence[tuple[str, SqlType]] = ()


def _read_view_state(session: Session, name: str) -> _ViewState:
    return _ViewState(
        *json.loads(settings.get_setting(session, f"{_VIEWS_SETTING}: {name}") or "[]")
    )


def read_view_columns(session: Session, table: PublicTable) -> dict[str, SqlType]:
    """Return the columns that a public table's view has at present."""
    return dict(_read_view_state(session, table.name).columns or table.columns)


def _group_name(first: SqlLayout) -> str:
    return f"store_group_{first.id}"


def _group_layouts(
    session: Session, table: PublicTable, layouts: Sequence[SqlLayout], done: int
) -> list[SqlLayout | view_queries.LayoutGroup]:
    """Create the view of each new full group, and return all groups and the remaining layouts.

    The first `done` layouts were seen before, so their full groups already have views.
    """
    grouped_count = len(layouts) - len(layouts) % _LAYOUTS_PER_GROUP
    groups = []
    for start in range(0, grouped_count, _LAYOUTS_PER_GROUP):
        members = layouts[start : start + _LAYOUTS_PER_GROUP]
        types = view_queries.union_columns(table, members)
        groups.append(view_queries.LayoutGroup(_group_name(members[0]), tuple(types.items())))
        if start + _LAYOUTS_PER_GROUP > done:
            _replace_view(
                session,
                groups[-1].name,
                view_queries.select_public_table(session.postgres, table, members, types),
            )
    return [*groups, *layouts[grouped_count:]]


def _write_public_view(session: Session, table: PublicTable, *, anew: bool = False) -> None:
    layouts = row_tables.layouts_of_public_table(session, table)
    members = _group_layouts(
        session, table, layouts, 0 if anew else _read_view_state(session, table.name).layouts
    )
    types = view_queries.union_columns(table, layouts)
    select = partial(view_queries.select_view, session.postgres, table, members)
    if not _replace_view(session, table.name, select(types)):
        kept = read_view_columns(session, table)
        types = view_queries.extend_fixed_columns(kept, members)
        if not _replace_view(session, table.name, select(types)):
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
    shown = _ViewState(len(layouts), list(types.items()))
    settings.put_setting(session, f"{_VIEWS_SETTING}: {table.name}", json.dumps(shown))


def _hash_view_definitions(tables: Sequence[PublicTable]) -> str:
    from archive.store.index.selects import ALIASES, FILES, LABELS, OBSERVATIONS

    fixed = [query.selected_columns.keys() for query in (FILES, OBSERVATIONS, ALIASES, LABELS)]
    return hashlib.sha256(repr((_EDITION, fixed, list(tables))).encode()).hexdigest()


def rebuild_views(session: Session, tables: Sequence[PublicTable]) -> None:
    from archive.store.index.selects import ALIASES, FILES, LABELS, OBSERVATIONS

    _replace_view(session, "files", FILES)
    _replace_view(session, "observations", OBSERVATIONS)
    _replace_view(
        session,
        "cards",
        sa.union_all(_select_cards(parts.c.id), _select_cards(parts.c.template_id)),
    )
    _replace_view(session, "aliases", ALIASES)
    _replace_view(session, "labels", LABELS)
    for table in tables:
        _write_public_view(session, table, anew=True)
    settings.put_setting(
        session, _MARKS_SETTING, json.dumps({t.name: t.marks for t in tables if t.marks})
    )
    settings.put_setting(session, _VIEWS_SETTING, _hash_view_definitions(tables))


def list_marked_tables(session: Session) -> list[PublicTable]:
    """Return the public tables that include layouts by their column names, called marks.

    Only the name and the marks of each are filled in.
    """
    known = json.loads(settings.get_setting(session, _MARKS_SETTING) or "{}")
    return [PublicTable(name, "", (), marks=tuple(marks)) for name, marks in known.items()]


def has_views(session: Session) -> bool:
    return settings.get_setting(session, _VIEWS_SETTING) is not None


def describe_layouts(session: Session, packages: Mapping[str, str]) -> str:
    """Return a text that changes whenever a view may lack a layout, or "" if there is none."""
    ((count, last_id),) = session.all(sa.select(sa.func.count(), sa.func.max(schema.layouts.c.id)))
    return json.dumps([_EDITION, count, last_id, sorted(packages)]) if count else ""


def are_known_to_cover(session: Session, layouts: str) -> bool:
    """Return whether no view was stale when `describe_layouts` last gave this text."""
    return not layouts or settings.get_setting(session, _COVERED_SETTING) == layouts


def note_covered(database: Database, layouts: str) -> None:
    with suppress(DatabaseError), database.write() as session:
        settings.put_setting(session, _COVERED_SETTING, layouts)


def find_stale_views(session: Session, tables: Sequence[PublicTable]) -> list[PublicTable]:
    """Return the public tables whose view leaves out one of their row tables."""
    counts = (
        sa.func.count(sa.case((row_tables.public_table_condition(table), 1))) for table in tables
    )
    (layout_counts,) = session.all(sa.select(*counts).select_from(schema.layouts))
    pairs = zip(tables, layout_counts, strict=True)
    return [
        table
        for table, count in pairs
        if count and _read_view_state(session, table.name).layouts != count
    ]


def update_views(database: Database, tables: Sequence[PublicTable], *, quiet: bool = False) -> None:
    """Bring the views up to date, unless a reader is using them or nothing can be written.

    This is done apart from storing the rows, so that no view ever keeps a file out of the archive.
    """
    with database.read() as session:
        stored_edition, outdated = (
            settings.get_setting(session, _VIEWS_SETTING),
            find_stale_views(session, tables),
        )
    if stored_edition == _hash_view_definitions(tables) and not outdated:
        return
    try:
        with database.write(alone=True) as session:
            if session.postgres and stored_edition:
                # Other sessions queue behind this wait, so it must be short.
                session.run("SET LOCAL lock_timeout = '1s'")
            if stored_edition != _hash_view_definitions(tables):
                rebuild_views(session, tables)
            else:
                for table in outdated:
                    _write_public_view(session, table)
    except DatabaseError as error:
        if not stored_edition:
            raise
        if outdated and not (quiet or database.read_only):
            log.warning(
                "In SQL, %s will lack the newest files until a later command can renew it (%s)",
                ", ".join(table.name for table in outdated),
                error,
            )
