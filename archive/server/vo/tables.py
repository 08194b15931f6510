"""The tables that TAP publishes. A query can name nothing else."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from archive import formats
from archive.formats.base import Format
from archive.model.documents import PublicTable
from archive.query import sql_names
from archive.server.vo import columns
from archive.server.vo.columns import Column
from archive.store import layouts, listings, schema, views
from archive.store.session import Session

SCHEMAS = {
    "archive": "The archive's public SQL names",
    "ivoa": "Standard views of the archive",
    "TAP_SCHEMA": "What this service publishes",
}
HIDDEN_ID = "_observation"  # lets a cone use the index; no query can name it
TYPES: dict[str, Any] = {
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
_TO_FILES = (("file_id", "files", "id"),)
_SCHEMA_KEYS = {
    "tables": [("schema_name", "TAP_SCHEMA.schemas", "schema_name")],
    "columns": [("table_name", "TAP_SCHEMA.tables", "table_name")],
    "keys": [(own, "TAP_SCHEMA.tables", "table_name") for own in ("from_table", "target_table")],
    "key_columns": [("key_id", "TAP_SCHEMA.keys", "key_id")],
}


class Table(NamedTuple):
    schema: str
    name: str
    description: str
    columns: Sequence[Column]
    select: Callable[[], sa.Select]
    keys: Sequence[tuple[str, str, str]] = ()  # a column, the table that it points to, and theirs
    utype: str = ""
    position: tuple[str, str] | None = None  # the columns that the HEALPix index covers


def _view(name: str, wanted: Sequence[Column], cast: set[str]) -> sa.Select:
    view = sa.table(name, *(sa.column(column.name) for column in wanted))
    return sa.select(
        *(
            sa.cast(view.c[c.name], TYPES[c.datatype]).label(c.name)
            if c.name in cast
            else view.c[c.name]
            for c in wanted
        )
    )


def _fixed(name: str, names: str, keys: Sequence[tuple[str, str, str]]) -> Table:
    wanted = [columns.KNOWN[column] for column in names.split()]
    return Table(
        "archive",
        name,
        sql_names.FIXED[name],
        wanted,
        partial(_view, name, wanted, {"present"}),
        keys,
    )


def _of_format(session: Session, table: PublicTable) -> Table:
    types = dict(views.KEYS) | views.union_columns(table, layouts.every(session, table.name))
    wanted = []
    for name, kind in types.items():
        if kind != "bytes":
            known = columns.KNOWN.get(
                name, Column(name, description=f"{name.upper()}, as the format defines it")
            )
            wanted.append(
                known._replace(
                    datatype=_DATATYPES[kind], unit=dict(table.units).get(name, known.unit)
                )
            )
    cast = {name for name, kind in types.items() if kind in ("boolean", "unsigned")}
    return Table(
        "archive",
        table.name,
        table.description,
        wanted,
        partial(_view, table.name, wanted, cast),
        _TO_FILES,
    )


def _observed(*selected: Any) -> sa.Select:
    o, f = schema.observations, schema.files
    return sa.select(*selected, o.c.id.label(HIDDEN_ID)).join_from(
        o, f, f.c.content_id == o.c.content_id
    )


def _observations() -> Table:
    o, f = schema.observations.c, schema.files.c
    names = listings.OBSERVATIONS.selected_columns.keys()
    wanted = [columns.KNOWN[name]._replace(indexed=name in ("ra", "dec")) for name in names]
    select = partial(
        _observed, f.id.label("file_id"), f.path, f.kind, *(o[name] for name in names[3:])
    )
    return Table(
        "archive",
        "observations",
        sql_names.FIXED["observations"],
        wanted,
        select,
        _TO_FILES,
        position=("ra", "dec"),
    )


def _by_kind(attribute: str) -> sa.ColumnElement:
    """What each file's format says."""
    said = {entry.kind: getattr(entry, attribute) for entry in formats.every()}
    return sa.case(said, value=schema.files.c.kind, else_=getattr(Format, attribute))


