"""This module saves, loads and deletes contents.

A content is the stored form of a `Document`. Identical files and versions share one content.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import groupby, islice
from operator import attrgetter
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from archive.errors import DatabaseError, IntegrityError
from archive.model.blobs import EMPTY, Blob, OpenFile, Window
from archive.model.documents import SOURCE_TYPE, Card, Document, Part
from archive.model.records import Cells
from archive.model.spans import are_spans_sound
from archive.store import schema
from archive.store.catalogue import command_queue
from archive.store.chunks.blob import (
    DATA_STREAM,
    HEAP_STREAM,
    SOURCE_STREAM,
    StoredBlob,
    read_chunks_ahead,
)
from archive.store.content import headers, row_tables, rows, views
from archive.store.content.staging import StagedDocument, StagedPart
from archive.store.db import bulk
from archive.store.db.database import Database
from archive.store.db.driver_errors import ConflictError
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session
from archive.store.index import observations

DeriveColumns = Callable[[Document, Part, np.ndarray, dict[str, Cells]], dict[str, Cells]]


class PartRow(NamedTuple):
    """This is a row of the table `schema.parts`."""

    id: int
    content_id: int
    number: int
    name: str
    type: str
    template_id: int | None
    seal: int
    header_end: bytes | None
    padding: bytes | None
    data_id: int
    data_size: int
    heap_size: int
    item_size: int
    origin: int | None
    record: bytes | None
    layout_id: int | None


_PART, _CONTENT = schema.parts.c, schema.contents.c
_CONTENT_ID: sa.BindParameter[int] = sa.bindparam("content_id")
_DATA_ID: sa.BindParameter[int] = sa.bindparam("data_id")
_CONTENT_ROW = Lookup(sa.select(*_CONTENT["id", "kind", "tables_digest", "private"]), _CONTENT.id)
_PART_ROWS = Lookup(sa.select(*_PART[PartRow._fields]), _PART.content_id, _PART.number)
_BY_DIGEST = sa.select(_CONTENT.digest, _CONTENT.id).where(_CONTENT.digest.in_(MEMBERS))
_SPANS = Lookup(sa.select(*_CONTENT["id", "spans"]), _CONTENT.id)
_UPDATE_BY_DIGEST = schema.contents.update().where(_CONTENT.digest == sa.bindparam("sha256"))
_DATA_IN_USE = sa.select(sa.exists().where(_PART.data_id == _DATA_ID))
_CONTENT_IN_USE = sa.select(sa.exists().where(schema.versions.c.content_id == _CONTENT_ID))
_IS_FINDABLE = sa.select(
    sa.exists().where(schema.versions.c.content_id == _CONTENT_ID, schema.versions.c.findable)
)
_LOCK_CONTENTS = (
    sa.select(*_CONTENT["id", "kind", "tables_digest"])
    .where(_CONTENT.id.in_(MEMBERS))
    .order_by(_CONTENT.id)
    .with_for_update()
)
_DELETE_PARTS = schema.parts.delete().where(_PART.id.in_(MEMBERS))
_DELETE_PIECES = schema.pieces.delete().where(schema.pieces.c.data_id == _DATA_ID)
_DELETE_BATCHES = schema.batches.delete().where(schema.batches.c.data_id == _DATA_ID)
_DELETE_SUSPECT = schema.suspects.delete().where(schema.suspects.c.content_id == _CONTENT_ID)
_DELETE_CONTENT = schema.contents.delete().where(_CONTENT.id == _CONTENT_ID)


def read_part_rows(session: Session, content_id: int) -> list[PartRow]:
    return [PartRow._make(row) for row in _PART_ROWS.read(session, content_id)]


def find_content_ids(session: Session, digests: Sequence[str]) -> dict[str, int]:
    """Return the id of each stored content that has one of these digests, by digest."""
    return {row.digest: row.id for row in session.execute_for_members(_BY_DIGEST, digests)}


def read_spans(session: Session, content_id: int, sha256: str) -> bytes | None:
    """Return a content's packed spans, or None if it has none or they are damaged."""
    row = _SPANS.read_first(session, content_id)
    packed = row.spans if row else None
    return packed if are_spans_sound(packed, sha256) else None


