"""This module gives a builder its records, from the archive, from disk or from memory."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import numpy as np

from archive import formats
from archive.errors import (
    ArchiveError,
    DatabaseError,
    NotFoundError,
    UnrecognisedFileError,
    UsageError,
)
from archive.export import provenance
from archive.formats.builders import listed_spectra, memory_tables
from archive.formats.builders.listed_spectra import ListedSpectrum
from archive.formats.builders.pointers import read_pointers
from archive.formats.builders.record_tables import RecordTable
from archive.formats.builders.sources import FoundSpectrum, PointingRows, Source, UnsuitableError
from archive.formats.file_access import version_key
from archive.formats.linked_rows import Rows
from archive.formats.selection import Selection
from archive.model.documents import Document
from archive.model.filters import Filters
from archive.model.observations import Observation
from archive.query import disk_files, documents
from archive.query.disk_files import DiskFile
from archive.query.products import spectra
from archive.query.products.stored_files import StoredFile
from archive.query.search.files import find_versions
from archive.sky.names import object_name_key
from archive.store.catalogue.files import Version, get_version
from archive.store.db.session import Session
from archive.store.names import aliases
from archive.system.paths import name_of

_FLUX_TITLE = re.compile(r"flux(__|$)", re.I)  # SQL spells "flux [Jy]" as flux__jy_.
_ACTION = "built this"
# These are a part and a row. A part of None stands for any.
_Place = tuple[int | None, int | None]


class MemorySource(Source):
    """This source is the rows of a query, or an astropy Table."""

    def __init__(self, document: Document, name: str, stem: str, origin: str) -> None:
        """Take a table. `origin` tells the readers of a new file what it was made from."""
        self._document, self.name, self._stem, self._origin = document, name, stem, origin

    @property
    def stem(self) -> str:
        return self._stem

    def open(self) -> AbstractContextManager[Document]:
        return nullcontext(self._document)

    def history(self) -> list[str]:
        return [f"Skyledger {_ACTION} from {self._origin}"]


def read_query_rows(
    query: str, units: Mapping[str, str], rows: Iterable[Sequence[object]]
) -> MemorySource:
    document = memory_tables.rows_to_document(units, rows)
    return MemorySource(document, "SQL query", "query", f"the query {' '.join(query.split())}")


def read_astropy_table(table: object) -> MemorySource:
    document = memory_tables.table_to_document(table)
    return MemorySource(document, "astropy Table", "table", "an astropy Table")


class DiskSource(Source):
    """This source is a file that is not archived, or has changed since."""

    def __init__(self, file: DiskFile) -> None:
        self.path = file.path
        self._file, self.name, self.is_named = file, file.label, file.is_named

    @contextmanager
    def open(self) -> Iterator[Document]:
        try:
            # The builder judges which tables suit it, so any table in a folder is read.
            with disk_files.open_disk_document(self._file._replace(is_named=True)) as document:
                document.is_private = False
                yield document
        except UnrecognisedFileError as error:
            raise UnsuitableError(error.message) from None

    @cached_property
    def _digest(self) -> str:
        return disk_files.hash_content(self.path)

    def history(self) -> list[str]:
        return provenance.name_source(_ACTION, self.file_name, self._digest)


class _ArchivedSource(Source):
    file: StoredFile

    def __init__(self, session: Session, version: Version, filters: Filters) -> None:
        self._session, self._version, self.name = session, version, version.label
        self.file = StoredFile(session, version.key, version.label)
        self._selection = Selection(self.file, filters)
        self.places: Collection[_Place] | None = None  # If this is set, it replaces the filters.

    def open(self) -> AbstractContextManager[Document]:
        return documents.open_labelled(self._session, self._version)

    def history(self) -> list[str]:
        return provenance.history_lines(_ACTION, [self._version])

    def chosen_rows(self, document: Document) -> Rows:
        cutter = formats.format_of(document).cutter
        if not (cutter and self._selection.by_observations):
            return self._selection.rows(document)
        return cutter.whole_records(document, cutter.match_rows(document, self._selection))

    def is_chosen(self, observation: Observation) -> bool:
        if self.places is None:
            if not self._selection.by_observations:
                return True
            self.places = {(hit.part, hit.row) for hit in self.file.hits(self._selection.filters)}
        return any((part, observation.row) in self.places for part in (observation.part, None))


class _CorrectedSource(_ArchivedSource):
    """This source is an archived spectrum, with the samples that the user gave in a table."""

    has_users_samples = True

    def __init__(
        self, session: Session, version: Version, listed: ListedSpectrum, table: Source
    ) -> None:
        super().__init__(session, version, Filters())
        self._listed, self._table = listed, table
        self.places = {(listed.pointer.part, listed.pointer.row)}

    def history(self) -> list[str]:
        return [*super().history(), *self._table.history()]

    def spectra(self, document: Document) -> Iterator[FoundSpectrum]:
        band, given = self._listed.band, self._listed.spectrum
        for exposures, channels in super().spectra(document):
            names = {object_name_key(name) for name in exposures[0].names}
            if self._listed.object and object_name_key(self._listed.object) not in names:
                raise UsageError(
                    f"{self._table.name} lists it as {self._listed.object}, which is not its name",
                    remedy="If these are its samples, remove the column object",
                )
            for own in (one for one in channels if band is None or one.channel in (None, band)):
                yield FoundSpectrum(exposures, [given._replace(channel=own.channel, mjd=own.mjd)])
                return


class _FailedSource(Source):
    """This source stands for rows that point to nothing, so that the builder refuses only them."""

    def __init__(self, table: Source, error: ArchiveError) -> None:
        self.name, self._error = table.name, error

    def open(self) -> AbstractContextManager[Document]:
        raise self._error

    def history(self) -> list[str]:
        return []


@dataclass
class ChosenRecords:
    """This implements `Records` of formats/builders/sources.py."""

    session: Session | None  # Files on disk can be built from without an archive.
    filters: Filters | None  # None chooses no archived file.
    named_ids: Collection[int]
    unarchived: Sequence[Source]

    def paths_on_disk(self) -> list[str]:
        return [source.path for source in self.unarchived if isinstance(source, DiskSource)]

    def _require_session(self) -> Session:
        if self.session is None:
            raise NotFoundError("its rows point to archived files, but there is no archive")
        return self.session

    def _make_source(self, key: tuple[int, int | None], filters: Filters) -> _ArchivedSource:
        session = self._require_session()
        source = _ArchivedSource(session, get_version(session, *key), filters)
        source.is_named = key[0] in self.named_ids
        return source

    def sources(self) -> Iterator[Source]:
        yield from self.unarchived
        if self.session and self.filters:
            for entry in find_versions(self.session, self.filters):
                if entry.version:
                    yield self._make_source((entry.id, entry.version), self.filters)

    def archived(self, file_id: int, version: int | None) -> _ArchivedSource:
        source = self._make_source((file_id, version), Filters())
        source.is_named = True
        return source

    def _find_listed(self, source: Source, listed: ListedSpectrum) -> Source:
        session = self._require_session()
        try:
            version = get_version(session, listed.pointer.file_id, listed.pointer.version)
            if listed.path and name_of(listed.path) != name_of(version.label):
                cause = f"file {version.file_id} of this archive is not {listed.path}"
                raise NotFoundError(cause, remedy="Give the --db that listed it")
        except NotFoundError as error:
            return _FailedSource(source, error)
        return _CorrectedSource(session, version, listed, source)

    def _read_table_of_pointers(self, source: Source, document: Document) -> Iterable[Source]:
        """Return the sources that stand for a table with a column file_id, or else its own."""
        table = next((table for table in source.tables(document) if table.find("file_id")), None)
        if table is None:
            return [source]
        if listed_spectra.is_list_of_samples(table):
            listed = listed_spectra.read_listed_spectra(table)
        elif (found := next(source.spectra(document), None)) is None:
            has_samples = any(_FLUX_TITLE.match(one.name) for one in table.layout.columns)
            return [source] if has_samples else self._read_pointed_spectra(source, table)
        elif [len(channel.flux) for channel in found.channels] == [table.count]:
            listed = listed_spectra.split_by_origin(table, found.channels[0])
        else:
            return [source]
        return (self._find_listed(source, one) for one in listed)

    def _read_pointed_spectra(self, source: Source, table: RecordTable) -> Iterator[Source]:
        places: dict[tuple[int, int | None], set[_Place]] = defaultdict(set)
        lines: dict[tuple[int, int | None], list[int]] = defaultdict(list)
        for line, (file_id, number, part, row) in enumerate(read_pointers(table)):
            places[file_id, number].add((part, row))
            lines[file_id, number].append(line)
        for key, chosen in places.items():
            try:
                archived = self.archived(*key)
            except NotFoundError as error:
                yield _FailedSource(source, error)
                continue
            archived.places = None if chosen == {(None, None)} else chosen
            own = RecordTable(table.name, table.document, table.number, np.array(lines[key]), False)
            archived.pointing_rows = PointingRows(source, own)
            yield archived

    def _follow_pointers(self, source: Source) -> Iterator[Source]:
        """Yield the archived spectra that a table's rows point to, or else the source itself."""
        if not (self.session and source.is_named):
            yield source
            return
        try:
            with source.open() as document:
                yield from self._read_table_of_pointers(source, document)
        except DatabaseError:
            raise
        except ArchiveError as error:
            yield _FailedSource(source, error)

    def spectrum_sources(self) -> Iterator[Source]:
        for source in self.unarchived:
            yield from self._follow_pointers(source)
        if not (self.session and self.filters):
            return
        unseen = set() if self.filters.picks else set(self.filters.file_ids or ())
        for key, hits in groupby(spectra.find_matches(self.session, self.filters), version_key):
            archived = self._make_source(key, self.filters)
            archived.places = {(hit.part, hit.row) for hit in hits}
            unseen.discard(key[0])
            yield archived
        if not self.filters.on_observations:  # The builder says that these hold no spectrum.
            yield from (self._make_source((one, None), Filters()) for one in sorted(unseen))

    def position(self, names: Sequence[str]) -> tuple[float, float] | None:
        return aliases.position_of_names(self.session, names) if self.session and names else None
