"""This module describes the tables of ordinary files for TAP, from what their headers say."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache

import sqlalchemy as sa

from archive import formats
from archive.errors import MALFORMED_DATA, ArchiveError, DatabaseError, StoppedError
from archive.model import units
from archive.model.vo import (
    COMMON_COLUMN_NOTES,
    FILE_FOREIGN_KEYS,
    UNICODE_DATATYPE,
    VO_DATATYPES,
    TapTable,
    VoColumn,
)
from archive.query import documents
from archive.query.filters import private_files
from archive.store.catalogue.files import get_version
from archive.store.content import row_tables, view_queries
from archive.store.content.row_tables import SqlLayout
from archive.store.db import settings
from archive.store.db.session import Session
from archive.store.schema import files, parts
from archive.system.paths import name_of

_MAX_CACHED_PARTS = 5000
_LAYOUT_USES = (
    sa.select(
        parts.c.layout_id,
        sa.func.min(parts.c.id).label("part_id"),
        sa.func.count(files.c.id.distinct()).label("files"),
    )
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.layout_id.is_not(None), parts.c.number >= 0)
    .group_by(parts.c.layout_id)
)
_LAYOUT_RECORDS = (
    sa.select(*parts.c["layout_id", "record"]).where(parts.c.record.is_not(None)).distinct()
)
_EXAMPLE_FILE = (
    sa.select(*parts.c["name", "number"], files.c.id.label("file_id"), files.c.path)
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.id == sa.bindparam("part_id"))
    .order_by(files.c.id)
)
# Column descriptions are cached by archive and part, since reading a file's headers takes longer
# than all the rest.
_column_cache: dict[tuple[str, int], Mapping[int, VoColumn]] = {}


@lru_cache(maxsize=4096)
def _normalise_ucd(ucd: str) -> str:
    """Return a UCD in its standard spelling, or "" if it is not in the IVOA's vocabulary."""
    from astropy.io.votable.ucd import parse_ucd

    try:
        return ";".join(word for _, word in parse_ucd(ucd, check_controlled_vocabulary=True))
    except ValueError:
        return ""


def _read_column_notes(session: Session, part_id: int, example: sa.Row) -> Mapping[int, VoColumn]:
    """Return what the example file's headers say of each column, by the column's number."""
    key = settings.archive_identity(session), part_id
    if key not in _column_cache:
        if len(_column_cache) > _MAX_CACHED_PARTS:
            _column_cache.clear()
        try:
            with documents.open_document(
                session, get_version(session, example.file_id)
            ) as document:
                _column_cache[key] = formats.format_of(document).describe_columns(
                    document, example.number
                )
        except (DatabaseError, StoppedError):
            raise
        except (ArchiveError, *MALFORMED_DATA):
            return {}  # The rows can still be queried without descriptions.
    return _column_cache.get(key, {})


def _describe_layout(
    session: Session, layout: SqlLayout, use: sa.Row, records: list[bytes]
) -> Iterator[TapTable]:
    """Yield a table for each section of a layout.

    A column has a unit only if all files agree on it. Its UCD and description come from the first
    file that has the layout.
    """
    example = session.execute(_EXAMPLE_FILE.limit(1), part_id=use.part_id).one()
    notes = _read_column_notes(session, use.part_id, example)
    stored = list(map(row_tables.unpack_layout, records))
    description = f"{example.name or 'Table'} in {name_of(example.path)}"
    description += f" and {use.files - 1} more" if use.files > 1 else ""
    for section in layout.sections():
        columns = [COMMON_COLUMN_NOTES[name] for name, _ in view_queries.VIEW_KEY_COLUMNS]
        for n, (name, kind) in enumerate(section.columns, section.first):
            note = notes.get(n, VoColumn(name))
            unit, *other_units = {
                units.to_vounits(record.columns[n].unit or note.unit) for record in stored
            }
            explanation = note.description or stored[0].columns[n].name
            if other_units:
                unit, explanation = "", f"{explanation} (its unit differs from file to file)"
            if kind != "bytes":
                column = VoColumn(
                    name, VO_DATATYPES[kind], unit, _normalise_ucd(note.ucd), explanation
                )
                columns.append(
                    column._replace(declared=UNICODE_DATATYPE if kind == "text" else None)
                )
        yield TapTable("archive", section.view, description, columns, FILE_FOREIGN_KEYS)


def describe_file_tables(
    session: Session, hides_private: bool, name: str | None = None
) -> Iterator[TapTable]:
    """Yield the tables of ordinary files, in the order of their layouts' names.

    If `name` is given, yield only the tables of the layout that has a table of that name.
    """
    session.prevent_table_drops()
    wanted = [
        layout
        for layout in row_tables.list_layouts(session)
        if not layout.public and name in (None, *(section.view for section in layout.sections()))
    ]
    if not wanted:
        return
    chosen = sa.true() if name is None else parts.c.layout_id == wanted[0].id
    uses = {
        row.layout_id: row
        for row in session.all(
            _LAYOUT_USES.where(chosen, private_files.select_shown(hides_private))
        )
    }
    records = defaultdict(list)
    for row in session.all(_LAYOUT_RECORDS.where(chosen)):
        records[row.layout_id].append(row.record)
    for layout in sorted(wanted, key=lambda layout: layout.name):
        if layout.id in uses:
            yield from _describe_layout(session, layout, uses[layout.id], records[layout.id])