def save_spans(database: Database, spans_by_digest: Mapping[str, bytes]) -> None:
    """Store the packed spans of contents that had none, unless the archive is read-only."""
    rows = [{"sha256": digest, "spans": spans} for digest, spans in sorted(spans_by_digest.items())]
    if rows:
        with suppress(DatabaseError), database.write() as session:
            session.execute_many(_UPDATE_BY_DIGEST, rows)


def ensure_layouts(database: Database, parts: Iterable[StagedPart]) -> None:
    """Create the SQL tables that these parts need, before their file is stored.

    They are created in small transactions, since PostgreSQL runs out of locks on thousands at once.
    """
    plans = {p.plan.digest: (p.plan, p.part.name) for p in reversed(list(parts)) if p.plan}
    if not plans:
        return
    with database.read() as session:
        stored = row_tables.find_stored_digests(session, list(plans))
    missing = [plans[digest] for digest in plans if digest not in stored]
    for start in range(0, len(missing), 50):
        with database.write(alone=True) as session:
            created = [
                row_tables.create_layout(session, plan.public, plan.sql_columns, name)
                for plan, name in missing[start : start + 50]
                if row_tables.find_layout(session, plan.digest) is None
            ]
            views.create_layout_views(session, created)


def _describe_content(staged: StagedDocument) -> dict[str, object]:
    """Return the columns of a content that depend on how its bytes were read."""
    document = staged.document
    return {
        "kind": document.kind,
        "size": staged.size,
        "tables_digest": document.tables_digest,
        "private": document.is_private or None,
        "spans": staged.spans,
    }


def insert_contents(session: Session, new: Sequence[StagedDocument]) -> dict[str, int]:
    """Insert contents, as yet without their parts, and return their ids by digest."""
    first_id = session.allocate("item", len(new))
    ids = {staged.digest: first_id + n for n, staged in enumerate(new)}
    entries = [
        {"digest": staged.digest, "id": ids[staged.digest], "complete": staged.complete}
        | _describe_content(staged)
        for staged in sorted(new, key=lambda staged: staged.digest)
    ]
    bulk.insert_mappings(session, schema.contents.name, entries)
    return ids


def write_parts(
    session: Session, work: Sequence[tuple[int, Document, StagedPart]], derive: DeriveColumns
) -> None:
    """Store parts, each given with its content's id and its document."""
    templates = headers.write_templates(session, (p.template for _, _, p in work if p.template))
    first = session.allocate("item", len(work))
    entries, cards, pieces = [], [], []
    for part_id, (content_id, document, staged) in enumerate(work, first):
        part, plan = staged.part, staged.plan
        data_id, layout_id = staged.shared or (part_id, None)
        if plan and layout_id is None:
            layout = row_tables.find_layout(session, plan.digest)
            if layout is None:
                raise ConflictError("another command dropped an SQL table that this file needs")
            layout_id = layout.id
            rows.write_rows(
                session, data_id, plan, layout, part.data, partial(derive, document, part)
            )
        template_id = templates[staged.template.digest] if staged.template else None
        entries.append(
            (part_id, content_id, staged.number, part.name, part.type, template_id,
             headers.seal_of_cards(staged.cards), part.header_end, part.padding, data_id,
             part.data.size, part.heap.size, part.item_size, staged.origin, plan and plan.record,
             layout_id)
        )  # fmt: skip
        cards.append((part_id, staged.cards))
        for stream, digests in staged.streams.items():
            pieces += [(data_id, stream, n, digest) for n, digest in enumerate(digests)]
    bulk.insert_rows(session, schema.parts.name, PartRow._fields, entries)
    headers.write_cards(session, cards)
    bulk.insert_rows(
        session, schema.pieces.name, ("data_id", "stream", "sequence", "digest"), pieces
    )


