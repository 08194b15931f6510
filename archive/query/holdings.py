"""What formats/holdings.py promises, from the store."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, lru_cache
from itertools import groupby
from typing import TYPE_CHECKING

import sqlalchemy as sa

from archive import formats
from archive.formats.holdings import Record
from archive.model.documents import Document
from archive.model.filters import Filters
from archive.model.results import Hit
from archive.query import documents, search
from archive.sky import healpix
from archive.store import aliases, catalogue
from archive.store.schema import files, observations
from archive.store.session import MEMBERS, Session

if TYPE_CHECKING:
    from archive.formats.base import Format


@lru_cache(maxsize=64)
def _records(table: str, columns: tuple[str, ...], equal: tuple[str, ...], some: bool) -> sa.Select:
    names = dict.fromkeys(("row", *columns, *equal))
    view = sa.table(table, *(sa.column(sa.quoted_name(name, quote=True)) for name in names))
    tests = [view.c[name] == sa.bindparam(name, type_=sa.BigInteger) for name in equal]
    if some:
        tests.append(view.c.row.in_(MEMBERS))
    return sa.select(*view.c[columns]).where(*tests).order_by(view.c.row)


class StoredFile:
    def __init__(self, session: Session, file_id: int, path: str) -> None:
        self._session, self.id, self.path = session, file_id, path

    @cached_property
    def _version(self) -> catalogue.Version:
        return catalogue.version(self._session, self.id)

    @property
    def digest(self) -> str:
        return self._version.digest

    def open(self) -> AbstractContextManager[Document]:
        return documents.opened(self._session, self._version)

    def records(
        self, table: str, columns: Sequence[str], rows: Sequence[int] | None = None, **equal: int
    ) -> list[Record]:
        equal["file_id"] = self.id
        query = _records(table, tuple(columns), tuple(equal), rows is not None)
        if rows is None:
            return [row._asdict() for row in self._session.all(query, **equal)]
        return [row._asdict() for row in self._session.among(query, sorted(rows), **equal)]


class StoredHoldings:
    def __init__(self, session: Session, kind: str) -> None:
        self._session, self._kind = session, kind

    def _own(self, filters: Filters) -> Filters:
        return replace(filters, kinds=(self._kind,))

    def file(self, file_id: int, path: str) -> StoredFile:
        return StoredFile(self._session, file_id, path)

    def files(self, filters: Filters) -> Iterator[StoredFile]:
        for entry in search.entries(self._session, self._own(filters)):
            yield self.file(entry.id, entry.path)

    def hits(self, filters: Filters) -> Iterator[Hit]:
        return search.hits(self._session, self._own(filters))

    def by_file(self, filters: Filters) -> Iterator[tuple[StoredFile, list[Hit]]]:
        found = search.hits(self._session, self._own(filters), order=search.BY_FILE)
        for (file_id, path), hits in groupby(found, lambda hit: (hit.file_id, hit.path)):
            yield self.file(file_id, path), list(hits)

    def by_object(self, filters: Filters) -> Iterator[tuple[str | None, Iterator[Hit]]]:
        order = (observations.c.name_key.nulls_first(), observations.c.id)
        found = search.hits(self._session, self._own(filters), order=order)
        return groupby(found, lambda hit: hit.object)

    def by_pixel(self, filters: Filters, nside: int) -> Iterator[tuple[int | None, Iterator[Hit]]]:
        of_file = sa.case((files.c.healpix_nside >= nside, files.c.healpix_first))
        finest = sa.func.coalesce(observations.c.pixel, of_file)
        pixel = finest.bitwise_rshift(sa.literal(healpix.shift(nside), sa.Integer))
        return search.by_key(self._session, self._own(filters), pixel)

    def position(self, names: Sequence[str]) -> tuple[float, float] | None:
        return aliases.position_named(self._session, names)


def of_each(session: Session, filters: Filters) -> Iterator[tuple[Format, StoredHoldings]]:
    """Each format that the filters allow, with its files."""
    for entry in formats.every():
        if not filters.kinds or entry.kind in filters.kinds:
            yield entry, StoredHoldings(session, entry.kind)
