"""The general rules, which each convention refines."""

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

# An HDU whose wavelengths cannot be worked out is no spectrum, but is indexed all the same.
_NO_WAVELENGTHS = (
    DamagedFileError,
    UsageError,
    ValueError,
    TypeError,
    LookupError,
    ArithmeticError,
)


def is_blank(one: Observation) -> bool:
    stated = one.ra, one.mjd_start, one.wavelength_min
    return not (one.names or one.inferred) and all(value is None for value in stated)


class Convention:
    """One file, read by it."""

    row_product: ClassVar[Product] = "measurements"  # unless each row holds a spectrum
    row_level: ClassVar[int] = CALIBRATED  # at least

    def __init__(self, document: Document, hdus: Sequence[Hdu]) -> None:
        self.document, self.hdus = document, hdus
        self.tables = find_tables(hdus)

    @classmethod
    def claims(cls, document: Document) -> bool:
        return True

    @cached_property
    def headers(self) -> observations.Grouped:
        return observations.grouped(self.hdus)

    def named(self, *names: str) -> list[Table]:
        """The tables with these EXTNAMEs."""
        return [table for table in self.tables if table.part.name.upper() in names]

    def stated(self, table: Table) -> Observation:
        """What the headers say of it."""
        return self.headers.groups[self.headers.of_part[table.number]].observation()

    def shared(self, table: Table) -> Observation:
        """What its rows take from their header. They do not take its object."""
        header = self.stated(table)
        holder, _ = self._holders.get(table.number, (None, False))
        product = "spectrum" if holder and holder.by_row else self.row_product
        nameless = header._replace(names=(), inferred=(), ra=None, dec=None, footprint=())
        level = max(header.level or RAW, self.row_level)
        return nameless._replace(loose=Loose.ALL, product=product, setup=None, level=level)

    def roles(self, table: Table) -> Roles:
        return roles.find(table)

    def is_series(self, table: Table, found: Roles) -> bool:
        return series.is_series(table, found)

    def rows(self, table: Table, found: Roles) -> Iterator[Observation | Sources]:
        return found.sources(table, self.shared(table), self._ranges(table))

    def is_listed(self, table: Table) -> bool:
        """Whether each of its rows is an observation."""
        found = self.roles(table)
        return found != Roles() and not self.is_series(table, found)

    def parts_of(self, part: int) -> list[int]:
        """The HDUs of the observation that has this part, and no row."""
        return self._parts_by_first.get(part, [part])

    @cached_property
    def _parts_by_first(self) -> dict[int, list[int]]:
        found: dict[int, list[int]] = {}
        for part, group in enumerate(self.headers.of_part):
            found.setdefault(self.headers.groups[group].part, []).append(part)
        return found

    def holder(self, hdu: Hdu, table: Table | None) -> Holder | None:
        """What reads the spectra of an HDU, if it has some."""
        return columns.find(table) if table else arrays.find(hdu, self.document.parts)

    @cached_property
    def _holders(self) -> dict[int, tuple[Holder, bool]]:
        """By part, each with whether its rows are observations."""
        found, tables = {}, {table.number: table for table in self.tables}
        for hdu in self.hdus:
            with suppress(*_NO_WAVELENGTHS):
                if holder := self.holder(hdu, table := tables.get(hdu.number)):
                    listed = table is not None and self.is_listed(table)
                    if holder.by_row or not listed:
                        found[hdu.number] = holder, listed
        return found

    def is_one_spectrum(self, number: int) -> bool:
        """Whether the rows of a table are the samples of a spectrum."""
        holder, _ = self._holders.get(number, (None, False))
        return holder is not None and not holder.by_row

    def holders_of(self, part: int, row: int | None) -> list[Holder]:
        own = (self._holders.get(n) for n in (self.parts_of(part) if row is None else [part]))
        return [holder for holder, listed in filter(None, own) if listed == (row is not None)]

    def spectra(self, part: int, row: int | None) -> Iterator[Spectrum]:
        """Where several HDUs have some, each lends its name and its time to its channels."""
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
        """A table beside an image is about it, and a small image beside a series is its mask."""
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
        one = one._replace(product=self._product(one, found))
        if one.type == "stack" and one.product != "image":
            one = one._replace(type=None)
        if one.product in ("spectrum", "timeseries"):  # they were extracted from raw data
            one = one._replace(level=max(one.level or RAW, CALIBRATED))
        with suppress(*_NO_WAVELENGTHS):
            ranges = (holder.wavelengths() for holder in self.holders_of(one.part, None))
            if widest := base.widest(ranges):
                return one._replace(wavelength_min=widest[0], wavelength_max=widest[1])
        return one

    def links(self, number: int) -> Iterable[Link]:
        """As `Format.links`."""
        return alignment.links(Table(self.hdus[number]), self.hdus)

    def leading(self, matched: Rows) -> Rows:
        """The rows that an extract goes by."""
        return matched

    @property
    def can_join(self) -> bool:
        """Whether its rows mean the same beside those of other files."""
        return True

    def after_cut(self, parts: list[Part], kept: Rows, notes: list[str]) -> list[Part]:
        """Mend what else depends on the rows that were kept."""
        notes += alignment.told(self.document.parts, kept)
        return parts

    def healpix(self, file_name: str) -> tuple[int, int] | None:
        """As `Format.healpix`."""
        return None

    def described(self, table: Table) -> dict[str, str]:
        """The roles of its columns, for people."""
        found = self.roles(table)
        if words := found.described():
            return {"indexed": "as one" if self.is_series(table, found) else "each row", **words}
        return {}

    def origins(self) -> Iterator[Origin]:
        """Of the observations that stand for headers. They come before those of rows."""
        groups = {group.part: group for group in self.headers.groups}
        for one in takewhile(lambda found: isinstance(found, Observation), self.index()):
            if isinstance(one, Observation) and one.row is None and one.part in groups:
                yield from value_sources.explain(groups.pop(one.part), one)

    def _with_roles(self) -> Iterator[tuple[Table, Roles]]:
        for table in self.tables:
            found = self.roles(table)
            if found == Roles() and (long := unfolded(table, self.hdus[0])) is not table:
                table, found = long, Roles(start=self.roles(long).start)
            if found != Roles():
                yield table, found

    def index(self) -> Iterator[Observation | Sources]:
        """A header that says nothing gives way to the rows."""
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
