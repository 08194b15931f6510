"""This module holds what an extract, or an edit of rows, asks of one file."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from archive.formats.file_access import ArchivedFile
from archive.formats.linked_rows import Rows
from archive.model.documents import Document, Part
from archive.model.filters import Filters
from archive.model.results import Hit

if TYPE_CHECKING:
    from archive.sky.regions import Region, Square


class NothingLeft(Exception):
    """This is raised when a selection leaves no record of a file."""


class Uncut(Exception):
    """This is raised, with the reason, when a file cannot lose the rows that it was asked to."""


class NoImage(Uncut):
    """This is raised when a file has no image, or no cube if only wavelengths are to be cut."""


@dataclass
class Cutout:
    """A cutout asks for a region of a file's images, and for a range in nm of its cubes."""

    region: Square | Region | None
    wavelengths: tuple[float, float] | None = None
    part: int | None = None  # If this is set, only that image is cut, with its errors and masks.
    notes: list[str] = field(default_factory=list)  # These remarks on the file are for the user.
    # If this is set, only the observation with this part and row is cut, with all of its chips.
    observation: tuple[int, int | None] | None = None


class Stamp(NamedTuple):
    """A stamp is the new file that answers a cutout. Its kind may differ from its source's.

    If only wavelengths are asked for, and the source has no others, `document` is the source.
    """

    document: Document
    suffix: str
    history: list[str]


@dataclass
class Selection:
    """A selection is one file, with the filters and the wavelengths in nm to cut it to."""

    file: ArchivedFile
    filters: Filters
    wavelengths: tuple[float, float] | None = None
    notes: list[str] = field(default_factory=list)  # These remarks on the file are for the user.

    @property
    def by_observations(self) -> bool:
        """Return whether the filters can tell one row from another."""
        return bool(self.filters.on_observations or self.filters.picks)

    @cached_property
    def _found(self) -> tuple[Rows, set[int]]:
        """Return the matching rows of each part, and the parts that match as a whole."""
        return self.file.matching_rows(self.filters) if self.by_observations else ({}, set())

    def rows(self, document: Document) -> Rows:
        """Return the matching rows of each table that has some."""
        found, _ = self._found
        return {number: rows for number, rows in found.items() if document.parts[number].layout}

    def matches_whole(self, number: int) -> bool:
        """Return whether a part matches as one observation, as a light curve does."""
        _, whole = self._found
        return number in whole

    def was_picked(self, number: int) -> bool:
        """Return whether a search named a whole part, such as the chip of a mosaic."""
        picks = self.filters.picks
        return bool(picks and picks.rows and (*self.file.key, number, None) in picks.rows)

    @cached_property
    def picked_parts(self) -> set[int]:
        """Return the part of each observation, if single ones were picked from a search."""
        if not (self.filters.picks and self.filters.picks.rows):
            return set()
        rows, whole = self._found
        return {*rows, *whole}

    def find_unpicked(self) -> Iterator[Hit]:
        """Yield the observations that were not picked, but are of the same sort as those that were.

        The rows of a file are not of the same sort as the observation that stands for all of it.
        """
        if not self.picked_parts:
            return
        rows, whole = self._found
        picked_rows = {(number, row) for number in rows for row in rows[number].tolist()}
        for hit in self.file.hits(Filters()):
            if hit.row is None:
                if whole and hit.part not in whole:
                    yield hit
            elif not whole and (hit.part, hit.row) not in picked_rows:
                yield hit


class Companion(NamedTuple):
    """A companion is a cut of another file, to be written beside that of the selected file."""

    file: ArchivedFile
    name: str | None  # Without a name it is left out, and a note says why.
    parts: list[Part] | None  # None stands for the whole file.
    notes: tuple[str, ...] = ()
