"""The keywords that an ESO spectrum must have, and those whose value follows from the rest."""

from __future__ import annotations

import re
from collections.abc import Iterator
from decimal import Decimal, InvalidOperation
from typing import NamedTuple

import numpy as np

from archive.formats.eso import roles
from archive.model.documents import Document, Part, Value
from archive.sky import wavelengths
from archive.sky.numbers import number
from archive.sky.times import DAY

_PER_COLUMN = " ".join(
    f"{key}{n}" for n in (1, 2, 3) for key in ("TTYPE", "TUTYP", "TUNIT", "TUCD")
)
_BY_TYPE: tuple[dict[type, str], ...] = (
    {
        str: "ORIGIN DATE TELESCOP INSTRUME DISPELEM SPECSYS OBJECT RADECSYS PROG_ID PROV1 OBSTECH "
        "PRODCATG FLUXCAL REFERENC CHECKSUM DATASUM",
        bool: "EXTEND EXT_OBJ M_EPOCH CONTNORM TOT_FLUX",
        float: "RA DEC EQUINOX EXPTIME MJD-OBS MJD-END OBID1 WAVELMIN WAVELMAX SPEC_BIN FLUXERR "
        "SNR SPEC_RES",
    },
    {
        str: f"VOCLASS VOPUB TITLE OBJECT EXTNAME CHECKSUM DATASUM {_PER_COLUMN}",
        bool: "INHERIT",
        float: "RA DEC APERTURE TELAPSE TMID SPEC_VAL SPEC_BW NELEM TDMIN1 TDMAX1",
    },
)
# For the primary header, and for the table's.
MANDATORY = tuple(
    {key: kind for kind, keys in own.items() for key in keys.split()} for own in _BY_TYPE
)
_UTYPES = {
    "wavelength": "SpectralAxis.Value",
    "flux": "FluxAxis.Value",
    "error": "FluxAxis.Accuracy.StatError",
}
_CLOCK_SLACK = 1.5  # seconds
_COARSEST_MJD = 1e-4  # days by which a stated one may have been rounded


def missing(document: Document, index: int) -> list[str]:
    header = document.parts[index].header
    header = {"RADECSYS": header.get("RADESYS")} | header
    return [key for key in MANDATORY[index] if header.get(key) is None]


def has_its_type(index: int, keyword: str, value: Value) -> bool:
    """The specification prints M_EPOCH as an integer, and WAVELMIN and WAVELMAX as text."""
    if keyword == "M_EPOCH":
        return value in (0, 1)
    if keyword in ("WAVELMIN", "WAVELMAX"):
        return number(value) is not None
    return MANDATORY[index][keyword] is (float if type(value) is int else type(value))


class Fixed(NamedTuple):
    """A keyword that has one value, apart from the spellings that ESO itself writes."""

    part: int
    keyword: str
    value: str | bool
    spellings: str = ""

    def allows(self, value: Value) -> bool:
        spelled = self.spellings and re.fullmatch(self.spellings, str(value), re.I)
        return value == self.value or bool(spelled)


def fixed(document: Document) -> Iterator[Fixed]:
    table = document.parts[1]
    stated = (str(value) for key, value in table.header.items() if key.startswith("TUTYP"))
    second = any(utype.startswith("spec:") for utype in stated) or str(
        table.header.get("VOCLASS")
    ).endswith("2.0")
    yield Fixed(0, "EXTEND", True)
    yield Fixed(0, "ORIGIN", "ESO", r"ESO-\w+|APEX")
    yield Fixed(0, "PRODCATG", "SCIENCE.SPECTRUM")
    yield Fixed(1, "VOCLASS", f"SPECTRUM V{2 if second else 1}.0", r"SPECTRUM V[12]\.0")
    yield Fixed(1, "VOPUB", "ESO/SAF", "ESO/SAF")
    yield Fixed(1, "INHERIT", True)
    for role, ending in _UTYPES.items():
        if (n := roles.column_number(table, role)) is not None:
            value = f"{'spec:' if second else 'Spectrum.'}Data.{ending}"
            spellings = rf"(Spectrum\.|(spec|eso):(Spectrum\.)?)Data\.{re.escape(ending)}"
            yield Fixed(1, f"TUTYP{n + 1}", value, spellings)


def _rounding(part: Part, keyword: str) -> float:
    """Half a unit in the last decimal that a card was written with."""
    card = part.card(keyword)
    spelled = card.image[10:].partition(b"/")[0].strip(b" '").decode("latin-1") if card else ""
    try:
        exponent = Decimal(spelled.upper().replace("D", "E")).as_tuple().exponent
    except InvalidOperation:
        return 0
    return 10.0 ** min(exponent, 0) / 2 if isinstance(exponent, int) else 0


class Derived(NamedTuple):
    """A keyword whose value follows from the rest of the file."""

    part: int
    keyword: str
    value: float
    tolerance: float
    rule: str

    def is_contradicted(self, document: Document) -> bool:
        """A value is right to the decimals that it has."""
        part = document.parts[self.part]
        stated, slack = number(part.header.get(self.keyword)), _rounding(part, self.keyword)
        return stated is not None and abs(stated - self.value) > self.tolerance + slack


def _of_times(primary: Part) -> Iterator[Derived]:
    start, end = (number(primary.header.get(key)) for key in ("MJD-OBS", "MJD-END"))
    if start is not None and end is not None and end >= start:
        # Writers drop the zeros at the end, so very few decimals say nothing of the precision.
        roundings = (_rounding(primary, key) for key in ("MJD-OBS", "MJD-END"))
        rounding = sum(days for days in roundings if days < _COARSEST_MJD)
        slack = _CLOCK_SLACK / DAY + rounding
        yield Derived(1, "TMID", (start + end) / 2, slack, "eso.tmid")
        yield Derived(1, "TELAPSE", round((end - start) * DAY, 4), slack * DAY, "eso.telapse")


def derived(document: Document) -> Iterator[Derived]:
    yield from _of_times(document.parts[0])
    wave = roles.vector(document.parts[1], "wavelength")
    known = wave.values[np.isfinite(wave.values)].real if wave else np.empty(0)
    if wave is None or not known.size:
        return
    yield Derived(1, "NELEM", wave.values.size, 0, "eso.nelem")
    low, high = float(known.min()), float(known.max())
    # Producers quote pixel edges or centres.
    slack = 1.5 * float(np.abs(np.diff(known)).max(initial=0)) + 2e-5 * abs(high)
    yield Derived(1, f"TDMIN{wave.number + 1}", low, slack, "eso.wavelength-range")
    yield Derived(1, f"TDMAX{wave.number + 1}", high, slack, "eso.wavelength-range")
    if factor := wavelengths.nanometres(wave.unit):
        low, high, slack = low * factor, high * factor, slack * factor
        yield Derived(0, "WAVELMIN", low, slack, "eso.wavelength-range")
        yield Derived(0, "WAVELMAX", high, slack, "eso.wavelength-range")
        yield Derived(1, "SPEC_VAL", (low + high) / 2, slack, "eso.spectral-summary")
        yield Derived(1, "SPEC_BW", high - low, 2 * slack, "eso.spectral-summary")
        if known.size > 1:  # any of the steps may be meant
            step = float(np.median(np.abs(np.diff(known)))) * factor
            yield Derived(0, "SPEC_BIN", float(f"{step:.6g}"), slack, "eso.bin-size")
