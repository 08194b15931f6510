"""A format's public table, as a query over every layout that bears its name."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import sqlalchemy as sa

from archive.model.documents import PublicTable, SqlType
from archive.store.content import row_tables
from archive.store.content.row_tables import SQL_TYPES, SqlLayout
from archive.store.db.session import MEMBERS
from archive.store.schema import files, observations, parts

KEYS: row_tables.Columns = (("file_id", "integer"), ("part", "integer"), ("row", "integer"))
_MOST_TERMS = 200  # SQLite allows 500 in one compound SELECT
_MOST_COLUMNS = 1500
_PART = sa.case((parts.c.number >= 0, parts.c.number))

Types = Mapping[str, SqlType]
_Columns = dict[str, tuple[sa.ColumnElement, SqlType]]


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


def columns_after(kept: Types, members: Sequence[SqlLayout | Group]) -> dict[str, SqlType]:
    """For a view whose columns cannot change: what does not fit one goes into another beside it."""
    types = dict(kept)
    for layout in members:
        for name, kind in layout.columns:
            if name in kept and _common_type(kept[name], kind) != kept[name]:
                name = f"{name}_{kind}"
            if name in types or len(types) < _MOST_COLUMNS:
                types[name] = (
                    types[name] if name in kept else _common_type(types.get(name, kind), kind)
                )
    return types


def _named(name: str, value: sa.ColumnElement) -> sa.Label:
    """In quotes, since a file's column may bear any reserved word."""
    return value.label(sa.quoted_name(name, quote=True))


def _cast(
    postgres: bool, value: sa.ColumnElement, source: SqlType | None, target: SqlType
) -> sa.ColumnElement:
    if source == target or (not postgres and (target == "unsigned" or source == "bytes")):
        return value
    if source == "boolean":
        value = sa.cast(value, sa.Integer)
    return sa.cast(value, SQL_TYPES[target])


def _of_parts(layout: SqlLayout, table: sa.Table) -> sa.Select:
    own = sa.and_(parts.c.data_id == table.c["_data"], parts.c.layout_id == layout.id)
    return sa.select().join_from(table, parts, own)


def _current(query: sa.Select, table: sa.Table) -> sa.Select:
    keys = files.c.id.label("file_id"), _PART.label("part"), table.c["_row"].label("row")
    return query.join(files, files.c.content_id == parts.c.content_id).add_columns(*keys)


def current_rows(layout: SqlLayout, table: sa.Table) -> sa.Select:
    """The KEYS of a table's rows, in the current versions."""
    return _current(_of_parts(layout, table), table)


class _Member(NamedTuple):
    """One layout's rows as its public table has them. The query has no columns yet."""

    query: sa.Select
    table: sa.Table
    columns: _Columns


def _member(public: PublicTable, layout: SqlLayout) -> _Member:
    sections = layout.sections()
    first, *others = (section.table for section in sections)
    query = _of_parts(layout, first)
    for other in others:
        query = query.join(
            other, sa.and_(*(other.c[key] == first.c[key] for key in row_tables.KEYS))
        )
    own: _Columns = {
        name: (section.table.c[name], kind)
        for section in sections
        for name, kind in section.columns
    }
    if public.legend and public.legend.code in own:
        code = first.c[public.legend.code]
        unknown = sa.literal("unknown code ").concat(sa.cast(code, sa.Text))
        words = sa.case(dict(public.legend.words), value=code, else_=unknown)
        own[public.legend.column] = words, "text"
    if public.positions:
        own |= {"ra": (observations.c.ra, "real"), "dec": (observations.c.dec, "real")}
        of_row = sa.and_(
            observations.c.content_id == parts.c.content_id,
            observations.c.row == first.c["_row"],
            observations.c.part == parts.c.number,
        )
        query = query.outerjoin(observations, of_row)
    if public.positive:
        query = query.where(first.c[public.positive] > 0)
    return _Member(query, first, own)


class Group(NamedTuple):
    """A view over a fixed number of layouts. It never changes, so it is written only once."""

    name: str
    columns: row_tables.Columns


def _term(public: PublicTable, member: SqlLayout | Group) -> tuple[sa.Select, _Columns]:
    if isinstance(member, SqlLayout):
        query, table, own = _member(public, member)
        return _current(query, table), own
    names = (sa.quoted_name(name, quote=True) for name, _ in (*KEYS, *member.columns))
    view = sa.table(member.name, *map(sa.column, names))
    keys = sa.select(*(view.c[name] for name, _ in KEYS))
    return keys, {name: (view.c[name], kind) for name, kind in member.columns}


def union(
    postgres: bool, public: PublicTable, members: Sequence[SqlLayout | Group], types: Types
) -> sa.CompoundSelect:
    """The rows of the current versions."""
    nulls = {
        name: _named(name, _cast(postgres, sa.null(), None, kind)) for name, kind in types.items()
    }
    terms = []
    for query, own in (_term(public, member) for member in members):
        for name, (_, kind) in list(own.items()):
            if name in types and _common_type(types[name], kind) != types[name]:
                own[f"{name}_{kind}"] = own.pop(name)
        columns = (
            _named(name, _cast(postgres, *own[name], kind)) if name in own else nulls[name]
            for name, kind in types.items()
        )
        terms.append(query.add_columns(*columns))
    if not terms:
        key_types = {"file_id": sa.BigInteger, "part": sa.Integer, "row": sa.BigInteger}
        keys = (sa.cast(sa.null(), kind).label(name) for name, kind in key_types.items())
        terms = [sa.select(*keys, *nulls.values()).where(sa.false())]
    if len(terms) > _MOST_TERMS:
        terms = [
            sa.union_all(*terms[at : at + _MOST_TERMS]).subquery().select()
            for at in range(0, len(terms), _MOST_TERMS)
        ]
    return sa.union_all(*terms)


class Wanted(NamedTuple):
    columns: tuple[str, ...]
    equal: tuple[str, ...]  # the columns that must equal the parameters of their names
    some_rows: bool  # only those whose numbers are MEMBERS


@lru_cache(maxsize=256)
def of_content(postgres: bool, public: PublicTable, layout: SqlLayout, wanted: Wanted) -> sa.Select:
    """The rows of the parameter `content_id`, whichever version holds it."""
    query, table, own = _member(public, layout)
    values: dict[str, sa.ColumnElement] = {"part": _PART, "row": table.c["_row"]}
    for name, kind in union_columns(public, [layout]).items():
        values[name] = _cast(postgres, *own[name], kind) if name in own else sa.null()
    tests = [values[name] == sa.bindparam(name, type_=sa.BigInteger) for name in wanted.equal]
    if wanted.some_rows:
        tests.append(values["row"].in_(MEMBERS))
    query = query.where(parts.c.content_id == sa.bindparam("content_id"), *tests)
    columns = (_named(name, values[name]) for name in wanted.columns)
    return query.add_columns(*columns).order_by(values["row"])
