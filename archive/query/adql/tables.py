"""The tables that TAP publishes. A query can name nothing else."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import sqlalchemy as sa

from archive import formats
from archive.formats.base import Format
from archive.model import vo
from archive.model.documents import PublicTable
from archive.model.filters import Cone
from archive.model.vo import Column, Key, Table
from archive.query import packed, sql_names
from archive.query.adql import cones, tap_schema
from archive.store import listings, schema, unions, views
from archive.store.listings import Index
from archive.store.session import Session

HIDDEN_ID = "_observation"  # lets a cone use the index; no query can name it
REGION = "s_region"
TYPES: dict[str, type[sa.types.TypeEngine]] = {
    "char": sa.Text,
    "int": sa.Integer,
    "long": sa.BigInteger,
    "double": sa.Double,
}
_DATATYPES = {
    "integer": "long",
    "real": "double",
    "boolean": "int",
    "text": "char",
    "unsigned": "char",
}
_TO_FILES = (Key("file_id", "files", "id"),)
_CARDS = "file_id part part_name position keyword value number text type comment".split()


class Position(NamedTuple):
    """The columns that the HEALPix index covers."""

    ra: str
    dec: str
    lookup: Callable[[sa.ColumnElement, Cone], sa.ColumnElement[bool] | None]  # on HIDDEN_ID
    touching: Callable[[sa.ColumnElement, Cone], sa.ColumnElement[bool]]  # for REGION, likewise


class Source(NamedTuple):
    """A published table, and where its rows come from."""

    table: Table
    select: Callable[[], sa.Select | sa.CompoundSelect]
    position: Position | None = None


def _view(table: Table, cast: set[str]) -> sa.Select:
    view = sa.table(table.name, *(sa.column(column.name) for column in table.columns))
    return sa.select(
        *(
            sa.cast(view.c[c.name], TYPES[c.datatype]).label(c.name)
            if c.name in cast
            else view.c[c.name]
            for c in table.columns
        )
    )


def _fixed(name: str, columns: Sequence[str], keys: Sequence[Key]) -> Source:
    table = Table("archive", name, sql_names.FIXED[name], [vo.KNOWN[c] for c in columns], keys)
    return Source(table, partial(_view, table, {"present"}))


def _of_format(session: Session, owner: Format, public: PublicTable) -> Source:
    types = dict(unions.KEYS) | views.columns(session, public)
    notes, units, wanted = {**vo.KNOWN, **owner.column_notes}, dict(public.units), []
    for name, kind in types.items():
        if kind != "bytes":
            unknown = Column(name, description=f"{name.upper()}, as the format defines it")
            note = notes.get(name, unknown)
            wanted.append(note._replace(datatype=_DATATYPES[kind], unit=units.get(name, note.unit)))
    cast = {name for name, kind in types.items() if kind in ("boolean", "unsigned")}
    table = Table("archive", public.name, public.description, wanted, _TO_FILES)
    return Source(table, partial(_view, table, cast))


def _observed(
    session: Session, table: Table, position: tuple[str, str], rows: Callable[[Index], sa.Select]
) -> Source:
    def select() -> sa.Select | sa.CompoundSelect:
        single, packed_rows = (
            rows(index).add_columns(index.c.id.label(HIDDEN_ID))
            for index in (listings.SINGLE, listings.PACKED)
        )
        return single.union_all(packed_rows) if packed.exist(session) else single

    tests = partial(cones.lookup, session), partial(cones.touching, session)
    return Source(table, select, Position(*position, *tests))


def _observations(session: Session) -> Source:
    position = ("ra", "dec")
    names = listings.OBSERVATIONS.selected_columns.keys()
    wanted = [
        (vo.KNOWN | vo.OF_OBSERVATIONS)[name]._replace(indexed=name in position) for name in names
    ]
    table = Table("archive", "observations", sql_names.FIXED["observations"], wanted, _TO_FILES)
    return _observed(session, table, position, lambda index: index.in_sql)


def _by_kind(attribute: str) -> sa.ColumnElement:
    """What each file's format says."""
    said = {entry.kind: getattr(entry, attribute) for entry in formats.every()}
    return sa.case(said, value=listings.KIND, else_=getattr(Format, attribute))


def _obscore_rows(base: str, index: Index) -> sa.Select:
    o, f = index.c, schema.files.c
    file_id, version = sa.cast(f.id, sa.Text), sa.cast(schema.versions.c.version, sa.Text)
    given = {
        "dataproduct_type": o.product,
        "calib_level": _by_kind("calibration_level"),
        "obs_collection": listings.KIND,
        "obs_id": file_id,
        "obs_publisher_did": "ivo://skyledger.invalid/archive?"
        + file_id
        + "/"
        + sa.cast(o.id, sa.Text),
        "access_url": f"{base}api/files/"
        + file_id
        + "/download?decompress=true&version="
        + version,
        "access_format": _by_kind("media_type"),
        "access_estsize": (listings.FILE_SIZE + 999) // 1000,
        "target_name": o.object,
        "s_ra": o.ra,
        "s_dec": o.dec,
        "t_min": o.mjd_start,
        "t_max": o.mjd_end,
        "t_exptime": o.exposure,
        "em_min": o.wavelength_min * 1e-9,
        "em_max": o.wavelength_max * 1e-9,
        "em_res_power": o.resolving_power,
        "instrument_name": o.instrument,
    }
    selected = (
        given.get(c.name, sa.cast(sa.null(), TYPES[c.datatype])).label(c.name)
        for c in vo.OBSCORE.values()
    )
    return sa.select(*selected).select_from(index.source).where(listings.STATUS == "stored")


def _obscore(session: Session, base: str) -> Source:
    position = ("s_ra", "s_dec")
    table = Table(
        "ivoa",
        "ivoa.obscore",
        "Each observation of a stored file",
        [column._replace(indexed=column.name in position) for column in vo.OBSCORE.values()],
        utype="ivo://ivoa.net/std/obscore#table-1.1",
    )
    return _observed(session, table, position, partial(_obscore_rows, base))


def _from_rows(table: Table, tables: Sequence[Table], postgres: bool) -> sa.Select:
    """The rows travel as one JSON parameter, so the database need not hold them."""
    rows = sa.literal(
        json.dumps(
            [[None if v == "" else v for v in row] for row in tap_schema.rows(table, tables)]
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
    source = _fixed("files", listings.FILES.selected_columns.keys(), ())
    every = _view(source.table, {"present"})
    shown = every.where(sa.func.coalesce(every.selected_columns.kind, "").not_in(hidden_kinds))
    return source._replace(select=lambda: shown) if hidden_kinds else source


def published(session: Session, base: str, hidden_kinds: Sequence[str] = ()) -> list[Source]:
    """`base` is the address of the server, for links to files."""
    sources = [
        _files(hidden_kinds),
        _observations(session),
        _fixed("cards", _CARDS, _TO_FILES),
    ]
    for owner in formats.every():
        sources += [_of_format(session, owner, public) for public in owner.public_tables]
    sources.append(_obscore(session, base))
    tables = [*(source.table for source in sources), *tap_schema.TABLES]
    return sources + [
        Source(table, partial(_from_rows, table, tables, session.postgres))
        for table in tap_schema.TABLES
    ]
