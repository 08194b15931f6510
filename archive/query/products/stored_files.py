"""This module implements the protocols of formats/file_access.py on the store."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING

import sqlalchemy as sa

from archive import formats
from archive.formats.file_access import ArchivedFile, Record, VersionKey, version_key
from archive.model.documents import Document
from archive.model.filters import Filters
from archive.model.labels import Labels
from archive.model.results import Hit
from archive.query import documents
from archive.query.search import files as search_files
from archive.query.search import observations
from archive.sky import healpix
from archive.store.catalogue.files import Version, find_files_in_folder, get_version
from archive.store.catalogue.labels import read_labels
from archive.store.content import row_tables, view_queries
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index
from archive.store.names import aliases
from archive.store.schema import files

if TYPE_CHECKING:
    from archive.formats.base import Format
    from archive.formats.linked_rows import Rows


def _order_by_name(index: Index) -> Sequence[sa.ColumnElement]:
    return sa.func.coalesce(index.c.name_key, ""), observations.replace_null(index.c.id, 0)


class StoredFile:
    def __init__(self, session: Session, key: VersionKey, path: str) -> None:
        self._session, self.key, self.path = session, key, path

    @cached_property
    def _version(self) -> Version:
        return get_version(self._session, *self.key)

    @cached_property
    def _layouts(self) -> list[row_tables.SqlLayout]:
        return row_tables.layouts_of_content(self._session, self._version.content_id)

    @property
    def digest(self) -> str:
        return self._version.digest

    @property
    def labels(self) -> Labels:
        return read_labels(self._session, self._version.label_key, self.path)

    def open(self) -> AbstractContextManager[Document]:
        return documents.open_document(self._session, self._version)

    def open_labelled(self) -> AbstractContextManager[Document]:
        return documents.open_labelled(self._session, self._version)

    def _within(self, filters: Filters) -> Filters:
        file_id, number = self.key
        return replace(filters, file_ids=(file_id,), version=number, conditions=(), globs=())

    def hits(self, filters: Filters) -> Iterator[Hit]:
        within = self._within(filters)
        return search_files.find_hits(self._session, within, order=observations.order_by_file)

    def matching_rows(self, filters: Filters) -> tuple[Rows, set[int]]:
        from archive.query.products.matching_rows import find_matching_rows

        return find_matching_rows(self._session, self._within(filters))

    def beside(self, names: Sequence[str]) -> list[ArchivedFile]:
        if not self._version.current:
            return []
        found = find_files_in_folder(self._session, self._version.folder, names)
        return [StoredFile(self._session, (row.id, row.version), row.path) for row in found]

    def records(
        self, table: str, columns: Sequence[str], rows: Sequence[int] | None = None, **equal: int
    ) -> list[Record]:
        (public,) = (one for one in formats.public_tables() if one.name == table)
        values, found = {**equal, "content_id": self._version.content_id}, list[sa.Row]()
        for layout in (one for one in self._layouts if row_tables.is_in_public_table(one, public)):
            wanted = view_queries.RowRequest(tuple(columns), tuple(equal), rows is not None)
            query = view_queries.select_content_rows(self._session.postgres, public, layout, wanted)
            if rows is None:
                found += self._session.all(query, **values)
            else:
                found += self._session.execute_for_members(query, sorted(rows), **values)
        return [row._asdict() for row in found]


class StoredFilesOfKind:
    def __init__(self, session: Session, kind: str) -> None:
        self._session, self._kind = session, kind
        self._positions: dict[tuple[str, ...], tuple[float, float] | None] = {}

    def _own(self, filters: Filters) -> Filters:
        return replace(filters, kinds=(self._kind,))

    def file(self, key: VersionKey, path: str) -> StoredFile:
        return StoredFile(self._session, key, path)

    def files(self, filters: Filters) -> Iterator[StoredFile]:
        for entry in search_files.find_versions(self._session, self._own(filters)):
            if entry.version:
                yield self.file((entry.id, entry.version), entry.path)

    def hits(self, filters: Filters) -> Iterator[Hit]:
        return search_files.find_hits(self._session, self._own(filters))

    def by_file(self, filters: Filters) -> Iterator[tuple[StoredFile, list[Hit]]]:
        found = search_files.find_hits(
            self._session, self._own(filters), order=observations.order_by_file
        )
        for (key, path), hits in groupby(found, lambda hit: (version_key(hit), hit.path)):
            yield self.file(key, path), list(hits)

    def by_object(self, filters: Filters) -> Iterator[tuple[str | None, Iterator[Hit]]]:
        found = search_files.find_hits(self._session, self._own(filters), order=_order_by_name)
        return groupby(found, lambda hit: hit.object)

    def by_pixel(self, filters: Filters, nside: int) -> Iterator[tuple[int | None, Iterator[Hit]]]:
        fine_enough = (files.c.healpix_nside >= nside) & selects.IS_CURRENT
        of_file = sa.case((fine_enough, files.c.healpix_first))
        shift = sa.literal(healpix.bits_below_nside(nside), sa.Integer)

        def pixel(index: Index) -> sa.ColumnElement[int]:
            return sa.func.coalesce(index.c.pixel, of_file).bitwise_rshift(shift)

        return search_files.group_hits_by_key(self._session, self._own(filters), pixel)

    def position(self, names: Sequence[str]) -> tuple[float, float] | None:
        if (key := tuple(names)) not in self._positions:
            self._positions[key] = aliases.position_of_names(self._session, names)
        return self._positions[key]


def formats_with_files(
    session: Session, filters: Filters
) -> Iterator[tuple[Format, StoredFilesOfKind]]:
    """Yield each format that the filters allow, with its files."""
    for entry in formats.all_formats():
        if not filters.kinds or entry.kind in filters.kinds:
            yield entry, StoredFilesOfKind(session, entry.kind)
