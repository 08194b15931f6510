"""The general rules, which each convention refines."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

from archive.formats.fits.keywords import evidence, observations
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.tables import fields, roles, series
from archive.formats.fits.tables.fields import Table
from archive.formats.fits.tables.roles import Roles
from archive.model.documents import Document
from archive.model.observations import Loose, Observation, Origin, Sources


def is_blank(one: Observation) -> bool:
    return not (one.names or one.inferred) and one.ra is None and one.mjd_start is None


class Convention:
    """One file, read by it."""

    def __init__(self, document: Document, hdus: Sequence[Hdu]) -> None:
        self.document, self.hdus = document, hdus
        self.tables = fields.tables(hdus)

    @classmethod
    def claims(cls, document: Document) -> bool:
        return True

    @cached_property
    def headers(self) -> observations.Grouped:
        return observations.grouped(self.hdus)

    def named(self, *names: str) -> list[Table]:
        """The tables with these EXTNAMEs."""
        return [table for table in self.tables if table.part.name.upper() in names]

    def shared(self, table: Table) -> Observation:
        """What its rows take from their header. They do not take its object."""
        header = self.headers.groups[self.headers.of_part[table.number]].observation()
        return header._replace(
            names=(), inferred=(), ra=None, dec=None, footprint=(), loose=Loose.ALL
        )

    def roles(self, table: Table) -> Roles:
        return roles.find(table)

    def is_series(self, table: Table, found: Roles) -> bool:
        return series.is_series(table, found)

    def rows(self, table: Table, found: Roles) -> Iterator[Observation | Sources]:
        return found.sources(table, self.shared(table))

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
                yield from evidence.explain(groups.pop(one.part), one)

    def _with_roles(self) -> Iterator[tuple[Table, Roles]]:
        found = ((table, self.roles(table)) for table in self.tables)
        return (pair for pair in found if pair[1] != Roles())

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
                apart.append(own.found)
        for header in map(series.joined, headers, joining):
            if not (listed and is_blank(header)):
                yield header
        yield from apart
        for table, found in listed:
            yield from self.rows(table, found)
