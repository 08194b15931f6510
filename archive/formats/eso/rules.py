"""Checks against the ESO Phase 3 format for spectra."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.base import Breach, Rules, some
from archive.formats.eso import roles
from archive.model.documents import Document, Part
from archive.sky import wavelengths
from archive.sky.numbers import number
from archive.sky.times import DAY

RULES: Rules = {
    "eso.missing-column": "error",
    "eso.nelem": "error",
    "eso.wavelength-order": "error",
    "eso.wavelength-range": "error",
    "eso.interval": "error",
    "eso.tmid": "error",
    "eso.telapse": "error",
    "eso.spectral-summary": "error",
    "eso.missing-keyword": "warning",
    "eso.keyword-type": "warning",
    "eso.fixed-value": "warning",
    "eso.primary-data": "warning",
    "eso.missing-error": "warning",
    "eso.column-order": "warning",
    "eso.target": "warning",
}
_PER_COLUMN = " ".join(
    f"{key}{n}" for n in (1, 2, 3) for key in ("TTYPE", "TUTYP", "TUNIT", "TUCD")
)
# By HDU, then by type.
_MANDATORY: tuple[dict[type, str], ...] = (
    {
        str: "ORIGIN DATE TELESCOP INSTRUME DISPELEM SPECSYS OBJECT RADECSYS PROG_ID PROV1 OBSTECH "
        "PRODCATG FLUXCAL REFERENC CHECKSUM DATASUM",
        bool: "EXTEND EXT_OBJ M_EPOCH CONTNORM TOT_FLUX",
        float: "RA DEC EQUINOX EXPTIME MJD-OBS MJD-END OBID1 WAVELMIN WAVELMAX SPEC_BIN "
        "FLUXERR SNR "
        "SPEC_RES",
    },
    {
        str: f"VOCLASS VOPUB TITLE OBJECT EXTNAME CHECKSUM DATASUM {_PER_COLUMN}",
        bool: "INHERIT",
        float: "RA DEC APERTURE TELAPSE TMID SPEC_VAL SPEC_BW NELEM TDMIN1 TDMAX1",
    },
)
_FIXED = {"VOCLASS": r"SPECTRUM V[12]\.0", "VOPUB": "ESO/SAF"}


class Derived(NamedTuple):
    """A keyword whose value follows from the rest of the file."""

    part: int
    keyword: str
    value: float
    tolerance: float
    rule: str


def _keywords(index: int, part: Part) -> Iterator[Breach]:
    header = part.header | ({"RADECSYS": ""} if "RADESYS" in part.header else {})
    wanted = {key: kind for kind, keys in _MANDATORY[index].items() for key in keys.split()}
    if missing := [key for key in wanted if key not in header]:
        yield index, "eso.missing-keyword", f"it lacks {some(missing)}"
    types = {key: float if type(value) is int else type(value) for key, value in header.items()}
    if wrong := [key for key, kind in wanted.items() if types.get(key, kind) is not kind]:
        yield index, "eso.keyword-type", f"the value of {some(wrong)} has the wrong type"
    for key, pattern in _FIXED.items():
        if key in header and not re.fullmatch(pattern, str(header[key]), re.I):
            yield index, "eso.fixed-value", f"{key} is {header[key]!r}"


def derived(document: Document) -> Iterator[Derived]:
    primary, table = document.parts[0].header, document.parts[1]
    start, end = number(primary.get("MJD-OBS")), number(primary.get("MJD-END"))
    if start is not None and end is not None and end >= start:
        yield Derived(1, "TMID", (start + end) / 2, 1.5 / DAY, "eso.tmid")
        yield Derived(1, "TELAPSE", round((end - start) * DAY, 4), 1.5, "eso.telapse")
    wave = roles.vector(table, "wavelength")
    known = wave.values[np.isfinite(wave.values)].real if wave else np.empty(0)
    if wave is None or not known.size:
        return
    yield Derived(1, "NELEM", wave.values.size, 0, "eso.nelem")
    low, high = float(known.min()), float(known.max())
    # Producers quote pixel edges or centres, and round.
    slack = 1.5 * float(np.abs(np.diff(known)).max(initial=0)) + 2e-5 * abs(high)
    yield Derived(1, f"TDMIN{wave.number + 1}", low, slack, "eso.wavelength-range")
    yield Derived(1, f"TDMAX{wave.number + 1}", high, slack, "eso.wavelength-range")
    if factor := wavelengths.nanometres(wave.unit):
        low, high, slack = low * factor, high * factor, slack * factor
        yield Derived(0, "WAVELMIN", low, slack, "eso.wavelength-range")
        yield Derived(0, "WAVELMAX", high, slack, "eso.wavelength-range")
        yield Derived(1, "SPEC_VAL", (low + high) / 2, slack, "eso.spectral-summary")
        yield Derived(1, "SPEC_BW", high - low, 2 * slack, "eso.spectral-summary")


def _columns(table: Part) -> Iterator[Breach]:
    found = {role: roles.vector(table, role) for role in ("wavelength", "flux", "error")}
    for role in (role for role, vector in found.items() if vector is None):
        yield (
            1,
            "eso.missing-error" if role == "error" else "eso.missing-column",
            f"no column holds the {role}",
        )
    present = [vector for vector in found.values() if vector]
    if len(present) == 3 and [vector.number for vector in present] != [0, 1, 2]:
        yield 1, "eso.column-order", "wavelength, flux and error are not the first three columns"
    if len(lengths := {vector.values.size for vector in present}) > 1:
        yield (
            1,
            "eso.nelem",
            f"the columns have different lengths: {some(map(str, sorted(lengths)))}",
        )
    if (wave := found["wavelength"]) and not (rising := wave.values[1:] > wave.values[:-1]).all():
        yield (
            1,
            "eso.wavelength-order",
            f"the wavelength does not rise at element {rising.argmin() + 1}",
        )


def check(document: Document) -> Iterator[Breach]:
    primary, table = document.parts[:2]
    yield from _keywords(0, primary)
    yield from _keywords(1, table)
    if primary.data.size:
        yield 0, "eso.primary-data", "the primary HDU has data"
    start, end = (number(primary.header.get(key)) for key in ("MJD-OBS", "MJD-END"))
    if start is not None and end is not None and end < start:
        yield 0, "eso.interval", f"MJD-END ({end}) is before MJD-OBS ({start})"
    for key in ("OBJECT", "RA", "DEC"):
        first, second = primary.header.get(key), table.header.get(key)
        close = (
            isinstance(first, float)
            and isinstance(second, float)
            and math.isclose(first, second, abs_tol=1e-4)
        )
        if None not in (first, second) and first != second and not close:
            yield 1, "eso.target", f"{key} is {second!r}, but {first!r} in the primary header"
    try:
        yield from _columns(table)
        for index, keyword, value, tolerance, rule in derived(document):
            stated = number(document.parts[index].header.get(keyword))
            if stated is not None and abs(stated - value) > tolerance:
                yield index, rule, f"{keyword} is {stated:.12g}, but the file gives {value:.12g}"
    except DamagedFileError:
        return  # a broken heap, which the FITS rules report
