"""This module manages the row tables, which are the SQL tables that hold the rows of files' tables.

All tables with the same column names and types share one SQL layout. A layout has one row table, or
several (its sections) if it is very wide.
"""

from __future__ import annotations

import hashlib
import json
import re
import zlib
from collections.abc import Container, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import MALFORMED_DATA, IntegrityError
from archive.model.documents import Column, Layout, PublicTable, SqlType
from archive.store import schema
from archive.store.db import grants
from archive.store.db.session import MEMBERS, Session

# This many columns always fit PostgreSQL's row of 8160 bytes. A wider layout takes several tables.
MAX_SECTION_COLUMNS = 300
_RESERVED_NAMES = frozenset(
    {"file_id", "part", "row", "_data", "_row", "rowid", "oid", "_rowid_"}
    | {"xmin", "xmax", "cmin", "cmax", "ctid", "tableoid"}
)


class _Untyped(sa.types.UserDefinedType):
    """This column has no type, so that SQLite can hold an integer of 2^63 or more as text."""

    cache_ok = True

    def get_col_spec(self, **_: object) -> str:
        return ""


SQL_TYPES: dict[SqlType, sa.types.TypeEngine] = {
    "integer": schema.IdType,
    "unsigned": sa.Numeric(20).with_variant(_Untyped(), "sqlite"),
    "real": sa.Double().with_variant(sa.REAL(), "sqlite"),
    "text": sa.Text(),
    "boolean": sa.Boolean(),
    "bytes": sa.LargeBinary(),
}
KEY_COLUMNS = ("_data", "_row")  # These are the primary key of every row table.
_LAYOUT = schema.layouts.c
_BY_ID = schema.layouts.select().where(_LAYOUT.id == sa.bindparam("layout_id"))
_BY_DIGEST = schema.layouts.select().where(_LAYOUT.digest == sa.bindparam("digest"))
_OF_CONTENT = (
    sa.select(schema.parts.c.layout_id)
    .filter_by(content_id=sa.bindparam("content_id"))
    .where(schema.parts.c.layout_id.is_not(None))
    .distinct()
)

SqlColumns = tuple[tuple[str, SqlType], ...]


class LayoutSection(NamedTuple):
    """A section is one SQL table of a layout."""

    name: str
    view: str  # Users query the section by this name, unless the layout is public.
    first: int  # This is the number, within the layout, of the section's first column.
    columns: SqlColumns

    @property
    def table(self) -> sa.Table:
        return _define_table(self.name, self.columns)

    @property
    def unsigned(self) -> list[str]:
        """Return the names of the unsigned columns, which the two databases store differently."""
        return [name for name, kind in self.columns if kind == "unsigned"]

    def column_names(self, numbers: Container[int]) -> dict[int, str]:
        """Return the names, by number, of this section's columns that have these layout numbers."""
        return {n: name for n, (name, _) in enumerate(self.columns, self.first) if n in numbers}


@lru_cache(maxsize=256)
def _define_table(name: str, columns: SqlColumns) -> sa.Table:
    return sa.Table(
        name,
        sa.MetaData(),
        *(sa.Column(key, schema.IdType, primary_key=True) for key in KEY_COLUMNS),
        *(sa.Column(title, SQL_TYPES[kind], quote=True) for title, kind in columns),
        sqlite_with_rowid=False,
    )


class SqlLayout(NamedTuple):
    """An SQL layout is a list of column names and types. Its rows may come from many files.

    If it is `public`, then `name` is the public table that shows its rows.
    """

    id: int
    name: str
    public: bool
    columns: SqlColumns

    @property
    def digest(self) -> str:
        return hash_layout(self.name if self.public else "", self.columns)

    def sections(self) -> list[LayoutSection]:
        return [
            LayoutSection(
                f"store_rows_{self.id}_{n}",
                f"{self.name}_{n + 1}" if n else self.name,
                first,
                self.columns[first : first + MAX_SECTION_COLUMNS],
            )
            for n, first in enumerate(range(0, max(len(self.columns), 1), MAX_SECTION_COLUMNS))
        ]


