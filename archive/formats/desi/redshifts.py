"""This module reads DESI's redrock, zbest, emline and fibre map files, and redshift catalogues."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain, islice
from typing import NamedTuple

from archive.formats.desi import columns, cut, fibermaps, files
from archive.formats.file_access import ArchivedFile, FilesOfKind
from archive.formats.fits.convention import Convention
from archive.formats.linked_rows import Link, Rows
from archive.formats.tables import name_columns, position_columns, time_columns
from archive.formats.tables.roles import ColumnRoles
from archive.formats.tables.table import Table
from archive.model.documents import Document, Part
from archive.model.filters import Condition, Filters
from archive.model.observations import Observation, ObservationColumns
from archive.model.results import Hit
from archive.sky import names
from archive.system.paths import split_path

# The first of these tables that a file has gives its observations. The others repeat its targets.
_TARGET_TABLES = ("ZCATALOG", "EMLINEFIT", "FIBERMAP", "REDSHIFTS", "ZBEST")
_FIT_COLUMNS = ("row", "z", "zwarn", "deltachi2")
_HITS_PER_SEARCH = 500
_MAX_EXPOSURES = 4_000_000  # They are held in memory, to give each target its times.


def _find_target_table(document: Document) -> int | None:
    """Return the number of the table that lists a file's targets, if it has one."""
    for name in _TARGET_TABLES:
        if (
            (part := files.find_table_hdu(document, name))
            and part.rows
            and part.layout
            and part.layout.find("TARGETID")
        ):
            return document.index(name)
    return None


class Redshifts(Convention):
    @classmethod
    def claims(cls, document: Document) -> bool:
        return _find_target_table(document) is not None

    @cached_property
    def _exposures(self) -> Table | None:
        return next(
            (t for t in self.tables_named("EXP_FIBERMAP") if t.part.rows <= _MAX_EXPOSURES), None
        )

    def roles(self, table: Table) -> ColumnRoles:
        target = table.find_column("TARGETID")
        if table.number != _find_target_table(self.document) or target is None:
            return ColumnRoles()
        pairs = (
            tuple(filter(None, map(table.find_column, pair))) for pair in fibermaps.POSITION_COLUMNS
        )
        fields = next((pair for pair in pairs if len(pair) == 2), None)
        place = (
            position_columns.PositionColumns(
                fields, "degrees", partial(fibermaps.read_target_positions, table)
            )
            if fields
            else None
        )
        mjd = table.find_column("MJD", "MIN_MJD")
        return ColumnRoles(
            [name_columns.NameColumn((target,))],
            place,
            time_columns.make_time_column(table, mjd) if mjd else None,
        )

    def is_series(self, table: Table, found: ColumnRoles) -> bool:
        return False

    def index_rows(
        self, table: Table, found: ColumnRoles
    ) -> Iterator[Observation | ObservationColumns]:
        shared = self.row_defaults(table)
        if found.start or self._exposures:
            shared = shared._replace(mjd_start=None, mjd_end=None, exposure=None)
        shared = shared._replace(instrument=shared.instrument or "DESI")
        return fibermaps.read_target_observations(
            table, self._exposures, shared, each_exposure=False
        )

    def links(self, number: int) -> Iterator[Link]:
        return cut.find_links(self.document, number, _find_target_table(self.document) or 0)

    def rows_to_extract(self, matched: Rows) -> Rows:
        found = {number: rows for number, rows in matched.items() if len(rows)}
        return cut.rows_as_spectra(self.document, found, _find_target_table(self.document) or 0)

    @property
    def can_merge(self) -> bool:
        """Return whether this is a catalogue. The other files belong beside their spectra."""
        return len(self.tables) == 1 and not self.tables_named("EMLINEFIT")

    def after_cut(self, parts: list[Part], kept: Rows, notes: list[str]) -> list[Part]:
        return parts

    def healpix(self, file_name: str) -> tuple[int, int] | None:
        headers = (
            self.document.parts[n].header for n in (0, _find_target_table(self.document) or 0)
        )
        stated = next(filter(None, map(files.pixel_in_header, headers)), None)
        return stated or files.pixel_in_name(file_name, self.document.parts[0].header)


def _is_companion(spectra: str, other: str) -> bool:
    """Return whether two paths are in one folder and differ only in prefix and suffix.

    An example is redrock-sv3-dark-1.fits beside coadd-sv3-dark-1.fits.gz.
    """
    (folder, name), (other_folder, other_name) = map(split_path, (spectra, other))
    tails = [one.partition("-")[2].partition(".")[0] for one in (name, other_name)]
    return folder == other_folder and tails[0] == tails[1]


class _Fit(NamedTuple):
    """This is one fit of a redshift. Of two, the greater is the better."""

    is_own: bool  # It lies in the file of the spectrum, or in that file's companion.
    is_sound: bool
    deltachi2: float
    z: float


_HitsByFile = Iterable[tuple[ArchivedFile, list[Hit]]]


def _search(holdings: Iterable[FilesOfKind], filters: Filters) -> _HitsByFile:
    return chain.from_iterable(one.by_file(filters) for one in holdings)


def _choose_fit(hit: Hit, found: _HitsByFile) -> _Fit | None:
    """Return the best fit of a spectrum's target among what a search found.

    A negative TARGETID means something only within one tile, so no other file is asked for it.
    """
    if hit.object is None or not names.is_integer_name(hit.object):
        return None
    target, fits = int(hit.object), []
    for file, hits in found:
        is_own = _is_companion(hit.path, file.path)
        if is_own or target > 0:
            read = partial(
                file.records, columns.REDSHIFTS_TABLE.name, _FIT_COLUMNS, targetid=target
            )
            rows = [one.row for one in hits if one.row is not None]
            for fit in read(rows) or read():
                if fit["z"] is not None:
                    fits.append(_Fit(is_own, not fit["zwarn"], fit["deltachi2"] or 0, fit["z"]))
    return max(fits, default=None)


def _find_best_fit(holdings: Iterable[FilesOfKind], hit: Hit) -> _Fit | None:
    return _choose_fit(hit, _search(holdings, Filters(names=(hit.object or "",))))


def find_target_redshift(holdings: Iterable[FilesOfKind], hit: Hit) -> float | None:
    """Return a spectrum's redshift from its own redshift file, or else the surest fit in any."""
    fit = _find_best_fit(holdings, hit)
    return fit.z if fit else None


def keep_passing_targets(
    holdings: Sequence[FilesOfKind], hits: Iterator[Hit], conditions: tuple[Condition, ...]
) -> Iterator[Hit]:
    """Yield the hits whose best fit passes. One search finds the passing fits for many of them."""
    while batch := list(islice(hits, _HITS_PER_SEARCH)):
        passing = defaultdict(list)
        targets = tuple({hit.object for hit in batch if hit.object})
        for file, found in (
            _search(holdings, Filters(names=targets, rows=conditions)) if targets else ()
        ):
            for one in found:
                passing[one.object].append((file, [one]))
        for hit in batch:
            fit = _choose_fit(hit, passing[hit.object])
            if fit and fit == _find_best_fit(holdings, hit):
                yield hit
