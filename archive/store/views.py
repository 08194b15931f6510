"""The public SQL names. They are made from code and the catalogue, so they need no migration."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import nullcontext, suppress

import sqlalchemy as sa
from sqlalchemy.exc import DBAPIError
from sqlalchemy.sql.selectable import SelectBase

from archive.errors import DatabaseError
from archive.model.documents import PublicTable, SqlType
from archive.store import layouts, settings
from archive.store.database import Database
from archive.store.layouts import SQL_TYPES, SqlLayout
from archive.store.listings import FILES, OBSERVATIONS
from archive.store.schema import cards, files, observations, parts
from archive.store.session import Session

_EDITION = 2  # raise it when the SQL that this module writes changes
_SETTING = "views"
KEYS: layouts.Columns = (("file_id", "integer"), ("part", "integer"), ("row", "integer"))
_MOST_TERMS = 200  # SQLite allows 500 in one compound SELECT
_MOST_COLUMNS = 1500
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


def _rows(layout: SqlLayout, table: sa.Table) -> sa.Select:
    """The KEYS of a table's rows, in the current versions."""
    own = sa.and_(parts.c.data_id == table.c["_data"], parts.c.layout_id == layout.id)
    return (
        sa.select(
            files.c.id.label("file_id"),
            sa.case((parts.c.number >= 0, parts.c.number)).label("part"),
            table.c["_row"].label("row"),
        )
        .join_from(table, parts, own)
        .join(files, files.c.content_id == parts.c.content_id)
    )


def publish(session: Session, new: Sequence[SqlLayout], tables: Sequence[PublicTable]) -> None:
    """Let the rows of new layouts be seen."""
    for layout in new:
        for section in () if layout.public else layout.sections():
            columns = [section.table.c[name] for name, _ in section.columns]
            _replace(session, section.view, _rows(layout, section.table).add_columns(*columns))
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


def _common_type(a: SqlType, b: SqlType) -> SqlType:
    numeric: list[SqlType] = ["boolean", "integer", "unsigned", "real"]
    if a == b:
        return a
    return max(a, b, key=numeric.index) if a in numeric and b in numeric else "text"


def union_columns(table: PublicTable, members: Sequence[SqlLayout]) -> dict[str, SqlType]:
    types = dict(table.columns)
    for layout in members:
        for name, kind in layout.columns:
            if name in types or len(types) < _MOST_COLUMNS:
                types[name] = _common_type(types.get(name, kind), kind)
    return types


def _cast(
    session: Session, value: sa.ColumnElement, source: SqlType | None, target: SqlType
) -> sa.ColumnElement:
    if source == target or (not session.postgres and (target == "unsigned" or source == "bytes")):
        return value
    if source == "boolean":
        value = sa.cast(value, sa.Integer)
    return sa.cast(value, SQL_TYPES[target])


def _named(name: str, value: sa.ColumnElement) -> sa.Label:
    """In quotes, since a file's column may bear any reserved word."""
    return value.label(sa.quoted_name(name, quote=True))


def _member(
    session: Session,
    table: PublicTable,
    layout: SqlLayout,
    types: Mapping[str, SqlType],
    nulls: Mapping[str, sa.Label],
) -> sa.Select:
    """One layout's rows, with all the columns of its public name."""
    sections = layout.sections()
    first, *others = (section.table for section in sections)
    query = _rows(layout, first)
    for other in others:
        query = query.join(other, sa.and_(*(other.c[key] == first.c[key] for key in layouts.KEYS)))
    own: dict[str, tuple[sa.ColumnElement, SqlType]] = {
        name: (section.table.c[name], kind)
        for section in sections
        for name, kind in section.columns
    }
    if table.legend and table.legend.code in own:
        code = first.c[table.legend.code]
        unknown = sa.literal("unknown code ").concat(sa.cast(code, sa.Text))
        words = sa.case(dict(table.legend.words), value=code, else_=unknown)
        own[table.legend.column] = words, "text"
    if table.positions:
        own |= {"ra": (observations.c.ra, "real"), "dec": (observations.c.dec, "real")}
        of_row = sa.and_(
            observations.c.content_id == parts.c.content_id,
            observations.c.row == first.c["_row"],
            observations.c.part == parts.c.number,
        )
        query = query.outerjoin(observations, of_row)
    if table.positive:
        query = query.where(first.c[table.positive] > 0)
    return query.add_columns(
        *(
            _named(name, _cast(session, *own[name], kind)) if name in own else nulls[name]
            for name, kind in types.items()
        )
    )


def _publish_union(session: Session, table: PublicTable) -> None:
    members = layouts.every(session, table.name)
    types = union_columns(table, members)
    nulls = {
        name: _named(name, _cast(session, sa.null(), None, kind)) for name, kind in types.items()
    }
    terms = [_member(session, table, layout, types, nulls) for layout in members]
    if not terms:
        key_types = {"file_id": sa.BigInteger, "part": sa.Integer, "row": sa.BigInteger}
        keys = (sa.cast(sa.null(), kind).label(name) for name, kind in key_types.items())
        terms = [sa.select(*keys, *nulls.values()).where(sa.false())]
    if len(terms) > _MOST_TERMS:
        terms = [
            sa.union_all(*terms[at : at + _MOST_TERMS]).subquery().select()
            for at in range(0, len(terms), _MOST_TERMS)
        ]
    _replace(session, table.name, sa.union_all(*terms))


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
