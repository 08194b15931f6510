"""The tables that TAP publishes. A query can name nothing else."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import sqlalchemy as sa

from archive import formats
from archive.errors import UsageError
from archive.formats.base import Format
from archive.model import vo
from archive.model.documents import PublicTable
from archive.model.vo import DATATYPES, TO_FILES, UNICODE, Column, Key, Table
from archive.query.adql import file_tables, obscore, tap_schema
from archive.query.adql.position_index import Places
from archive.query.reports import sql_tables
from archive.store.content import view_queries, views
from archive.store.db import temp_tables
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index

if TYPE_CHECKING:
    from archive.query.adql.values import Role

# Columns that no query can name.
KEY, FOOTPRINT = "_key", "_footprint"
TYPES: dict[str, type[sa.types.TypeEngine]] = {
    "char": sa.Text,
    "int": sa.Integer,
    "long": sa.BigInteger,
    "double": sa.Double,
}
_CARDS = "file_id part part_name position keyword value number text type comment".split()


class Source(NamedTuple):
    """A published table, and where its rows come from: its columns in order, and then any KEY."""

    table: Table
    select: Callable[[], sa.Select | sa.CompoundSelect]
    places: Places | None = None  # with it, there is also a FOOTPRINT
    roles: Mapping[str, Role] = {}


class Service(NamedTuple):
    base: str = ""  # the address of the server, for links to files
    resource: str = ""  # what the id of each dataset begins with
    hidden_kinds: Sequence[str] = ()


def _view(table: Table, cast: set[str]) -> sa.Select:
    view = sa.table(table.name, *(sa.column(sa.quoted_name(c.name, True)) for c in table.columns))
    return sa.select(
        *(
            sa.cast(view.c[c.name], TYPES[c.datatype]).label(c.name)
            if c.name in cast
            else view.c[c.name]
            for c in table.columns
        )
    )


def _fixed(name: str, columns: Sequence[str], keys: Sequence[Key]) -> Source:
    table = Table("archive", name, sql_tables.FIXED[name], [vo.KNOWN[c] for c in columns], keys)
    return Source(table, partial(_view, table, {"present"}))


def _of_format(session: Session, owner: Format, public: PublicTable) -> Source:
    types = dict(view_queries.KEYS) | views.columns(session, public)
    notes, units, wanted = {**vo.KNOWN, **owner.column_notes}, dict(public.units), []
    for name, kind in types.items():
        if kind != "bytes":
            unknown = Column(name, description=f"{name.upper()}, as the format defines it")
            note = notes.get(name, unknown)
            declared, unit = UNICODE if kind == "text" else None, units.get(name, note.unit)
            wanted.append(note._replace(datatype=DATATYPES[kind], unit=unit, declared=declared))
    cast = {name for name, kind in types.items() if kind in ("boolean", "unsigned")}
    table = Table("archive", public.name, public.description, wanted, TO_FILES)
    return Source(table, partial(_view, table, cast))


def _observed(
    table: Table,
    places: Places,
    roles: Mapping[str, Role],
    indexes: tuple[Index, Index],
    rows: Callable[[Index], sa.Select],
) -> Source:
    def select() -> sa.Select | sa.CompoundSelect:
        single, packed = (
            rows(index).add_columns(index.c.id.label(KEY), index.c.footprint.label(FOOTPRINT))
            for index in indexes
        )
        return single.union_all(packed) if places.has_runs else single

    columns = [column._replace(indexed=column.name in roles) for column in table.columns]
    return Source(table._replace(columns=columns), select, places, roles)


def _observations(session: Session) -> Source:
    notes = vo.KNOWN | vo.OF_OBSERVATIONS
    columns = [notes[name] for name in selects.OBSERVATIONS.selected_columns.keys()]
    return _observed(
        Table("archive", "observations", sql_tables.FIXED["observations"], columns, TO_FILES),
        Places(session, of_datasets=False),
        {"ra": "ra", "dec": "dec"},
        (selects.SINGLE, selects.PACKED),
        lambda index: index.in_sql,
    )


def _obscore_rows(service: Service, index: Index) -> sa.Select:
    given = obscore.columns(service.base, service.resource, index)
    selected = (
        given.get(c.name, sa.cast(sa.null(), TYPES[c.datatype])).label(c.name)
        for c in obscore.TABLE.columns
    )
    return sa.select(*selected).select_from(index.source).where(selects.STATUS == "stored")


def _obscore(session: Session, service: Service) -> Source:
    return _observed(
        obscore.TABLE,
        Places(session, of_datasets=True),
        {"s_ra": "ra", "s_dec": "dec", "s_region": "region"},
        (selects.SINGLE_DATASETS, selects.PACKED_DATASETS),
        partial(_obscore_rows, service),
    )


def _of_files(table: Table) -> Source:
    """Booleans and unsigned numbers need their cast, and it does the others no harm."""
    cast = {
        c.name for c in table.columns[len(view_queries.KEYS) :] if c.datatype in ("int", "char")
    }
    return Source(table, partial(_view, table, cast))


def _uploaded(session: Session, name: str, given: vo.Answer) -> Source:
    if unknown := {column.datatype for column in given.columns} - TYPES.keys():
        raise UsageError(f"the table {name} cannot have a column of the datatype {min(unknown)}")
    types = [*(TYPES[column.datatype]() for column in given.columns), sa.BigInteger()]
    rows = [(*row, n) for n, row in enumerate(given.rows)]
    *own, key = temp_tables.table(session, types, rows, [[len(given.columns)]]).c
    table = Table("TAP_UPLOAD", f"TAP_UPLOAD.{name}", "", given.columns)
    return Source(table, lambda: sa.select(*own, key.label(KEY)))


def _from_rows(table: Table, every: Callable[[], Sequence[Table]], postgres: bool) -> sa.Select:
    """The rows travel as one JSON parameter, so the database need not hold them."""
    rows = sa.literal(
        json.dumps(
            [[None if v == "" else v for v in row] for row in tap_schema.rows(table, every())]
        )
    )
    each = (
        sa.func.json_array_elements(sa.cast(rows, sa.JSON)) if postgres else sa.func.json_each(rows)
    )
    row = each.table_valued("value").c.value
    cells = (
        row.op("->>")(sa.literal_column(str(n)))
        if postgres
        else sa.func.json_extract(row, f"$[{n}]")
        for n in range(len(table.columns))
    )
    return sa.select(
        *(
            sa.cast(cell, TYPES[c.datatype]).label(c.name)
            for cell, c in zip(cells, table.columns, strict=True)
        )
    )


def _files(hidden_kinds: Sequence[str]) -> Source:
    source = _fixed("files", selects.FILES.selected_columns.keys(), ())
    every = _view(source.table, {"present"})
    shown = every.where(sa.func.coalesce(every.selected_columns.kind, "").not_in(hidden_kinds))
    return source._replace(select=lambda: shown) if hidden_kinds else source


class Published:
    """Tables are described only when they are asked for, since there may be thousands."""

    def __init__(
        self, session: Session, service: Service, uploads: Mapping[str, vo.Answer] | None = None
    ) -> None:
        self._session, self._service = session, service
        self._uploads = {name.lower(): given for name, given in (uploads or {}).items()}
        self._known = {source.table.name.lower(): source for source in self._standing}

    @cached_property
    def _standing(self) -> list[Source]:
        session = self._session
        sources = [
            _files(self._service.hidden_kinds),
            _observations(session),
            _fixed("cards", _CARDS, TO_FILES),
        ]
        for owner in formats.every():
            sources += [_of_format(session, owner, public) for public in owner.public_tables]
        sources.append(_obscore(session, self._service))
        return sources + [
            Source(table, partial(_from_rows, table, lambda: self.tables, session.postgres))
            for table in tap_schema.TABLES
        ]

    @cached_property
    def tables(self) -> list[Table]:
        return [*(source.table for source in self._standing), *file_tables.every(self._session)]

    def find(self, name: str) -> Source:
        """By its name in small letters."""
        schema, _, own = name.rpartition(".")
        if name not in self._known and schema == "tap_upload":
            if own not in self._uploads:
                raise UsageError(f"no table was uploaded under the name {own}")
            self._known[name] = _uploaded(self._session, own, self._uploads[own])
        if name not in self._known:
            self._known |= {t.name: _of_files(t) for t in file_tables.every(self._session, name)}
        if name not in self._known:
            raise UsageError(f"there is no table {name}; TAP_SCHEMA.tables lists them")
        return self._known[name]
