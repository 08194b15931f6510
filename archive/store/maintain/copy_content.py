"""This module copies the rows of one content into another archive, under that archive's ids.

Nothing here checks the rows. The caller regenerates the content, and rolls back if that fails.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache
from itertools import islice

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.store import schema
from archive.store.content import documents, headers, row_tables, views
from archive.store.content.documents import PartRow
from archive.store.content.row_tables import SqlLayout
from archive.store.db import bulk
from archive.store.db.session import MEMBERS, Session
from archive.store.index import observations

BATCH_ROWS = 2000
_MAX_OBSERVATION_ID_RANGE = 1 << 40  # A wider range of ids within one content means damage.
_FIRST, _LAST = (sa.bindparam(name, type_=sa.BigInteger) for name in ("first", "last"))
_PART, _CONTENT, _OBSERVATION = schema.parts.c, schema.contents.c, schema.observations.c
_CONTENT_ID: sa.BindParameter[int] = sa.bindparam("content_id")
_SELECT_CONTENT = schema.contents.select().where(_CONTENT.id == _CONTENT_ID)
_CHUNK_DIGESTS = (
    sa.select(schema.pieces.c.digest)
    .join_from(schema.parts, schema.pieces, schema.pieces.c.data_id == _PART.data_id)
    .where(_PART.content_id == _CONTENT_ID)
    .order_by(_PART.number, *schema.pieces.c["stream", "sequence"])
)
_OTHER_USERS_OF_DATA = (
    sa.select(_CONTENT.digest, *_PART["content_id", "number"])
    .join_from(schema.parts, schema.contents, _CONTENT.id == _PART.content_id)
    .where(_PART.data_id == sa.bindparam("data_id"), _PART.content_id != _CONTENT_ID)
)
_DATA_ID_OF_PART = (
    sa.select(_PART.data_id)
    .join_from(schema.parts, schema.contents, _CONTENT.id == _PART.content_id)
    .where(_CONTENT.digest == sa.bindparam("digest"), _PART.number == sa.bindparam("number"))
)
_KNOWN_LAYOUTS = sa.select(schema.layouts.c.id).where(schema.layouts.c.id.in_(MEMBERS))
_IS_OWN_OBSERVATION = (_OBSERVATION.content_id == _CONTENT_ID) & (_OBSERVATION.label_key == 0)
_ID_RANGE = sa.select(sa.func.min(_OBSERVATION.id), sa.func.max(_OBSERVATION.id)).where(
    _IS_OWN_OBSERVATION
)
_OWN_OBSERVATIONS = schema.observations.select().where(_IS_OWN_OBSERVATION)
_OWN_NAMES = schema.other_names.select().where(
    schema.other_names.c.observation_id == _OBSERVATION.id, _IS_OWN_OBSERVATION
)
_RUNS = schema.runs.select().filter_by(content_id=_CONTENT_ID, label_key=0)


def _encode_unsigned(value: int | str | Decimal | None) -> int | str | None:
    """Return an unsigned 64-bit value as an int, or as text if a signed column cannot hold it."""
    if value is None:
        return None
    return str(value) if int(value) >= 1 << 63 else int(value)


def insert_copied_rows(
    session: Session,
    table: sa.Table,
    batch: Sequence[sa.Row],
    unsigned: Collection[str] = (),
    shifts: Mapping[str, int] | None = None,
) -> None:
    """Insert rows that were read from the same table of any database.

    `unsigned` names the unsigned 64-bit columns. `shifts` are added to the columns that they name.
    """
    names = table.c.keys()
    columns: dict[str, Sequence] = dict(zip(names, zip(*batch, strict=True), strict=False))
    for name in unsigned:
        columns[name] = list(map(_encode_unsigned, columns[name]))
    for name, shift in (shifts or {}).items():
        columns[name] = [value + shift for value in columns[name]]
    bulk.insert_columns(session, table.name, names, list(columns.values()))


@lru_cache(maxsize=256)
def _select_between(key: sa.Column) -> sa.Select:
    return key.table.select().where(key.between(_FIRST, _LAST))


def get_content_row(session: Session, content_id: int) -> sa.Row:
    """Return a content's own row, or raise IntegrityError if it is lost."""
    if not (row := session.first(_SELECT_CONTENT, content_id=content_id)):
        raise IntegrityError("its content is lost")
    return row


