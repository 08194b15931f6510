"""This module indexes one FITS file by the general rules, which each convention may refine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import takewhile
from typing import ClassVar

from archive.errors import DamagedFileError, UsageError
from archive.formats.fits.keywords import observations, value_sources
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.spectra import arrays, base, columns
from archive.formats.fits.spectra.base import Holder
from archive.formats.fits.tables import alignment, roles, series
from archive.formats.fits.tables.roles import Ranges, Roles
from archive.formats.fits.tables.table import Table
from archive.formats.fits.tables.table import tables as find_tables
from archive.formats.fits.tables.vector_rows import unfolded
from archive.formats.linked_rows import Link, Rows
from archive.model.documents import Document, Part
from archive.model.frame_types import CALIBRATED, RAW, Product
from archive.model.observations import Loose, Observation, Origin, Sources
from archive.model.spectra import Spectrum

# An HDU whose wavelengths cannot be computed is not a spectrum, but is still indexed.
_NO_WAVELENGTHS = (
    DamagedFileError,
    UsageError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
)


def is_blank(one: Observation) -> bool:
    """Return whether an observation has no name, position, time or wavelength."""
    stated = one.ra, one.mjd_start, one.wavelength_min
    return not (one.names or one.inferred) and all(value is None for value in stated)


class Convention:
    """A convention reads the observations, spectra and linked rows of one FITS file.

    This class applies the general rules. A subclass in `conventions/` claims the files of one field
    or mission, and overrides what differs there.

    A table is indexed in one of two ways. A catalogue or a log gives one observation for each row.
    A series, such as a light curve or an event list, adds to the observation of its header.
    """

    # Each row's observation has this product, unless the row holds a spectrum.
    row_product: ClassVar[Product] = "measurements"
    # Each row's observation has at least this calibration level.
    row_level: ClassVar[int] = CALIBRATED

    def __init__(self, document: Document, hdus: Sequence[Hdu]) -> None:
        self.document, self.hdus = document, hdus
        self.tables = find_tables(hdus)

    @classmethod
    def claims(cls, document: Document) -> bool:
        """Return whether the file follows this convention."""
        return True

    @cached_property
    def headers(self) -> observations.Grouped:
        return observations.grouped(self.hdus)

    def named(self, *names: str) -> list[Table]:
        """Return the tables that have one of these EXTNAMEs, which are given in upper case."""
        return [table for table in self.tables if table.part.name.upper() in names]

    def stated(self, table: Table) -> Observation:
        """Return the observation that the table's HDU belongs to, as the headers alone give it."""
        return self.headers.groups[self.headers.of_part[table.number]].observation()

    def shared(self, table: Table) -> Observation:
        """Return what every row of a table inherits from the headers, such as the instrument.

        Rows inherit neither the object's name nor its position.
        """
        header = self.stated(table)
        holder, _ = self._holders.get(table.number, (None, False))
        product = "spectrum" if holder and holder.by_row else self.row_product
        nameless = header._replace(names=(), inferred=(), ra=None, dec=None, footprint=())
        level = max(header.level or RAW, self.row_level)
        return nameless._replace(loose=Loose.ALL, product=product, setup=None, level=level)

    def roles(self, table: Table) -> Roles:
        """Return the columns that give each row's name, position and time."""
        return roles.find(table)

    def is_series(self, table: Table, found: Roles) -> bool:
        """Return whether the whole table is one observation, such as a light curve."""
        return series.is_series(table, found)

    def rows(self, table: Table, found: Roles) -> Iterator[Observation | Sources]:
        """Yield the observations of a table that is indexed row by row."""
        return found.sources(table, self.shared(table), self._ranges(table))

    def is_listed(self, table: Table) -> bool:
        """Return whether each row of the table is an observation."""
        found = self.roles(table)
        return found != Roles() and not self.is_series(table, found)

    def parts_of(self, part: int) -> list[int]:
        """Return the numbers of the HDUs in the header observation that is indexed under `part`."""
        return self._parts_by_first.get(part, [part])

    @cached_property
    def _parts_by_first(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for part, group in enumerate(self.headers.of_part):
            found.setdefault(self.headers.groups[group].part, []).append(part)
        return found

    def holder(self, hdu: Hdu, table: Table | None) -> Holder | None:
        """Return a reader for the spectra of an HDU, or None if it has none."""
        return columns.find(table) if table else arrays.find(hdu, self.document.parts)

    @cached_property
    def _holders(self) -> dict[int, tuple[Holder, bool]]:
        """Map each HDU with spectra to its reader, and to whether its rows are observations."""
        found, tables = {}, {table.number: table for table in self.tables}
        for hdu in self.hdus:
            with suppress(*_NO_WAVELENGTHS):
                if holder := self.holder(hdu, table := tables.get(hdu.number)):
                    listed = table is not None and self.is_listed(table)
                    if holder.by_row or not listed:
                        found[hdu.number] = holder, listed
        return found

    def is_one_spectrum(self, number: int) -> bool:
        """Return whether the rows of a table are the samples of one spectrum."""
        holder, _ = self._holders.get(number, (None, False))
        return holder is not None and not holder.by_row

    def holders_of(self, part: int, row: int | None) -> list[Holder]:
        """Return the readers of the spectra of one observation, which is a row or a header's."""
        own = (self._holders.get(n) for n in (self.parts_of(part) if row is None else [part]))
        return [holder for holder, listed in filter(None, own) if listed == (row is not None)]

    def spectra(self, part: int, row: int | None) -> Iterator[Spectrum]:
        """Yield the spectra of one observation.

        If they lie in several HDUs, each channel is labelled with the name and the time of its HDU.
        """
        found = self.holders_of(part, row)
        for holder in found:
            mjd = observations.middle_of(holder.hdu) if len(found) > 1 else None
            for one in holder.spectra(row):
                words = (holder.name if len(found) > 1 else None, one.channel)
                yield one._replace(channel=" ".join(filter(None, words)) or None, mjd=mjd)

    def _ranges(self, table: Table) -> Ranges | None:
        holder, _ = self._holders.get(table.number, (None, False))
        return holder.ranges if holder else None

    def _product(self, one: Observation, found: Sequence[series.Series]) -> Product | None:
        """Return what kind of data a header observation holds, given the series that it includes.

        A table beside an image only describes the image. An image in an extension beside a light
        curve is taken for its aperture mask.
        """
        own_parts = (self.hdus[number] for number in self.parts_of(one.part))
        tables = find_tables(own_parts)
        if self.holders_of(one.part, None) or any(map(series.is_in_channels, tables)):
            return "spectrum"
        if measured := [own.product for own in found if own.product]:
            has_main_image = one.product and self.document.parts[0].data.size
            if "event" in measured or not has_main_image:
                return min(measured)
        return one.product or ("measurements" if tables else None)

    def _completed(self, one: Observation, found: Sequence[series.Series]) -> Observation:
        """Return a header observation with its product, calibration level and wavelength range."""
        one = one._replace(product=self._product(one, found))
        if one.type == "stack" and one.product != "image":
            one = one._replace(type=None)
        # A spectrum or a light curve was extracted from raw data, so it is not raw itself.
        if one.product in ("spectrum", "timeseries"):
            one = one._replace(level=max(one.level or RAW, CALIBRATED))
        with suppress(*_NO_WAVELENGTHS):
            ranges = (holder.wavelengths() for holder in self.holders_of(one.part, None))
            if widest := base.widest(ranges):
                return one._replace(wavelength_min=widest[0], wavelength_max=widest[1])
        return one

    def links(self, number: int) -> Iterable[Link]:
        """Return the links from table `number` to the HDUs whose rows belong to its rows."""
        return alignment.links(Table(self.hdus[number]), self.hdus)

    def leading(self, matched: Rows) -> Rows:
        """Return the rows that `extract` starts from, given those that matched its filters."""
        return matched

    @property
    def can_join(self) -> bool:
        """Return whether the rows keep their meaning when merged with those of other files."""
        return True

    def after_cut(self, parts: list[Part], kept: Rows, notes: list[str]) -> list[Part]:
        """Return the parts of a cut file, with whatever depends on the kept rows brought in line.

        Remarks for the user are appended to `notes`.
        """
        notes += alignment.told(self.document.parts, kept)
        return parts

    def healpix(self, file_name: str) -> tuple[int, int] | None:
        """Return the nside and the number of the HEALPix pixel that the file covers, if any."""
        return None

    def described(self, table: Table) -> dict[str, str]:
        """Return how a table is indexed and which columns have which roles, as `show` prints it."""
        found = self.roles(table)
        if words := found.described():
            return {"indexed": "as one" if self.is_series(table, found) else "each row", **words}
        return {}

    def origins(self) -> Iterator[Origin]:
        """Yield the cards that each value of a header observation came from.

        The index gives header observations first, so its batches of rows are not read.
        """
        groups = {group.part: group for group in self.headers.groups}
        for one in takewhile(lambda found: isinstance(found, Observation), self.index()):
            if isinstance(one, Observation) and one.row is None and one.part in groups:
                yield from value_sources.explain(groups.pop(one.part), one)

    def _with_roles(self) -> Iterator[tuple[Table, Roles]]:
        """Yield each table that has a name, position or time column, with its roles."""
        for table in self.tables:
            found = self.roles(table)
            if found == Roles() and (long := unfolded(table, self.hdus[0])) is not table:
                table, found = long, Roles(start=self.roles(long).start)
            if found != Roles():
                yield table, found

    def index(self) -> Iterator[Observation | Sources]:
        """Yield the file's observations: those of its headers first, then those of its rows.

        A blank header observation is left out if a table is indexed row by row.
        """
        headers, listed, apart = self.headers.found, [], []
        joining: list[list[series.Series]] = [[] for _ in headers]
        for table, found in self._with_roles():
            if not self.is_series(table, found):
                listed.append((table, found))
                continue
            own = series.summarise(table, found, self.shared(table))
            number = self.headers.of_part[table.number]
            earlier = series.joined(headers[number], joining[number][:1])
            if series.belongs(own, earlier):
                joining[number].append(own)
            else:
                apart.append(own)
        for header in map(self._completed, map(series.joined, headers, joining), joining):
            if not (listed and is_blank(header)):
                yield header
        yield from (self._completed(own.found, [own]) for own in apart)
        for table, found in listed:
            yield from self.rows(table, found)
