"""This module describes the tables of ordinary files for TAP, from what their headers say."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import lru_cache

import sqlalchemy as sa

from archive import formats
from archive.errors import MALFORMED_DATA, ArchiveError, DatabaseError, StoppedError
from archive.model import units
from archive.model.vo import DATATYPES, KNOWN, TO_FILES, UNICODE, Column, Table
from archive.query import documents
from archive.store.catalogue.files import version
from archive.store.content import row_tables, view_queries
from archive.store.content.row_tables import SqlLayout
from archive.store.db import settings
from archive.store.db.session import Session
from archive.store.schema import files, parts

_MOST_KEPT = 5000
_USES = (
    sa.select(
        parts.c.layout_id,
        sa.func.min(parts.c.id).label("part_id"),
        sa.func.count(files.c.id.distinct()).label("files"),
    )
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.layout_id.is_not(None), parts.c.number >= 0)
    .group_by(parts.c.layout_id)
)
_RECORDS = sa.select(*parts.c["layout_id", "record"]).where(parts.c.record.is_not(None)).distinct()
_EXAMPLE = (
    sa.select(*parts.c["name", "number"], files.c.id.label("file_id"), files.c.path)
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.id == sa.bindparam("part_id"))
    .order_by(files.c.id)
)
# Column descriptions are cached by archive and part, since reading a file's headers takes longer
# than all the rest.
_kept: dict[tuple[str, int], Mapping[int, Column]] = {}


@lru_cache(maxsize=4096)
def _in_vocabulary(ucd: str) -> str:
    """Return a UCD in its standard spelling, or "" if it is not in the IVOA's vocabulary."""
    from astropy.io.votable.ucd import parse_ucd

    try:
        return ";".join(word for _, word in parse_ucd(ucd, check_controlled_vocabulary=True))
    except ValueError:
        return ""


def _notes(session: Session, part_id: int, example: sa.Row) -> Mapping[int, Column]:
    """Return what the example file's headers say of each column, by the column's number."""
    key = settings.identity(session), part_id
    if key not in _kept:
        if len(_kept) > _MOST_KEPT:
            _kept.clear()
        try:
            with documents.opened(session, version(session, example.file_id)) as document:
                _kept[key] = formats.of(document).describe_columns(document, example.number)
        except (DatabaseError, StoppedError):
            raise
        except (ArchiveError, *MALFORMED_DATA):
            return {}  # The rows can still be queried without descriptions.
    return _kept.get(key, {})


def _tables(
    session: Session, layout: SqlLayout, use: sa.Row, records: list[bytes]
) -> Iterator[Table]:
    """Yield a table for each section of a layout.

    A column has a unit only if all files agree on it. Its UCD and description come from the first
    file that has the layout.
    """
    example = session.execute(_EXAMPLE.limit(1), part_id=use.part_id).one()
    notes = _notes(session, use.part_id, example)
    stored = list(map(row_tables.unpack_record, records))
    description = f"{example.name or 'Table'} in {os.path.basename(example.path)}"
    description += f" and {use.files - 1} more" if use.files > 1 else ""
    for section in layout.sections():
        columns = [KNOWN[name] for name, _ in view_queries.KEYS]
        for n, (name, kind) in enumerate(section.columns, section.first):
            note = notes.get(n, Column(name))
            unit, *other_units = {
                units.in_vounits(record.columns[n].unit or note.unit) for record in stored
            }
            explanation = note.description or stored[0].columns[n].name
            if other_units:
                unit, explanation = "", f"{explanation} (its unit differs from file to file)"
            if kind != "bytes":
                column = Column(name, DATATYPES[kind], unit, _in_vocabulary(note.ucd), explanation)
                columns.append(column._replace(declared=UNICODE if kind == "text" else None))
        yield Table("archive", section.view, description, columns, TO_FILES)


def every(session: Session, name: str | None = None) -> Iterator[Table]:
    """Yield the tables of ordinary files, in the order of their layouts' names.

    If `name` is given, yield only the tables of the layout that has a table of that name.
    """
    session.hold_tables()
    wanted = [
        layout
        for layout in row_tables.every(session)
        if not layout.public and name in (None, *(section.view for section in layout.sections()))
    ]
    if not wanted:
        return
    chosen = sa.true() if name is None else parts.c.layout_id == wanted[0].id
    uses = {row.layout_id: row for row in session.all(_USES.where(chosen))}
    records = defaultdict(list)
    for row in session.all(_RECORDS.where(chosen)):
        records[row.layout_id].append(row.record)
    for layout in sorted(wanted, key=lambda layout: layout.name):
        if layout.id in uses:
            yield from _tables(session, layout, uses[layout.id], records[layout.id])
