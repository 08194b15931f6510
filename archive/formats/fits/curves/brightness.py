"""The column that holds a table's brightness, with its error and its flags."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from archive.formats.fits.spectra.roles import split
from archive.formats.fits.tables.table import Field, Table
from archive.model import records
from archive.model.curves import MAGNITUDES, CurveRequest, Quantity

# Best first, so that a corrected flux comes before the raw one. They match a title's word.
_FLUXES = (
    "corrflux|fluxcorr?|psffluxcor|correctedflux",
    "flux",
    "pdcsapflux|pdcflux|fcor|tamflux2|gtransitflux",
    "sapflux",
    "(net|src|source|count)?rate1?",
    "fluxcal|(psf|ap|aper|rel|relative|norm|normali[sz]ed|net|raw|diff)flux(t1)?|fluxdensity|ujy",
    "aperturenetflux|aperturenetcnts|sourceskyt1|(net)?counts|irradiance",
)
_MAGNITUDES = (
    "mag|magnitude|magcorr?|corrmag|magcal",
    "(psf|ap|aper|inst|diff|cal|delta|d)mag|mag(psf|ap|aper|auto|inst[a-z]*)|irm1",
    "gtransitmag|w[1-4]mpro",
    "[ubvrigzyjhk]mag|mag[ubvrigzyjhk]",
)
_UCDS: dict[Quantity, tuple[str, ...]] = {
    "flux": ("phot.flux", "phot.flux.density", "phot.count"),
    "magnitude": ("phot.mag",),
}
_ERROR = "(err|error|unc|uncertainty|sig|sigma)"
_CHANNEL = re.compile(r"(.*?)\s*\[(\d{1,6})\]")
_NO_MAGNITUDE = 90  # surveys write 99 or -99 for none


class Brightness(NamedTuple):
    field: Field
    error: Field | None
    is_magnitude: bool
    channel: int = 0  # of a vector

    @property
    def channels(self) -> int:
        return self.field.column.shape[0] if len(self.field.column.shape) == 1 else 1

    @property
    def is_pixels(self) -> bool:
        """As in the target pixel files of Kepler and TESS."""
        return len(self.field.column.shape) == 2

    @property
    def unit(self) -> str:
        stated = self.field.column.unit.strip() or split(self.field.title)[1]
        return MAGNITUDES if self.is_magnitude else stated

    def read(self, rows: np.ndarray, aperture: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors, with NaN for none."""
        values = records.decode(self.field.column, rows).floats()
        errors = np.full(values.shape, np.nan)
        if self.error:
            errors = records.decode(self.error.column, rows).floats()
        if self.is_pixels:
            return _summed(values, errors, aperture)
        if values.ndim > 1:
            values, errors = values[:, self.channel], errors[:, self.channel]
        if self.is_magnitude:
            values[np.abs(values) > _NO_MAGNITUDE] = np.nan
        return values, np.where(errors >= 0, errors, np.nan)


def _summed(
    pixels: np.ndarray, errors: np.ndarray, aperture: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """A cadence without data has only NaN, or only zeros."""
    inside = np.ones(pixels.shape[1:], bool) if aperture is None else aperture
    total = np.nansum(pixels[:, inside], axis=1)
    error = np.sqrt(np.nansum(errors[:, inside] ** 2, axis=1))
    return np.where(total == 0, np.nan, total), np.where(error == 0, np.nan, error)


def _numeric(table: Table) -> list[Field]:
    return [
        field
        for field in table.fields
        if field.column.kind in ("number", "ascii")
        and field.column.width
        and len(field.column.shape) <= 2
        and np.dtype(field.column.dtype).kind != "c"
    ]


def _word(field: Field) -> str:
    return split(field.title)[0]


def _is_magnitude(field: Field) -> bool:
    titled = re.search("mag(?!net)|^irm|mpro$", _word(field))
    return bool(titled) or field.unit.startswith("mag") or field.ucd[:1] == ("phot.mag",)


def _error(table: Table, field: Field) -> Field | None:
    """FLUX_ERR, e_FLUX or ERROR1 for RATE1; or a plain ERROR, for the table's plain column."""
    word = _word(field)
    stem = word.rstrip("0123456789")
    digits = word.removeprefix(stem)
    own = f"{word}{_ERROR}|(e|d|{_ERROR}){word}|{stem}{_ERROR}{digits}"
    if middle := re.search("(?<=flux)|(?=mpro)", word):  # as in rel_flux_err_T1 and w1sigmpro
        own += f"|{word[: middle.start()]}{_ERROR}{word[middle.start() :]}"
    if _is_magnitude(field):
        own += f"|mag{_ERROR}|sigma{stem.removeprefix('mag')}|merr|ire{digits}"
    elif stem.endswith("flux"):
        own += f"|flux{_ERROR}" if re.search("cor|detrend", word) else ""
    plain = stem in ("flux", "rate", "mag", "magnitude", "counts")
    alike = [other for other in _numeric(table) if other.column.shape == field.column.shape]
    for titles in (own, f"(stat)?{_ERROR}{digits}") if plain else (own,):
        if found := next((other for other in alike if re.fullmatch(titles, _word(other))), None):
            return found
    return None


def _candidates(table: Table, wanted: Quantity | None) -> Iterator[Field]:
    fields = _numeric(table)
    kinds: tuple[Quantity, ...] = (wanted,) if wanted else ("flux", "magnitude")
    for quantity in kinds:
        for titles in _FLUXES if quantity == "flux" else _MAGNITUDES:
            yield from (field for field in fields if re.fullmatch(titles, _word(field)))
    for quantity in kinds:
        yield from (field for field in fields if field.ucd and field.ucd[0] in _UCDS[quantity])


def _named(table: Table, column: str) -> Brightness | None:
    """A title, or a title with the number of a channel, as in FLUX[2]."""
    numbered = _CHANNEL.fullmatch(column)
    title, channel = (numbered[1], int(numbered[2]) - 1) if numbered else (column, 0)
    field = next((one for one in _numeric(table) if _word(one) == split(title)[0]), None)
    found = field and Brightness(field, _error(table, field), _is_magnitude(field), channel)
    return found if found and 0 <= channel < found.channels else None


def find(table: Table, request: CurveRequest) -> Brightness | None:
    """The best that has values. A pipeline that failed leaves its corrected flux empty."""
    if request.column:
        return _named(table, request.column)
    first = None
    for field in _candidates(table, request.quantity):
        found = Brightness(field, _error(table, field), _is_magnitude(field))
        if request.quantity not in (None, "magnitude" if found.is_magnitude else "flux"):
            continue
        if np.isfinite(found.read(table.sample, None)[0]).any():
            return found
        first = first or found
    return first


def flagged(table: Table, rows: np.ndarray) -> np.ndarray:
    """The rows that the mission calls bad. Other tables' flags may mean anything."""
    bad, bits = np.zeros(len(rows), bool), table.hdu.words.bad_flags
    if bits and (flags := table.titled("SAP_QUALITY", "QUALITY", "DQUALITY")):
        bad |= np.nan_to_num(flags.floats(rows)).astype(np.int64) & bits != 0
    if exposed := table.titled("FRACEXP"):
        bad |= exposed.floats(rows) <= 0
    return bad