def _make_identifier(name: str) -> str:
    plain = re.sub(r"[^a-z0-9_]", "_", name.strip().lower())[:56]
    return plain if re.match("[a-z_]", plain) else f"_{plain}"


def choose_sql_names(names: Sequence[str]) -> list[str]:
    """Return distinct SQL names for these columns, which both databases accept.

    Where two columns would get the same name, one that needs no change but of case keeps it.
    """
    wanted = [_make_identifier(name) for name in names]
    taken, chosen = set(_RESERVED_NAMES), {}
    for n in sorted(range(len(names)), key=lambda n: wanted[n] != names[n].lower()):
        if wanted[n] not in taken:
            chosen[n] = wanted[n]
            taken.add(wanted[n])
    counts: dict[str, int] = {}
    for n, name in enumerate(wanted):
        while n not in chosen:
            counts[name] = counts.get(name, 1) + 1
            if (numbered := f"{name}_{counts[name]}") not in taken:
                chosen[n] = numbered
                taken.add(numbered)
    return [chosen[n] for n in range(len(names))]


def hash_layout(public: str, columns: SqlColumns) -> str:
    return hashlib.sha256(json.dumps([public, columns]).encode()).hexdigest()


def _row_to_layout(row: sa.Row) -> SqlLayout:
    return SqlLayout(row.id, row.name, row.public, tuple(map(tuple, json.loads(row.columns))))


def find_layout(session: Session, layout_digest: str) -> SqlLayout | None:
    """Return the layout that has this digest, or None."""
    row = session.first(_BY_DIGEST, digest=layout_digest)
    return _row_to_layout(row) if row else None


def find_stored_digests(session: Session, digests: Sequence[str]) -> set[str]:
    rows = session.execute_for_members(
        sa.select(_LAYOUT.digest).where(_LAYOUT.digest.in_(MEMBERS)), digests
    )
    return {row.digest for row in rows}


def get_layout(session: Session, layout_id: int) -> SqlLayout:
    if ("layout", layout_id) not in session.cache:
        if not (row := session.first(_BY_ID, layout_id=layout_id)):
            raise IntegrityError("a table is missing from the catalogue of layouts")
        session.cache["layout", layout_id] = _row_to_layout(row)
    return session.cache["layout", layout_id]


def layouts_of_content(session: Session, content_id: int) -> list[SqlLayout]:
    return [get_layout(session, n) for n in session.column(_OF_CONTENT, content_id=content_id)]


def list_layouts(session: Session) -> list[SqlLayout]:
    return [
        _row_to_layout(row) for row in session.all(schema.layouts.select().order_by(_LAYOUT.id))
    ]


def _has_columns(names: Sequence[str]) -> sa.ColumnElement[bool]:
    return sa.and_(*(_LAYOUT["columns"].contains(f'["{name}",', autoescape=True) for name in names))


def layouts_with_columns(session: Session, names: Sequence[str]) -> list[SqlLayout]:
    return [
        _row_to_layout(row)
        for row in session.all(schema.layouts.select().where(_has_columns(names)))
    ]


def public_table_condition(table: PublicTable) -> sa.ColumnElement[bool]:
    """Return the SQL condition that a row of `layouts` belongs to this public table."""
    marked = _LAYOUT.public & (_LAYOUT.name == table.name)
    return marked | (~_LAYOUT.public & _has_columns(table.marks)) if table.marks else marked


def is_in_public_table(layout: SqlLayout, table: PublicTable) -> bool:
    """Return whether this layout's rows appear in `table`.

    `public_table_condition` is the same test in SQL.
    """
    if layout.public:
        return layout.name == table.name
    return bool(table.marks) and dict(layout.columns).keys() >= set(table.marks)


