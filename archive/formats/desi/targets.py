"""Each exposure of each target, as an observation, and its spectra."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.desi import files
from archive.formats.fits import values
from archive.model import records
from archive.model.documents import Document, Part
from archive.model.observations import Observation
from archive.model.spectra import Spectrum
from archive.sky import times
from archive.sky.numbers import number

_POSITIONS = (("TARGET_RA", "TARGET_DEC"), ("RA_TARGET", "DEC_TARGET"), ("FIBER_RA", "FIBER_DEC"))
_TIMES = ("TARGETID", "MJD", "EXPTIME", "NIGHT", "MIN_MJD", "MAX_MJD", "COADD_EXPTIME")
_KITT_PEAK = -111.5997

Row = dict[str, Any]


def rows(part: Part, names: tuple[str, ...]) -> Iterator[Row]:
    """The scalar columns among `names`, a row at a time."""
    assert part.layout is not None
    columns = {name: column for name in names if (column := part.layout.find(name))}
    columns = {n: c for n, c in columns.items() if records.sql_type(c) != "bytes"}
    for _, batch in records.batches(part):
        decoded = [records.decode(column, batch).tolist() for column in columns.values()]
        for row in zip(*decoded, strict=True) if decoded else [()] * len(batch):
            yield dict(zip(columns, row, strict=True))


def position(row: Row) -> tuple[float, float] | tuple[None, None]:
    for ra_name, dec_name in _POSITIONS:
        ra, dec = number(row.get(ra_name)), number(row.get(dec_name))
        if ra is not None and dec is not None and abs(dec) <= 90 and (ra or dec):
            return ra % 360, dec
    return None, None


def positions(fibermap: Part) -> list[tuple[float, float] | tuple[None, None]]:
    return [position(row) for row in rows(fibermap, sum(_POSITIONS, ()))]


def _timing(row: Row, default_exposure: float | None) -> Row:
    exposure = number(row.get("EXPTIME", row.get("COADD_EXPTIME", default_exposure)))
    exposure = exposure if exposure is not None and 0 <= exposure < 1e9 else None
    start = number(row.get("MJD", row.get("MIN_MJD")))
    night = int(number(row.get("NIGHT")) or 0)
    found = {"exposure": exposure, "night": night if 19000101 <= night <= 21991231 else None}
    if start is not None and start > 0 and times.plausible(start):
        last = number(row.get("MAX_MJD")) if "MJD" not in row else None
        end = max(
            start + (exposure or 0) / times.DAY, last if times.plausible(last) and last else 0
        )
        found |= {"mjd_start": start, "mjd_end": end}
    return found


def observations(document: Document) -> Iterator[Observation]:
    """They point to FIBERMAP rows, in coadds too, since those are the rows of the arrays."""
    index = document.index("FIBERMAP") or 0
    fibermap = document.parts[index]
    exposure = number(fibermap.header.get("EXPTIME"))
    exposures = defaultdict(list)
    if joined := files.table(document, "EXP_FIBERMAP"):
        for row in rows(joined, _TIMES):
            exposures[row.get("TARGETID")].append(_timing(row, None))
    band = ",".join(files.channels(document))
    for n, row in enumerate(rows(fibermap, _TIMES + sum(_POSITIONS, ()))):
        target = row.get("TARGETID")
        ra, dec = position(row)
        names = () if target is None else (str(target),)
        for timing in (names and exposures.get(target)) or [_timing(row, exposure)]:
            yield Observation(
                index,
                n,
                names,
                ra,
                dec,
                band=band,
                instrument="DESI",
                longitude=_KITT_PEAK,
                **timing,
            )


def spectra(document: Document, row: int) -> Iterator[Spectrum]:
    """Only this row of each array is read."""
    for channel in files.channels(document):
        wave, *others = (document.find(f"{channel}_{suffix}") for suffix in files.ARRAYS)
        assert wave and others[0]
        wavelength = values.image(wave)
        flux, ivar, mask, resolution = (
            values.image(part, [row])[0] if part else None for part in others
        )
        if any(
            np.shape(a) != (wavelength.size,)
            for a in (wavelength, flux, ivar, mask)
            if a is not None
        ):
            raise DamagedFileError(
                f"the arrays of channel {channel} differ in shape; see `archive validate`"
            )
        assert flux is not None
        weight = np.zeros(wavelength.shape) if ivar is None else np.asarray(ivar)
        unit = str(others[0].header.get("BUNIT") or "10**-17 erg/(s cm2 Angstrom)")
        yield Spectrum(
            channel,
            wavelength,
            str(wave.header.get("BUNIT") or "Angstrom"),
            flux,
            unit,
            np.where(weight > 0, weight, np.nan) ** -0.5,
            unit,
            ivar,
            mask,
            resolution,
        )
