"""The public SQL names. They are made from code and the catalogue, so they need no migration."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from contextlib import nullcontext, suppress

from archive.errors import DatabaseError
from archive.model.documents import PublicTable, SqlType
from archive.store import layouts
from archive.store.database import Database
from archive.store.layouts import SQL_TYPES, SqlLayout
from archive.store.session import Session, quoted

_EDITION = 1  # raise it when the SQL that this module writes changes
_CARDS = """
SELECT f.id AS file_id, p.number AS part, p.name AS part_name, c.position, c.keyword,
    c.text AS value, c.number, c.text, c.type, c.comment
FROM store_cards c JOIN store_parts p ON p.{} = c.block_id
JOIN store_files f ON f.content_id = p.content_id"""
_FIXED = {
    "files": """
SELECT f.id, f.path, f.kind, f.status, f.present, f.version, COALESCE(c.size, f.size) AS size,
    CASE WHEN c.complete THEN c.digest END AS sha256, f.healpix_nside, f.healpix_pixnum, f.reason
FROM store_files f LEFT JOIN store_contents c ON c.id = f.content_id""",
    "observations": """
SELECT f.id AS file_id, f.path, f.kind, o.part, o."row", o.object, o.ra, o."dec", o.mjd_start,
    o.mjd_end, o.exposure, o.band, o.instrument, o.wavelength_min, o.wavelength_max,
    o.resolving_power
FROM store_observations o JOIN store_files f ON f.content_id = o.content_id""",
    "cards": f"{_CARDS.format('id')} UNION ALL {_CARDS.format('template_id')}",
}
KEYS: layouts.Columns = (("file_id", "integer"), ("part", "integer"), ("row", "integer"))
_SELECT_KEYS = 'f.id AS file_id, CASE WHEN p.number >= 0 THEN p.number END AS part, t._row AS "row"'
_MOST_TERMS = 200  # SQLite allows 500 in one compound SELECT
_MOST_COLUMNS = 1500


def _joins(layout: SqlLayout, table: str) -> str:
    return (
        f"FROM {table} t JOIN store_parts p ON p.data_id = t._data AND p.layout_id = {layout.id} "
        "JOIN store_files f ON f.content_id = p.content_id"
    )


def own_views(layout: SqlLayout) -> list[tuple[str, str, range]]:
    """For a layout without a public name: each view, its table and its columns."""
    return [
        (f"{layout.name}_{n + 1}" if n else layout.name, table, numbers)
        for n, (table, numbers) in enumerate(layout.sections())
    ]


def publish(session: Session, layout: SqlLayout, tables: Sequence[PublicTable]) -> None:
    """Let a new layout's rows be seen."""
    if layout.public:
        _publish_union(session, next(table for table in tables if table.name == layout.name))
        return
    for view, table, numbers in own_views(layout):
        columns = "".join(f', t."{layout.columns[n][0]}"' for n in numbers)
        _replace(session, view, f"SELECT {_SELECT_KEYS}{columns} {_joins(layout, table)}")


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


def _cast(session: Session, value: str, source: SqlType | None, target: SqlType) -> str:
    if source == target or (not session.postgres and (target == "unsigned" or source == "bytes")):
        return value
    if source == "boolean":
        value = f"CAST({value} AS INTEGER)"
    return f"CAST({value} AS {SQL_TYPES[target][session.postgres]})"


def _member(
    session: Session, table: PublicTable, layout: SqlLayout, types: dict[str, SqlType]
) -> str:
    (first, _), *others = sections = layout.sections()
    joins = _joins(layout, first) + "".join(
        f" JOIN {name} ON {name}._data = t._data AND {name}._row = t._row" for name, _ in others
    )
    own: dict[str, tuple[str, SqlType | None]] = {
        layout.columns[n][0]: (
            f'{"t" if name == first else name}."{layout.columns[n][0]}"',
            layout.columns[n][1],
        )
        for name, numbers in sections
        for n in numbers
    }
    if table.legend and table.legend[1] in own:
        name, code, words = table.legend
        cases = " ".join(f"WHEN {n} THEN '{text}'" for n, text in words)
        own[name] = f"CASE t.{code} {cases} ELSE 'unknown code ' || t.{code} END", "text"
    if table.positions:
        own |= {"ra": ("o.ra", "real"), "dec": ('o."dec"', "real")}
        joins += (
            " LEFT JOIN store_observations o ON o.content_id = p.content_id "
            'AND o."row" = t._row AND o.part = p.number'
        )
    columns = ", ".join(
        f'{_cast(session, *own.get(name, ("NULL", None)), kind)} AS "{name}"'
        for name, kind in types.items()
    )
    where = f" WHERE t.{table.positive} > 0" if table.positive else ""
    return f"SELECT {_SELECT_KEYS}, {columns} {joins}{where}"


def _publish_union(session: Session, table: PublicTable) -> None:
    members = layouts.every(session, table.name)
    types = union_columns(table, members)
    terms = [_member(session, table, layout, types) for layout in members]
    if not terms:
        nulls = (
            f'{_cast(session, "NULL", None, kind)} AS "{name}"' for name, kind in types.items()
        )
        keys = (
            "CAST(NULL AS BIGINT) AS file_id, CAST(NULL AS INTEGER) AS part, CAST(NULL AS BIGINT) "
            'AS "row"'
        )
        terms = [f"SELECT {keys}, {', '.join(nulls)} WHERE 1 = 0"]
    if len(terms) > _MOST_TERMS:
        terms = [
            f"SELECT * FROM ({' UNION ALL '.join(terms[i : i + _MOST_TERMS])}) AS some_layouts"
            for i in range(0, len(terms), _MOST_TERMS)
        ]
    _replace(session, table.name, " UNION ALL ".join(terms))


def _replace(session: Session, name: str, query: str) -> None:
    if session.postgres:
        import psycopg

        # In place where only columns were added, so that grants and users' own views survive.
        session.run("SAVEPOINT view")
        try:
            session.run(f"CREATE OR REPLACE VIEW {quoted([name])} AS {query}")
            session.run("RELEASE view")
            return
        except psycopg.errors.InvalidTableDefinition:
            session.run("ROLLBACK TO view")
    session.run(f"DROP VIEW IF EXISTS {quoted([name])}")
    session.run(f"CREATE VIEW {quoted([name])} AS {query}")


def _edition(tables: Sequence[PublicTable]) -> str:
    return hashlib.sha256(repr((_EDITION, _FIXED, list(tables))).encode()).hexdigest()


def rebuild(session: Session, tables: Sequence[PublicTable]) -> None:
    for name, query in _FIXED.items():
        _replace(session, name, query)
    for table in tables:
        _publish_union(session, table)
    session.run("DELETE FROM store_settings WHERE name = 'views'")
    session.run("INSERT INTO store_settings VALUES ('views', ?)", _edition(tables))


def ensure(database: Database, tables: Sequence[PublicTable]) -> None:
    """Make the public names, unless they are already as this release defines them."""
    with database.read() as session:
        known = session.value("SELECT value FROM store_settings WHERE name = 'views'")
    if known == _edition(tables):
        return
    # A read-only archive keeps the names of the release that last wrote to it.
    with suppress(DatabaseError) if known else nullcontext(), database.write(alone=True) as session:
        rebuild(session, tables)
