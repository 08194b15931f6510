"""This module covers the Sloan Digital Sky Survey, by its data model, and later surveys."""

from __future__ import annotations

from collections.abc import Iterator

from archive.formats.fits.convention import Convention
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.keywords.spec import Clock, Count, Date, Keywords, Pair
from archive.formats.fits.keywords.vocabulary import PlaceRank
from archive.formats.fits.spectra.base import Holder
from archive.formats.fits.tables.roles import Roles
from archive.formats.fits.tables.table import Table
from archive.model.documents import Document
from archive.model.observations import Observation, Sources, listed
from archive.model.spectra import Spectrum

_RESULTS = 2  # This HDU is named SPECOBJ or SPALL.

# RA and DEC are the centre of the plate, up to 1.5 degrees from a fibre. In a spectrum, TAI is
# the mean over its exposures.
SDSS = Keywords(
    marks={"TELESCOP": "^SDSS", "PLUG_RA": "", "TAIHMS": ""},
    private=("TAI", "RA"),
    names=("PLATEIFU", "MANGAID"),
    sources=(Pair("PLUG_RA", "PLUG_DEC"), Pair("RAOBJ", "DECOBJ")),
    centres=(Pair("RA", "DEC"),),
    starts=(Count("TAI-BEG", unit_seconds=1, scale="TAI"),),
    obs_times=(Date("DATE-OBS", scale="TAI"), Clock("TAIHMS", scale="TAI")),
    middles=(Count("TAI", unit_seconds=1, scale="TAI"),),
    ends=(Count("TAI-END", unit_seconds=1, scale="TAI"),),
)

APOGEE = Keywords(marks={"TELESCOP": "^(apo|lco)(1|25)m"}, private=("OBJID",), names=("OBJID",))

# picca keeps the forest of one quasar in each HDU.
LYMAN_ALPHA = Keywords(names=("LOS_ID", "THING_ID"))

# These date the first and the last exposure of a stack.
LEGACY_SURVEYS = Keywords(starts=(Date("DATEOBS1"),), ends=(Date("DATEOBS2"),))


class Fibre(Convention):
    """This reads one fibre's file, whose header and single row of results are one observation."""

    @classmethod
    def claims(cls, document: Document) -> bool:
        telescope = str(document.parts[0].header.get("TELESCOP"))
        results = document.parts[_RESULTS:][:1]
        return telescope.startswith("SDSS") and any(part.rows == 1 for part in results)

    def is_series(self, table: Table, roles: Roles) -> bool:
        return table.number == _RESULTS or super().is_series(table, roles)

    def spectrum_reader(self, hdu: Hdu, table: Table | None) -> Holder | None:
        """Read only the coadd, which includes the single exposures in any later HDUs."""
        return super().spectrum_reader(hdu, table) if hdu.number < _RESULTS else None

    @property
    def _results(self) -> Table:
        return next(table for table in self.tables if table.number == _RESULTS)

    def spectra(self, part: int, row: int | None) -> Iterator[Spectrum]:
        column = self._results.find_column("Z")
        (redshift,) = listed(column.floats(self._results.sample)) if column else (None,)
        return (spectrum._replace(redshift=redshift) for spectrum in super().spectra(part, row))

    def index(self) -> Iterator[Observation | Sources]:
        """Index the file at the fibre's position in its row, if the header has only the plate's."""
        header = self.header_groups.groups[0]
        of_plate = header.card_position and header.card_position.rank == PlaceRank.CENTRE
        if of_plate and self.roles(self._results).position:
            header.card_position = None
        return super().index()
