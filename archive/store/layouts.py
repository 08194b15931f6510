"""The SQL tables that hold rows: one for each list of column names and types."""

from __future__ import annotations

import hashlib
import json
import re
import zlib
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from archive.errors import IntegrityError
from archive.model.documents import Column, Layout, SqlType
from archive.store.session import Session

# The most that always fits PostgreSQL's row of 8160 bytes. Wider layouts take several tables.
SECTION = 300
_TAKEN = frozenset(
    {"file_id", "part", "row", "_data", "_row", "rowid", "oid", "_rowid_"}
    | {"xmin", "xmax", "cmin", "cmax", "ctid", "tableoid"}
)
# SQLite's integers end at 2^63. A column without a type holds larger ones as decimal text.
SQL_TYPES: dict[str, tuple[str, str]] = {
    "integer": ("INTEGER", "BIGINT"),
    "unsigned": ("", "NUMERIC(20)"),
    "real": ("REAL", "DOUBLE PRECISION"),
    "text": ("TEXT", "TEXT"),
    "boolean": ("BOOLEAN", "BOOLEAN"),
    "bytes": ("BLOB", "BYTEA"),
}

Columns = tuple[tuple[str, SqlType], ...]


class SqlLayout(NamedTuple):
    id: int
    name: str
    public: bool
    columns: Columns

    def sections(self) -> list[tuple[str, range]]:
        """Each SQL table, and the columns that it holds."""
        return [
            (f"store_rows_{self.id}_{n}", range(start, min(start + SECTION, len(self.columns))))
            for n, start in enumerate(range(0, max(len(self.columns), 1), SECTION))
        ]


def _identifier(name: str) -> str:
    plain = re.sub(r"[^a-z0-9_]", "_", name.strip().lower())[:56]
    return plain if re.match("[a-z_]", plain) else f"_{plain}"


def sql_names(names: Sequence[str]) -> list[str]:
    """Distinct names that both databases accept. Those that need no change come first served."""
    wanted = [_identifier(name) for name in names]
    taken, chosen = set(_TAKEN), {}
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


def digest(public: str, columns: Columns) -> str:
    return hashlib.sha256(json.dumps([public, columns]).encode()).hexdigest()


def _layout(row: Sequence) -> SqlLayout:
    return SqlLayout(row[0], row[1], bool(row[2]), tuple(map(tuple, json.loads(row[3]))))


def find(session: Session, wanted: str) -> SqlLayout | None:
    rows = session.all(
        "SELECT id, name, public, columns FROM store_layouts WHERE digest = ?", wanted
    )
    return _layout(rows[0]) if rows else None


def by_id(session: Session, layout_id: int) -> SqlLayout:
    if ("layout", layout_id) not in session.cache:
        sql = "SELECT id, name, public, columns FROM store_layouts WHERE id = ?"
        if not (rows := session.all(sql, layout_id)):
            raise IntegrityError("a table is missing from the catalogue of layouts")
        session.cache["layout", layout_id] = _layout(rows[0])
    return session.cache["layout", layout_id]


def every(session: Session, public: str | None = None) -> list[SqlLayout]:
    sql = "SELECT id, name, public, columns FROM store_layouts"
    if public:
        return [
            _layout(r) for r in session.all(f"{sql} WHERE public AND name = ? ORDER BY id", public)
        ]
    return [_layout(row) for row in session.all(f"{sql} ORDER BY id")]


def create(session: Session, public: str, columns: Columns, hint: str) -> SqlLayout:
    """Make a layout's tables. `hint`, the name of the first part to need it, starts its name."""
    key = digest(public, columns)
    stem = _identifier(hint or "table").strip("_")[:40]
    if not re.match("(?!store_|sqlite_|pg_)[a-z]", f"{stem}_"):
        stem = f"table_{stem}"
    layout = SqlLayout(
        session.allocate("item", 1), public or f"{stem}_{key[:10]}", bool(public), columns
    )
    session.run(
        "INSERT INTO store_layouts (id, digest, name, public, columns) VALUES (?, ?, ?, ?, ?)",
        *(layout.id, key, layout.name, layout.public, json.dumps(columns)),
    )
    create_tables(session, layout)
    return layout


def create_tables(session: Session, layout: SqlLayout) -> None:
    for table, numbers in layout.sections():
        columns = [("_data", "integer"), ("_row", "integer"), *(layout.columns[n] for n in numbers)]
        typed = ", ".join(f'"{name}" {SQL_TYPES[kind][session.postgres]}' for name, kind in columns)
        options = "" if session.postgres else " WITHOUT ROWID"
        session.run(f"CREATE TABLE {table} ({typed}, PRIMARY KEY (_data, _row)){options}")


def pack_record(layout: Layout) -> bytes:
    """Each part keeps the description that it was stored by, whatever later parsers think."""
    return zlib.compress(json.dumps(layout).encode())


@lru_cache(maxsize=256)
def unpack_record(packed: bytes) -> Layout:
    try:
        width, columns, public = json.loads(zlib.decompress(packed))
    except (zlib.error, ValueError, TypeError):
        raise IntegrityError("the stored description of a table is corrupt") from None
    return Layout(width, tuple(Column(*c)._replace(shape=tuple(c[5])) for c in columns), public)
