"""This module defines the tables that TAP publishes. A query can name no others."""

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

# These columns are for the compiler's own use, and no query can name them.
KEY, FOOTPRINT = "_key", "_footprint"
TYPES: dict[str, type[sa.types.TypeEngine]] = {
    "char": sa.Text,
    "int": sa.Integer,
    "long": sa.BigInteger,
    "double": sa.Double,
}
_CARDS = "file_id part part_name position keyword value number text type comment".split()


class Source(NamedTuple):
    """A source is a published table, with the function that builds the query for its rows.

    That query gives the table's columns in order, and then `KEY` if the rows have ids.
    A table with a position index also gives `FOOTPRINT`.
    """

    table: Table
    select: Callable[[], sa.Select | sa.CompoundSelect]
    position_index: Places | None = None
    roles: Mapping[str, Role] = {}


class Service(NamedTuple):
    """These settings of the service affect what the published tables hold."""

    base_url: str = ""  # Links to files begin with this address.
    resource: str = ""  # The id of each dataset begins with this IVOA identifier.
    hidden_kinds: Sequence[str] = ()


def _view(table: Table, cast: set[str]) -> sa.Select:
    """Return the query for the table's SQL view, casting the columns that `cast` names."""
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
    notes, units, columns = {**vo.KNOWN, **owner.column_notes}, dict(public.units), []
    for name, kind in types.items():
        if kind != "bytes":
            unknown = Column(name, description=f"{name.upper()}, as the format defines it")
            note = notes.get(name, unknown)
            declared, unit = UNICODE if kind == "text" else None, units.get(name, note.unit)
            columns.append(note._replace(datatype=DATATYPES[kind], unit=unit, declared=declared))
    cast = {name for name, kind in types.items() if kind in ("boolean", "unsigned")}
    table = Table("archive", public.name, public.description, columns, TO_FILES)
    return Source(table, partial(_view, table, cast))


def _observed(
    table: Table,
    position_index: Places,
    roles: Mapping[str, Role],
    indexes: tuple[Index, Index],
    rows: Callable[[Index], sa.Select],
) -> Source:
    """Publish a table whose rows come from the indexes of single observations and of runs."""

    def select() -> sa.Select | sa.CompoundSelect:
        single, packed = (
            rows(index).add_columns(index.c.id.label(KEY), index.c.footprint.label(FOOTPRINT))
            for index in indexes
        )
        return single.union_all(packed) if position_index.has_runs else single

    columns = [column._replace(indexed=column.name in roles) for column in table.columns]
    return Source(table._replace(columns=columns), select, position_index, roles)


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
    filled = obscore.columns(service.base_url, service.resource, index)
    selected = (
        filled.get(c.name, sa.cast(sa.null(), TYPES[c.datatype])).label(c.name)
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
    """Publish a table of ordinary files.

    Booleans and unsigned numbers need a cast. The other columns of their datatypes get it too,
    which does no harm.
    """
    cast = {
        c.name for c in table.columns[len(view_queries.KEYS) :] if c.datatype in ("int", "char")
    }
    return Source(table, partial(_view, table, cast))


def _uploaded(session: Session, name: str, upload: vo.Answer) -> Source:
    if unknown := {column.datatype for column in upload.columns} - TYPES.keys():
        raise UsageError(f"the table {name} cannot have a column of the datatype {min(unknown)}")
    types = [*(TYPES[column.datatype]() for column in upload.columns), sa.BigInteger()]
    rows = [(*row, n) for n, row in enumerate(upload.rows)]
    *columns, key = temp_tables.table(session, types, rows, [[len(upload.columns)]]).c
    table = Table("TAP_UPLOAD", f"TAP_UPLOAD.{name}", "", upload.columns)
    return Source(table, lambda: sa.select(*columns, key.label(KEY)))


def _from_rows(
    table: Table, list_tables: Callable[[], Sequence[Table]], postgres: bool
) -> sa.Select:
    """Return the query for a table of TAP_SCHEMA.

    Its rows are sent as one JSON parameter, so the database need not store them.
    """
    rows = sa.literal(
        json.dumps(
            [[None if v == "" else v for v in row] for row in tap_schema.rows(table, list_tables())]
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
    all_files = _view(source.table, {"present"})
    shown = all_files.where(
        sa.func.coalesce(all_files.selected_columns.kind, "").not_in(hidden_kinds)
    )
    return source._replace(select=lambda: shown) if hidden_kinds else source


class Published:
    """This class finds the tables that a query can name.

    There may be thousands of tables of ordinary files, so those are described only on demand.
    """

    def __init__(
        self, session: Session, service: Service, uploads: Mapping[str, vo.Answer] | None = None
    ) -> None:
        self._session, self._service = session, service
        self._uploads = {name.lower(): upload for name, upload in (uploads or {}).items()}
        self._known = {source.table.name.lower(): source for source in self._built_in_sources}

    @cached_property
    def _built_in_sources(self) -> list[Source]:
        """Return the tables that every archive has, whatever files it holds."""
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
        return [
            *(source.table for source in self._built_in_sources),
            *file_tables.every(self._session),
        ]

    def find_table(self, name: str) -> Source:
        """Return the table of this name, which must be in lower case."""
        schema, _, bare_name = name.rpartition(".")
        if name not in self._known and schema == "tap_upload":
            if bare_name not in self._uploads:
                raise UsageError(f"no table was uploaded under the name {bare_name}")
            self._known[name] = _uploaded(self._session, bare_name, self._uploads[bare_name])
        if name not in self._known:
            self._known |= {t.name: _of_files(t) for t in file_tables.every(self._session, name)}
        if name not in self._known:
            raise UsageError(f"there is no table {name}; TAP_SCHEMA.tables lists them")
        return self._known[name]