def list_chunk_digests(session: Session, content_id: int) -> Sequence[bytes]:
    return session.column(_CHUNK_DIGESTS, content_id=content_id)


class ContentCopier:
    """A content copier copies one content of the source into the target, without its chunks.

    If `share` is true, data that the target has for another content are used, and kept only once.
    Otherwise none of the target's data are trusted.
    """

    def __init__(self, source: Session, target: Session, source_id: int, *, share: bool = True):
        self._source, self._target, self._source_id, self._share = source, target, source_id, share

    def _copy_range(
        self, key: sa.Column, first: int, last: int, unsigned: Collection[str] = (), **shifts: int
    ) -> None:
        """Copy the rows whose `key` lies in a range, and add `shifts` to the named columns."""
        rows = self._source.stream(_select_between(key), first=first, last=last)
        while batch := list(islice(rows, BATCH_ROWS)):
            insert_copied_rows(self._target, key.table, batch, unsigned, shifts)

    def _copy_layout(self, layout_id: int) -> SqlLayout:
        layout, is_new = row_tables.adopt_layout(
            self._target, row_tables.get_checked_layout(self._source, layout_id)
        )
        if is_new:
            views.create_layout_views(self._target, [layout])
        return layout

    def _copy_data(self, part: PartRow, data_id: int, layout: SqlLayout | None) -> None:
        old_id, shift = part.data_id, data_id - part.data_id
        self._copy_range(schema.pieces.c.data_id, old_id, old_id, data_id=shift)
        if layout is None or part.layout_id is None:
            return
        self._copy_range(schema.batches.c.data_id, old_id, old_id, data_id=shift)
        source_sections = row_tables.get_layout(self._source, part.layout_id).sections()
        for source_section, target_section in zip(source_sections, layout.sections(), strict=True):
            rows = self._source.stream(
                _select_between(source_section.table.c["_data"]), first=old_id, last=old_id
            )
            while batch := list(islice(rows, BATCH_ROWS)):
                insert_copied_rows(
                    self._target,
                    target_section.table,
                    batch,
                    target_section.unsigned,
                    {"_data": shift},
                )

    def _find_shared_data(self, part: PartRow) -> int | None:
        """Return the id of a part's data if the target already has them for another content.

        An edit shares data with the version that it was made from, and either may be copied first.
        """
        users = self._source.all(
            _OTHER_USERS_OF_DATA, data_id=part.data_id, content_id=self._source_id
        )
        for user in users:
            if data_id := self._target.value(
                _DATA_ID_OF_PART, digest=user.digest, number=user.number
            ):
                return data_id
        return None

    def _write_parts(self, content_id: int, refilled: Mapping[int, int] | None) -> None:
        """Copy the content's parts, with their cards and data.

        `refilled` is None for a new content. For one that is being replaced, it has the ids of the
        shared data to fill again, by part number.
        """
        parts, rows = documents.read_part_rows(self._source, self._source_id), []
        first = self._target.allocate("item", len(parts))
        template_ids = {part.template_id for part in parts if part.template_id is not None}
        templates = headers.copy_templates(self._source, self._target, template_ids)
        for part_id, part in enumerate(parts, first):
            layout = None if part.layout_id is None else self._copy_layout(part.layout_id)
            data_id = self._find_shared_data(part) if self._share and refilled is None else None
            if data_id is None:
                data_id = (refilled or {}).get(part.number, part_id)
                self._copy_data(part, data_id, layout)
            self._copy_range(schema.cards.c.block_id, part.id, part.id, block_id=part_id - part.id)
            copied = part._replace(id=part_id, content_id=content_id, data_id=data_id)
            template_id = None if part.template_id is None else templates[part.template_id]
            rows.append(copied._replace(template_id=template_id, layout_id=layout and layout.id))
        bulk.insert_rows(self._target, schema.parts.name, PartRow._fields, rows)

    def add(self) -> int:
        """Copy the content as a new one, and return its id in the target."""
        content_id = self._target.allocate("item", 1)
        values = get_content_row(self._source, self._source_id)._asdict() | {"id": content_id}
        self._target.execute(schema.contents.insert(), **values)
        self._write_parts(content_id, None)
        self.copy_index(content_id)
        return content_id

    def replace_content(self, content_id: int) -> set[int]:
        """Replace the rows of a content in the target, except its observations, by the source's.

        Data that it shares are replaced too, which also heals its edits. Return the ids of the
        other contents that use those data.
        """
        target, refilled, touched = self._target, {}, set[int]()
        source_parts = {
            part.number: part for part in documents.read_part_rows(self._source, self._source_id)
        }
        for part in source_parts.values():
            if part.layout_id is not None:
                self._copy_layout(part.layout_id)
        old_parts = documents.read_part_rows(target, content_id)
        known_layouts = {
            row.id
            for row in target.execute_for_members(
                _KNOWN_LAYOUTS, [old.layout_id for old in old_parts]
            )
        }
        old_parts = [
            old if old.layout_id in known_layouts else old._replace(layout_id=None)
            for old in old_parts
        ]
        for part in old_parts if self._share else ():
            users = target.all(_OTHER_USERS_OF_DATA, data_id=part.data_id, content_id=content_id)
            if users and part.number in source_parts:
                documents.delete_data(target, part.data_id, part.layout_id)
                refilled[part.number] = part.data_id
                touched |= {user.content_id for user in users}
        documents.delete_parts(target, old_parts)
        values = get_content_row(self._source, self._source_id)._asdict() | {"id": content_id}
        target.execute(schema.contents.update().where(_CONTENT.id == content_id).values(values))
        self._write_parts(content_id, refilled)
        return touched

    def copy_index(self, content_id: int) -> None:
        """Copy the content's observations, in place of any that it has in the target.

        Those that follow from labels are left out. `index_labelled_versions` adds them.
        """
        source, source_id = self._source, self._source_id
        observations.delete_observations(self._target, content_id)
        content_shift = content_id - source_id
        self._copy_range(
            schema.outdated.c.content_id, source_id, source_id, content_id=content_shift
        )
        ((lowest, highest),) = source.all(_ID_RANGE, content_id=source_id)
        if lowest is not None:
            shift = self._allocate_shift(lowest, highest)
            rows = source.stream(_OWN_OBSERVATIONS, content_id=source_id)
            shifts = {"id": shift, "content_id": content_shift}
            while batch := list(islice(rows, BATCH_ROWS)):
                insert_copied_rows(self._target, schema.observations, batch, (), shifts)
            if names := source.all(_OWN_NAMES, content_id=source_id):
                insert_copied_rows(
                    self._target, schema.other_names, names, (), {"observation_id": shift}
                )
        for run in source.all(_RUNS, content_id=source_id):
            ids = run.first_id, run.last_id + run.blocks
            shift = self._allocate_shift(*ids)
            self._copy_range(schema.sources.c.id, *ids, id=shift, content_id=content_shift)
            self._copy_range(schema.source_names.c.source_id, *ids, source_id=shift)
            self._copy_range(schema.key_blocks.c.id, *ids, id=shift, first_id=shift)
            self._copy_range(
                schema.runs.c.first_id,
                *ids,
                first_id=shift,
                last_id=shift,
                content_id=content_shift,
            )

    def _allocate_shift(self, lowest: int, highest: int) -> int:
        """Allocate observation ids in the target, and return their offset from the source's."""
        if not 0 <= highest - lowest < _MAX_OBSERVATION_ID_RANGE:
            raise IntegrityError(
                "its observations are damaged", remedy="`archive reindex` rebuilds them"
            )
        return self._target.allocate("observation", highest - lowest + 1) - lowest
