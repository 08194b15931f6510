"""This module finds the wavelength, flux, error and quality columns of an ESO spectrum."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from archive.formats.fits import decode_data
from archive.model import records
from archive.model.documents import Document, Part
from archive.sky.wavelengths import unit_in_nanometres

# Each role has the ending of its utype, and its usual column names.
_ROLES = {
    "wavelength": ("spectralaxis.value", ("WAVE", "WAVELENGTH", "LAMBDA", "FREQ", "ENER")),
    "flux": ("fluxaxis.value", ("FLUX", "FLUX_REDUCED", "FLUX_NORM")),
    "error": (
        "fluxaxis.accuracy.staterror",
        ("ERR", "ERR_FLUX", "FLUX_ERR", "ERROR", "ERR_REDUCED"),
    ),
    "quality": ("fluxaxis.accuracy.qualitystatus", ("QUAL", "QUALITY")),
}


class ColumnVector(NamedTuple):
    number: int  # This is the column's number, counted from 0.
    values: np.ndarray
    unit: str


def spectrum_table_index(document: Document) -> int | None:
    """Return 1 if the first extension is a binary table of one row, and otherwise None."""
    part = document.parts[1] if len(document.parts) > 1 else None
    return 1 if part and part.type == "table" and part.layout and part.rows == 1 else None


def find_role_column(part: Part, role: str) -> int | None:
    """Return the number of the column that has a role, by its utype or its name, or None.

    Among several, a utype of the Spectrum data model wins, then the UCD meta.main, then the more
    usual name.
    """
    assert part.layout is not None
    ending, names = _ROLES[role]
    ranked = []
    for n, column in enumerate(part.layout.columns):
        utype = str(part.header.get(f"TUTYP{n + 1}") or "").lower()
        has_utype = utype.endswith(f".{ending}")
        name = column.name.upper()
        if (has_utype or name in names) and column.kind in ("number", "heap", "ascii"):
            is_main = "meta.main" in str(part.header.get(f"TUCD{n + 1}") or "")
            is_standard = has_utype and utype.startswith(("spec:", "spectrum."))
            ranked.append(
                (
                    not is_standard,
                    not is_main,
                    names.index(name) if name in names else len(names),
                    n,
                )
            )
    return min(ranked)[-1] if ranked else None


def read_column_vector(part: Part, number: int) -> ColumnVector:
    """Return the array that one column holds in the table's only row."""
    assert part.layout is not None
    column = part.layout.columns[number]
    raw = np.frombuffer(part.data.read(column.offset, column.width), np.uint8)[None]
    cell = records.decode_column(column._replace(offset=0), raw).values
    if column.kind == "heap" and column.width:
        cell = decode_data.read_heap_cells(part, number, cell)[0]
    return ColumnVector(number, np.ravel(cell), column.unit)


def read_role_vector(part: Part, role: str) -> ColumnVector | None:
    """Return the array of the column that has a role, or None if there is no such column."""
    number = find_role_column(part, role)
    return None if number is None else read_column_vector(part, number)


def read_wavelength_range(part: Part) -> tuple[float, float] | None:
    """Return the range of the wavelength column in nm, or None if it gives no range."""
    wave = read_role_vector(part, "wavelength")
    factor = unit_in_nanometres(wave.unit) if wave else None
    if wave is None or factor is None or not np.isfinite(wave.values).any():
        return None
    known = wave.values[np.isfinite(wave.values)].real
    return float(known.min()) * factor, float(known.max()) * factor
