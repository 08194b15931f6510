"""How a format sees its own files in an archive, for work that spans several of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, NamedTuple, Protocol

from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Document, Part
from archive.model.filters import Filters
from archive.model.results import Hit

Record = Mapping[str, Any]
Key = tuple[int, int]  # a file's id and a version


def key_of(hit: Hit) -> Key:
    return hit.file_id, hit.version


class HeldFile(Protocol):
    """A findable version of an archived file."""

    key: Key
    path: str

    @property
    def digest(self) -> str:
        """The same for all copies of a file."""

    def open(self) -> AbstractContextManager[Document]:
        """Its data can be read until the block ends, and its cards afterwards too."""

    def hits(self, filters: Filters) -> Iterator[Hit]:
        """Those of its observations and rows that match."""

    def beside(self, names: Sequence[str]) -> list[HeldFile]:
        """The files of any kind in its folder that have these names, in this order.

        None for an earlier version, since they may have been made from a later one.
        """

    def records(
        self, table: str, columns: Sequence[str], rows: Sequence[int] | None = None, **equal: int
    ) -> list[Record]:
        """Its rows in one of the format's public tables, in order. Only those are read."""


class Holdings(Protocol):
    """The files of one kind."""

    def file(self, key: Key, path: str) -> HeldFile: ...

    def files(self, filters: Filters) -> Iterator[HeldFile]:
        """In order of path."""

    def hits(self, filters: Filters) -> Iterator[Hit]:
        """In order of time."""

    def by_file(self, filters: Filters) -> Iterator[tuple[HeldFile, list[Hit]]]: ...

    def by_object(self, filters: Filters) -> Iterator[tuple[str | None, Iterator[Hit]]]: ...

    def by_pixel(self, filters: Filters, nside: int) -> Iterator[tuple[int | None, Iterator[Hit]]]:
        """By a hit's own position, or else its file's pixel. Those with neither come last."""

    def position(self, names: Sequence[str]) -> tuple[float, float] | None:
        """Where the user's aliases put an object."""


class RedshiftFinder(ABC):
    """A redshift finder looks up the redshift of a spectrum in other files of the archive."""

    @abstractmethod
    def find_redshift(self, files_of_kind: Callable[[str], Holdings], hit: Hit) -> float | None: ...


def position_of(holdings: Holdings, hit: Hit) -> tuple[float, float] | None:
    """Its own, or else the one that the user gave its name."""
    if hit.ra is not None and hit.dec is not None:
        return hit.ra, hit.dec
    return holdings.position([hit.object]) if hit.object else None


def gather_measurements(
    measurements: Callable[[Document, int, int | None], Iterable[Measurement]],
    holdings: Holdings,
    filters: Filters,
    request: CurveRequest,
) -> Iterator[tuple[str, Measurement]]:
    """Yield the points that a format's `measurements` gives for each match, with their paths."""
    if request.is_by_id or request.column:
        return
    for file, hits in holdings.by_file(filters):
        with file.open() as document:
            for hit in {(hit.part, hit.row): hit for hit in hits}.values():
                for point in measurements(document, hit.part, hit.row):
                    if filters.during(point.mjd) and request.quantity in (None, point.quantity):
                        band, source = point.band or hit.band, point.source or hit.object
                        position = point.position or position_of(holdings, hit)
                        yield file.path, point._replace(band=band, source=source, position=position)


class NewFile(NamedTuple):
    parts: list[Part]
    sources: Sequence[HeldFile] = ()  # that its history names
    notes: tuple[str, ...] = ()
    refused: tuple[str, ...] = ()  # what should be in it and is not; each names its file
    history: tuple[str, ...] = ()  # more lines for it


class Merged(NamedTuple):
    """A file that a merge makes. If `build` raises an ArchiveError, the others go on."""

    name: str
    build: Callable[[], NewFile]
    takes: Sequence[Key] = ()  # files that need not be written by themselves as well


class Refusal(NamedTuple):
    """Why a file, or some of it, is left out of a merge. The message names the file."""

    path: str
    message: str


class Remark(NamedTuple):
    """Why a file is written by itself, and not merged."""

    path: str
    note: str


def rows_by_file(holdings: Holdings, hits: Iterable[Hit]) -> list[tuple[HeldFile, list[int]]]:
    """The rows that hits point to, each once, in order of path."""
    rows: dict[tuple[str, Key], set[int]] = {}
    for hit in hits:
        if hit.row is not None:
            rows.setdefault((hit.path, key_of(hit)), set()).add(hit.row)
    return [(holdings.file(key, path), sorted(rows[path, key])) for path, key in sorted(rows)]
