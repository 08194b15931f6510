"""OIFITS (Duvert et al. 2017): each target, with the interval of its own measurements."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from archive.formats.fits.conventions import schedules
from archive.formats.fits.conventions.ordinary import Convention
from archive.formats.fits.tables import clocks, naming, places
from archive.formats.fits.tables.fields import Table
from archive.formats.fits.tables.roles import Roles
from archive.model.documents import Document
from archive.model.observations import Observation, Sources
from archive.sky import times

_TARGETS = "OI_TARGET"
_MEASUREMENTS = ("OI_VIS", "OI_VIS2", "OI_T3", "OI_FLUX", "OI_SPECTRUM")


def _intervals(table: Table, rows: np.ndarray) -> clocks.Intervals:
    """Early files give the day in MJD, or only in DATE-OBS, and the seconds in TIME."""
    mjd, seconds = (
        field.floats(rows) if field else np.zeros(len(rows))
        for field in map(table.titled, ("MJD", "TIME"))
    )
    mjd, seconds = clocks.plausible(mjd), np.nan_to_num(seconds)
    if dated := times.header_date(table.header.get("DATE-OBS")):
        mjd[np.isnan(mjd)] = dated.start // 1
    whole = mjd % 1 == 0
    start = np.where(whole, mjd + seconds / times.DAY, mjd)
    return start, start + (whole.all() and not seconds.any())


class Oifits(Convention):
    @classmethod
    def claims(cls, document: Document) -> bool:
        return bool((targets := document.find(_TARGETS)) and targets.rows)

    def roles(self, table: Table) -> Roles:
        if table.part.name.upper() != _TARGETS:
            return Roles()
        name, ra, dec = map(table.titled, ("TARGET", "RAEP0", "DECEP0"))
        place = places.pair(table, ra, dec) if ra and dec else None
        return Roles([naming.Name((name,))] if name else (), place)

    def is_series(self, table: Table, found: Roles) -> bool:
        return False

    def index(self) -> Iterator[Observation | Sources]:
        schedule = schedules.Schedule()
        for table in self.named(*_MEASUREMENTS):
            if target := table.titled("TARGET_ID"):
                for _, rows in table.batches():
                    schedule.add(target.floats(rows), *_intervals(table, rows))
        return schedules.targets(self, self.named(_TARGETS)[0], ("TARGET_ID",), schedule)
