"""This module defines TAP_SCHEMA, the tables in which the service describes its tables."""

from __future__ import annotations

from collections.abc import Sequence

from archive.model.results import Cell
from archive.model.vo import (
    SCHEMA_DESCRIPTIONS,
    UNICODE_DATATYPE,
    TapForeignKey,
    TapTable,
    VoColumn,
)

# A star marks a column of integers.
_COLUMNS = {
    "schemas": "schema_name utype description schema_index*",
    "tables": "schema_name table_name table_type utype description table_index*",
    "columns": "table_name column_name datatype arraysize xtype size* description utype unit ucd "
    "indexed* principal* std* column_index*",
    "keys": "key_id from_table target_table description utype",
    "key_columns": "key_id from_column target_column",
}
_FOREIGN_KEYS = {
    "tables": [TapForeignKey("schema_name", "TAP_SCHEMA.schemas", "schema_name")],
    "columns": [TapForeignKey("table_name", "TAP_SCHEMA.tables", "table_name")],
    "keys": [
        TapForeignKey(own, "TAP_SCHEMA.tables", "table_name")
        for own in ("from_table", "target_table")
    ],
    "key_columns": [TapForeignKey("key_id", "TAP_SCHEMA.keys", "key_id")],
}


def _declare_column(word: str) -> VoColumn:
    name, datatype = word.rstrip("*"), "int" if "*" in word else "char"
    # Descriptions and units come from files, so they may not be ASCII.
    declared = UNICODE_DATATYPE if name in ("description", "unit") else None
    return VoColumn(
        name, datatype, description=name.replace("_", " "), standard=True, declared=declared
    )


TAP_SCHEMA_TABLES = [
    TapTable(
        "TAP_SCHEMA",
        f"TAP_SCHEMA.{name}",
        f"The {name.replace('_', ' ')} of this service",
        [_declare_column(word) for word in words.split()],
        _FOREIGN_KEYS.get(name, ()),
    )
    for name, words in _COLUMNS.items()
]


def list_tap_schema_rows(wanted: TapTable, tables: Sequence[TapTable]) -> list[Sequence[Cell]]:
    """Return the rows with which the TAP_SCHEMA table `wanted` describes `tables`."""
    name = wanted.name.removeprefix("TAP_SCHEMA.")
    keys = [(f"{t.name}.{key.column}", t.name, *key) for t in tables for key in t.keys]
    if name == "schemas":
        return [(title, "", text, n) for n, (title, text) in enumerate(SCHEMA_DESCRIPTIONS.items())]
    if name == "tables":
        return [(t.schema, t.name, "view", t.utype, t.description, n) for n, t in enumerate(tables)]
    if name == "keys":
        return [(key, table, target, "", "") for key, table, _, target, _ in keys]
    if name == "key_columns":
        return [(key, from_column, target_column) for key, _, from_column, _, target_column in keys]
    return [
        (
            t.name,
            c.spelled,
            c.in_votable,
            c.arraysize,
            c.xtype,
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