def layouts_of_public_table(session: Session, table: PublicTable) -> list[SqlLayout]:
    query = schema.layouts.select().where(public_table_condition(table)).order_by(_LAYOUT.id)
    return [_row_to_layout(row) for row in session.all(query)]


def _layout_if_intact(row: sa.Row | None) -> SqlLayout | None:
    """Return the layout of a row, or None if the row is missing or damaged."""
    with suppress(ValueError, TypeError):
        if row and (layout := _row_to_layout(row)).digest == row.digest:
            return layout if re.fullmatch("[a-z0-9_]+", layout.name) else None
    return None


def get_checked_layout(session: Session, layout_id: int) -> SqlLayout:
    """Return a layout, or raise IntegrityError unless it matches its digest."""
    if not (layout := _layout_if_intact(session.first(_BY_ID, layout_id=layout_id))):
        raise IntegrityError("the stored description of a table is corrupt")
    return layout


def prune_damaged_layouts(session: Session) -> list[SqlLayout]:
    """Delete a new copy's layouts whose description is damaged, and return the others."""
    intact = []
    for row in session.all(schema.layouts.select().order_by(_LAYOUT.id)):
        if layout := _layout_if_intact(row):
            intact.append(layout)
        else:
            session.execute(schema.layouts.delete().filter_by(id=row.id))
    return intact


def _insert_layout(session: Session, layout: SqlLayout) -> None:
    entry = layout._asdict() | {"digest": layout.digest, "columns": json.dumps(layout.columns)}
    session.execute(schema.layouts.insert(), **entry)
    create_tables(session, layout)


def adopt_layout(session: Session, foreign: SqlLayout) -> tuple[SqlLayout, bool]:
    """Return this archive's layout for that of another, and whether it was created or mended."""
    row = session.first(_BY_DIGEST, digest=foreign.digest)
    if local := _layout_if_intact(row):
        has_table = sa.inspect(session.connection).has_table
        if all(has_table(section.name) for section in local.sections()):
            return local, False
    local = local or foreign._replace(id=row.id if row else session.allocate("item", 1))
    session.execute(schema.layouts.delete().filter_by(id=local.id))
    session.cache.pop(("layout", local.id), None)
    _insert_layout(session, local)
    return local, True


def create_layout(session: Session, public: str, columns: SqlColumns, hint: str) -> SqlLayout:
    """Create a layout and its tables.

    Unless it is public, its name begins with `hint`, the name of the first part that needs it.
    """
    key = hash_layout(public, columns)
    stem = _make_identifier(hint or "table").strip("_")[:40]
    if not re.match("(?!store_|sqlite_|pg_)[a-z]", f"{stem}_"):
        stem = f"table_{stem}"
    layout = SqlLayout(
        session.allocate("item", 1), public or f"{stem}_{key[:10]}", bool(public), columns
    )
    _insert_layout(session, layout)
    return layout


def create_tables(session: Session, layout: SqlLayout) -> None:
    """Create a layout's row tables, with the same grants as the table of parts."""
    for section in layout.sections():
        session.execute(sa.schema.CreateTable(section.table, if_not_exists=True))
        grants.apply_grants(session, grants.read_grants(session, schema.parts.name), section.name)


def pack_layout(layout: Layout) -> bytes:
    """Return a layout as compressed JSON.

    Each part keeps the layout that it was stored with, so that a later parser cannot misread it.
    """
    return zlib.compress(json.dumps(layout).encode())


@lru_cache(maxsize=256)
def unpack_layout(packed: bytes) -> Layout:
    try:
        width, columns, public = json.loads(zlib.decompress(packed))
    except (zlib.error, *MALFORMED_DATA):
        raise IntegrityError("the stored description of a table is corrupt") from None
    unpacked = (Column(*values) for values in columns)
    return Layout(width, tuple(c._replace(shape=tuple(c.shape)) for c in unpacked), public)
