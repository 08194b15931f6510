"""This module declares how a format reads archived files, for work that spans several."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Document, Part
from archive.model.filters import Condition, Filters
from archive.model.labels import Labels
from archive.model.results import Hit

if TYPE_CHECKING:
    from archive.formats.linked_rows import Rows

Record = Mapping[str, Any]
VersionKey = tuple[int, int]  # These are a file's id and the number of a version.


def version_key(hit: Hit) -> VersionKey:
    return hit.file_id, hit.version


class ArchivedFile(Protocol):
    """This is a version of an archived file that searches can find."""

    key: VersionKey
    path: str

    @property
    def digest(self) -> str:
        """Return a digest that is the same for all copies of a file."""

    @property
    def labels(self) -> Labels: ...

    def open(self) -> AbstractContextManager[Document]:
        """Load the file. Its data can be read until the block ends, and its cards for ever."""

    def open_labelled(self) -> AbstractContextManager[Document]:
        """Load the file with its labels among its cards, for reading values but not for writing."""

    def hits(self, filters: Filters) -> Iterator[Hit]:
        """Yield the file's observations and rows that match."""

    def matching_rows(self, filters: Filters) -> tuple[Rows, set[int]]:
        """Return the rows of those hits, in order, and the parts whose hits have no row."""

    def beside(self, names: Sequence[str]) -> list[ArchivedFile]:
        """Return the files of any kind in the same folder that have these names, in this order.

        An earlier version has no such files, since they may have been made from a later one.
        """

    def records(
        self, table: str, columns: Sequence[str], rows: Sequence[int] | None = None, **equal: int
    ) -> list[Record]:
        """Return the file's rows in a public table, in order. Only the chosen rows are read."""


class FilesOfKind(Protocol):
    """This gives access to all archived files of one kind."""

    def file(self, key: VersionKey, path: str) -> ArchivedFile: ...

    def files(self, filters: Filters) -> Iterator[ArchivedFile]:
        """Yield the matching files in order of path."""

    def hits(self, filters: Filters) -> Iterator[Hit]:
        """Yield the matching observations in order of time."""

    def by_file(self, filters: Filters) -> Iterator[tuple[ArchivedFile, list[Hit]]]: ...

    def by_object(self, filters: Filters) -> Iterator[tuple[str | None, Iterator[Hit]]]: ...

    def by_pixel(self, filters: Filters, nside: int) -> Iterator[tuple[int | None, Iterator[Hit]]]:
        """Group the matches by HEALPix pixel, from their own position or else from their file's.

        Matches with neither come last.
        """

    def position(self, names: Sequence[str]) -> tuple[float, float] | None:
        """Return the position that the user's aliases give an object."""


class RedshiftFinder(ABC):
    """A redshift finder looks up the redshift of a spectrum in other files of the archive."""

    fit_columns: frozenset[str]  # A condition of --rows on one of these is a test of the fit.

    @abstractmethod
    def find_redshift(
        self, files_of_kind: Callable[[str], FilesOfKind], hit: Hit
    ) -> float | None: ...

    @abstractmethod
    def keep_passing(
        self,
        files_of_kind: Callable[[str], FilesOfKind],
        hits: Iterator[Hit],
        conditions: tuple[Condition, ...],
    ) -> Iterator[Hit]:
        """Yield the hits for which the fit that gives the redshift passes the conditions."""


def hit_position(holdings: FilesOfKind, hit: Hit) -> tuple[float, float] | None:
    """Return a hit's own position, or else the one that the user gave its name."""
    if hit.ra is not None and hit.dec is not None:
        return hit.ra, hit.dec
    return holdings.position([hit.object]) if hit.object else None


def gather_measurements(
    measurements: Callable[[Document, int, int | None], Iterable[Measurement]],
    holdings: FilesOfKind,
    filters: Filters,
    request: CurveRequest,
) -> Iterator[tuple[str, Measurement]]:
    """Yield the points that a format's `measurements` gives for each match, with their paths."""
    if request.is_by_id or request.column:
        return
    for file, hits in holdings.by_file(filters):
        with file.open_labelled() as document:
            for hit in {(hit.part, hit.row): hit for hit in hits}.values():
                for point in measurements(document, hit.part, hit.row):
                    if filters.during(point.mjd) and request.quantity in (None, point.quantity):
                        band, source = point.band or hit.band, point.source or hit.object
                        position = point.position or hit_position(holdings, hit)
                        yield file.path, point._replace(band=band, source=source, position=position)


class NewFile(NamedTuple):
    """This is the result of a merge, ready to be written."""

    parts: list[Part]
    sources: Sequence[ArchivedFile] = ()  # Its history names these.
    notes: tuple[str, ...] = ()
    refused: tuple[str, ...] = ()  # Each message names a source whose rows are left out.
    history: tuple[str, ...] = ()  # These lines are added to its history.


class PlannedMerge(NamedTuple):
    """This is a file that a merge will make. If `build` raises an ArchiveError, the rest go on."""

    name: str
    build: Callable[[], NewFile]
    takes: Sequence[VersionKey] = ()  # These files need not be extracted by themselves as well.


class MergeRefusal(NamedTuple):
    """A refusal says why all or part of a file is left out of a merge, and names the file."""

    path: str
    message: str


class MergeRemark(NamedTuple):
    """A remark says why a file is extracted by itself, and not merged."""

    path: str
    note: str


def rows_by_file(
    holdings: FilesOfKind, hits: Iterable[Hit]
) -> list[tuple[ArchivedFile, list[int]]]:
    """Return the files that hits point to, in order of path, each with its distinct rows."""
    rows: dict[tuple[str, VersionKey], set[int]] = {}
    for hit in hits:
        if hit.row is not None:
            rows.setdefault((hit.path, version_key(hit)), set()).add(hit.row)
    return [(holdings.file(key, path), sorted(rows[path, key])) for path, key in sorted(rows)]