def _obscore(base: str) -> Table:
    o, f = schema.observations.c, schema.files.c
    file_id = sa.cast(f.id, sa.Text)
    given = {
        "dataproduct_type": sa.func.coalesce(
            _by_kind("product"), sa.case((o.footprint.is_not(None), "image"))
        ),
        "calib_level": _by_kind("calibration_level"),
        "obs_collection": f.kind,
        "obs_id": file_id,
        "obs_publisher_did": "ivo://skyledger.invalid/archive?"
        + file_id
        + "/"
        + sa.cast(o.id, sa.Text),
        "access_url": f"{base}api/files/" + file_id + "/download?decompress=true",
        "access_format": _by_kind("media_type"),
        "access_estsize": (f.size + 999) // 1000,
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
    wanted = [c._replace(indexed=c.name in ("s_ra", "s_dec")) for c in columns.OBSCORE.values()]

    def select() -> sa.Select:
        selected = (
            given.get(c.name, sa.cast(sa.null(), TYPES[c.datatype])).label(c.name) for c in wanted
        )
        return _observed(*selected).where(f.status == "stored")

    utype = "ivo://ivoa.net/std/obscore#table-1.1"
    return Table(
        "ivoa",
        "ivoa.obscore",
        "Each observation of a stored file",
        wanted,
        select,
        (),
        utype,
        ("s_ra", "s_dec"),
    )


def _schema_rows(name: str, tables: Sequence[Table]) -> list[Sequence[Any]]:
    keys = [(f"{t.name}.{key[0]}", t.name, *key) for t in tables for key in t.keys]
    if name == "schemas":
        return [(title, "", text, n) for n, (title, text) in enumerate(SCHEMAS.items())]
    if name == "tables":
        return [(t.schema, t.name, "view", t.utype, t.description, n) for n, t in enumerate(tables)]
    if name == "keys":
        return [(key, table, target, "", "") for key, table, _, target, _ in keys]
    if name == "key_columns":
        return [(key, own, theirs) for key, _, own, _, theirs in keys]
    return [
        (
            t.name,
            c.spelled,
            c.datatype,
            c.arraysize,
            "",
            "",
            c.description,
            c.utype,
            c.unit,
            c.ucd,
            +c.indexed,
            1,
            +c.standard,
            n,
        )
        for t in tables
        for n, c in enumerate(t.columns)
    ]


def _from_rows(
    name: str, wanted: Sequence[Column], tables: Sequence[Table], postgres: bool
) -> sa.Select:
    """The rows travel as one JSON parameter, so the database need not hold them."""
    rows = sa.literal(
        json.dumps([[None if v == "" else v for v in row] for row in _schema_rows(name, tables)])
    )
    each = (
        sa.func.json_array_elements(sa.cast(rows, sa.JSON)) if postgres else sa.func.json_each(rows)
    )
    row = each.table_valued("value").c.value
    cells = (
        row.op("->>")(sa.literal_column(str(n)))
        if postgres
        else sa.func.json_extract(row, f"$[{n}]")
        for n in range(len(wanted))
    )
    return sa.select(
        *(
            sa.cast(cell, TYPES[c.datatype]).label(c.name)
            for cell, c in zip(cells, wanted, strict=True)
        )
    )


def published(session: Session, base: str) -> list[Table]:
    tables = [
        _fixed("files", columns.FILES, ()),
        _observations(),
        _fixed("cards", columns.CARDS, _TO_FILES),
    ]
    tables += [*(_of_format(session, table) for table in formats.public_tables()), _obscore(base)]
    for name, words in columns.TAP_SCHEMA.items():
        wanted = [
            Column(
                word.rstrip("*"),
                "int" if "*" in word else "char",
                description=word.rstrip("*").replace("_", " "),
                standard=True,
            )
            for word in words.split()
        ]
        select = partial(_from_rows, name, wanted, tables, session.postgres)
        tables.append(
            Table(
                "TAP_SCHEMA",
                f"TAP_SCHEMA.{name}",
                f"The {name.replace('_', ' ')} of this service",
                wanted,
                select,
                _SCHEMA_KEYS.get(name, ()),
            )
        )
    return tables