def load_document(
    session: Session, content_id: int, original: Blob | None = None, *, sealed: bool = True
) -> Document:
    """Return a stored document. Its data are read on demand, for as long as the session lasts.

    `original` supplies the arrays that were left out. If `sealed` is false, the checksums of cards
    and rows are not checked, and only the file's hash can show whether the bytes are intact.
    """
    content = _CONTENT_ROW.read_first(session, content_id)
    parts = read_part_rows(session, content_id)
    if sealed:
        all_cards = headers.read_headers(session, [(r.id, r.template_id, r.seal) for r in parts])
    else:
        all_cards = headers.read_headers_unchecked(session, [(r.id, r.template_id) for r in parts])
    return _assemble(session, content, parts, all_cards, original, sealed=sealed)


def read_spans_ahead(session: Session, content_ids: Sequence[int]) -> None:
    _SPANS.read_ahead(session, content_ids)


def read_contents_ahead(
    session: Session, content_ids: Sequence[int], label_keys: Iterable[int] = ()
) -> None:
    """Read ahead the rows and chunks of small contents, and the cards of some labels."""
    _CONTENT_ROW.read_ahead(session, content_ids)
    parts = _PART_ROWS.read_ahead(session, content_ids)
    headers.read_cards_ahead(session, [*(part.id for part in parts), *label_keys])
    read_chunks_ahead(session, [part.data_id for part in parts])


def load_documents(session: Session, content_ids: Sequence[int]) -> dict[int, Document]:
    """Return stored documents by id. For many small ones this is far quicker than one by one."""
    contents = _CONTENT_ROW.read_several(session, content_ids)
    parts = list(map(PartRow._make, _PART_ROWS.read_several(session, content_ids)))
    all_cards = iter(headers.read_headers(session, [(r.id, r.template_id, r.seal) for r in parts]))
    by_id, loaded = {content.id: content for content in contents}, {}
    for content_id, group in groupby(parts, attrgetter("content_id")):
        own = list(group)
        cards = list(islice(all_cards, len(own)))
        loaded[content_id] = _assemble(session, by_id.get(content_id), own, cards)
    return loaded


def _assemble(
    session: Session,
    content: sa.Row | None,
    parts: Sequence[PartRow],
    all_cards: Sequence[list[Card]],
    original: Blob | None = None,
    *,
    sealed: bool = True,
) -> Document:
    numbers = [row.number for row in parts if row.number >= 0]
    if content is None or not numbers or numbers[-1] != len(numbers) - 1:
        raise IntegrityError("a stored part is missing")
    document = Document(content.kind, [])
    document.tables_digest, document.is_private = content.tables_digest, bool(content.private)
    for row, cards in zip(parts, all_cards, strict=True):
        part = Part(row.name, row.type, cards, item_size=row.item_size)
        part.header_end, part.padding = row.header_end, row.padding
        if row.record is not None and row.layout_id is not None:
            part.layout = row_tables.unpack_layout(row.record)
            part.data = rows.StoredRows(
                session, row.data_id, row.layout_id, part.layout, row.data_size, sealed
            )
        elif row.origin is not None:
            part.data = Window(original or EMPTY, row.origin, row.data_size)
            part.data.archived = False
        else:
            stream = SOURCE_STREAM if row.type == SOURCE_TYPE else DATA_STREAM
            part.data = StoredBlob(session, row.data_id, stream, row.data_size)
        if row.heap_size:
            part.heap = StoredBlob(session, row.data_id, HEAP_STREAM, row.heap_size)
        if row.number >= 0:
            document.parts.append(part)
        else:
            document.summaries.insert(0, part)
    return document


def _delete_rows(session: Session, data_id: int, layout_id: int) -> None:
    session.execute(_DELETE_BATCHES, data_id=data_id)
    for section in row_tables.get_layout(session, layout_id).sections():
        session.execute(section.table.delete().where(section.table.c["_data"] == data_id))


