"""UVFITS and FITS-IDI (AIPS memos 117 and 114). DATE-OBS is only a reference day there."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from archive.formats.fits import values
from archive.formats.fits.columns import integer
from archive.formats.fits.conventions import schedules
from archive.formats.fits.conventions.ordinary import Convention
from archive.formats.fits.tables import clocks, naming, places
from archive.formats.fits.tables.fields import Table
from archive.formats.fits.tables.roles import Roles
from archive.model.documents import Document, Part
from archive.model.observations import Observation, Sources
from archive.sky.times import JD_ZERO

_VISIBILITIES = ("AIPS UV", "UV_DATA")
_SOURCES = ("AIPS SU", "SOURCE")
_SOURCE_IDS = ("ID. NO.", "SOURCE_ID")
_BATCH_BYTES = 4 << 20


def _group_parameters(part: Part) -> Iterator[dict[str, np.ndarray]]:
    count = integer(part.header.get("GCOUNT")) or 0
    if part.type == "groups" and part.data.archived and 0 < count <= part.data.size:
        step = max(1, _BATCH_BYTES // (part.data.size // count))
        for first in range(0, count, step):
            yield values.group_parameters(part, range(first, min(first + step, count)))


def _table_parameters(table: Table) -> Iterator[dict[str, np.ndarray]]:
    fields = {
        "DATE": table.titled("DATE"),
        "_DATE": table.titled("TIME"),
        "SOURCE": table.titled("SOURCE", "SOURCE_ID"),
    }
    for _, rows in table.batches():
        yield {name: field.floats(rows) for name, field in fields.items() if field}


class Uvfits(Convention):
    @classmethod
    def claims(cls, document: Document) -> bool:
        return document.parts[0].type == "groups" or any(map(document.find, _VISIBILITIES))

    def roles(self, table: Table) -> Roles:
        name, ra, dec = map(table.titled, ("SOURCE", "RAEPO", "DECEPO"))
        if table.part.name.upper() not in _SOURCES or not name:
            return Roles()
        place = (
            places.pair(table, ra, dec, equinox=table.titled("EPOCH", "EQUINOX"))
            if ra and dec
            else None
        )
        return Roles([naming.Name((name,))], place)

    def _schedule(self) -> schedules.Schedule:
        schedule = schedules.Schedule()
        holders = [
            _group_parameters(self.document.parts[0]),
            *map(_table_parameters, self.named(*_VISIBILITIES)),
        ]
        for found in (batch for holder in holders for batch in holder if "DATE" in batch):
            mjd = clocks.plausible(found["DATE"] - JD_ZERO + found.get("_DATE", 0))
            schedule.add(found.get("SOURCE", np.ones(len(mjd))), mjd, mjd)
        return schedule

    def is_series(self, table: Table, found: Roles) -> bool:
        return False

    def index(self) -> Iterator[Observation | Sources]:
        schedule, listed = self._schedule(), self.named(*_SOURCES)
        first, *others = self.headers.found
        if listed and (listed[0].part.rows > 1 or not first.names or first.ra is None):
            yield from schedules.targets(self, listed[0], _SOURCE_IDS, schedule)
            return
        yield schedule.timed(first) if schedule else first
        yield from (other for other in others if not schedule or other.names != first.names)