def delete_data(session: Session, data_id: int, layout_id: int | None) -> None:
    """Delete a part's rows and its references to chunks, but not the chunks."""
    session.execute(_DELETE_PIECES, data_id=data_id)
    if layout_id is not None:
        _delete_rows(session, data_id, layout_id)


def rewrite_rows(
    session: Session, content_id: int, document: Document, number: int, derive: DeriveColumns
) -> None:
    """Rebuild a stored table's SQL rows from its bytes. Load the document again afterwards."""
    part = document.parts[number]
    (row,) = (row for row in read_part_rows(session, content_id) if row.number == number)
    assert part.layout is not None and row.layout_id is not None
    with tempfile.TemporaryFile() as spool:
        spool.writelines(part.data.pieces())
        spool.flush()
        _delete_rows(session, row.data_id, row.layout_id)
        plan, layout = rows.plan_rows(part.layout), row_tables.get_layout(session, row.layout_id)
        table_bytes = OpenFile(spool.fileno(), spool.tell())
        rows.write_rows(
            session, row.data_id, plan, layout, table_bytes, partial(derive, document, part)
        )


def delete_parts(session: Session, parts: Sequence[PartRow]) -> None:
    """Delete parts and their cards, and those of their data that no other part shares."""
    headers.delete_cards(session, [row.id for row in parts])
    session.execute_for_members(_DELETE_PARTS, [row.id for row in parts])
    for row in parts:
        if not session.value(_DATA_IN_USE, data_id=row.data_id):
            delete_data(session, row.data_id, row.layout_id)


def clear_for_healing(session: Session, content_id: int, staged: StagedDocument) -> None:
    """Delete a content's damaged or outdated rows, so that `staged` can be stored in their place.

    The staged parts take over the old data ids, which also heals the edits that share those data.
    """
    old_parts = read_part_rows(session, content_id)
    old = {row.number: row for row in old_parts}
    for part in staged.parts:
        row = old.get(part.number)
        same_record = row and row.record == (part.plan and part.plan.record)
        if row and same_record and row.data_size == part.part.data.size:
            delete_data(session, row.data_id, row.layout_id)
            part.shared = row.data_id, None
    delete_parts(session, old_parts)
    observations.delete_observations(session, content_id)
    entry = schema.contents.update().where(_CONTENT.id == content_id)
    session.execute(entry.values(_describe_content(staged)))
    of_content = schema.files.update().filter_by(content_id=content_id)
    session.execute(
        of_content.where(schema.files.c.kind != staged.document.kind).values(
            kind=staged.document.kind
        )
    )
    session.execute(_DELETE_SUSPECT, content_id=content_id)


def delete_if_unused(session: Session, content_id: int) -> None:
    if not session.value(_CONTENT_IN_USE, content_id=content_id):
        delete_parts(session, read_part_rows(session, content_id))
        observations.delete_observations(session, content_id)
        session.execute(_DELETE_SUSPECT, content_id=content_id)
        command_queue.remove_command(session, content_id)
        session.execute(_DELETE_CONTENT, content_id=content_id)


def lock_contents(session: Session, content_ids: Iterable[int]) -> dict[int, sa.Row]:
    """Return the `kind` and `tables_digest` of contents by id, which no other writer may change."""
    return {row.id: row for row in session.execute_for_members(_LOCK_CONTENTS, sorted(content_ids))}


def drop_superseded_tables(session: Session, content_id: int) -> None:
    """Delete the tables that were read from a content's bytes, unless a findable version has it.

    A superseded version is the start of a later one, whose tables have all its rows.
    """
    content = lock_contents(session, [content_id]).get(content_id)
    if content and content.tables_digest and not session.value(_IS_FINDABLE, content_id=content_id):
        delete_parts(session, [row for row in read_part_rows(session, content_id) if row.number])
        observations.delete_observations(session, content_id)
        session.execute(
            schema.contents.update().filter_by(id=content_id).values(tables_digest=None)
        )
