"""This module builds a Table that has a spectrum in each row, and that astropy can write."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Column, Table

from archive.model.spectra import Spectrum
from archive.model.units import to_astropy_spectral_unit, to_astropy_unit

_ARRAY_COLUMNS = ("wavelength", "flux", "error", "ivar", "mask", "resolution")
_MAX_ECSV_CELL_SAMPLES = 5000
_COLUMNS_WITH_UNITS = _ARRAY_COLUMNS[:4]


def _attach_unit(
    values: np.ndarray | None, base_unit: Any, power: int = 1
) -> units.Quantity | None:
    base_unit = base_unit or units.one
    if power != 1:
        base_unit = units.one if isinstance(base_unit, units.UnrecognizedUnit) else base_unit**power
    return None if values is None else units.Quantity(values, base_unit)


def _get_arrays(spectrum: Spectrum) -> tuple[np.ndarray | None, ...]:
    """Return a spectrum's arrays with their units, in the order of `_ARRAY_COLUMNS`."""
    return (
        _attach_unit(spectrum.wavelength, to_astropy_spectral_unit(spectrum.wavelength_unit)),
        _attach_unit(spectrum.flux, to_astropy_unit(spectrum.flux_unit)),
        _attach_unit(spectrum.error, to_astropy_unit(spectrum.error_unit)),
        _attach_unit(spectrum.ivar, to_astropy_unit(spectrum.flux_unit), -2),
        spectrum.mask,
        spectrum.resolution,
    )


def _make_object_array(cells: Sequence[object]) -> np.ndarray:
    """Return an array with one object in each cell, even if all are vectors of one length."""
    column = np.empty(len(cells), object)
    for n, cell in enumerate(cells):
        column[n] = cell
    return column


def _make_vector_column(name: str, cells: Sequence[Any]) -> Column:
    """Return a column of plain vectors of one type.

    The column has a unit if all cells share it and FITS can spell it.
    """
    dtype = np.int64 if name == "mask" else float
    vectors = [np.ravel(np.asarray([] if cell is None else cell)) for cell in cells]
    if name == "mask":
        vectors = [np.nan_to_num(vector, nan=1) for vector in vectors]
    with np.errstate(invalid="ignore"):
        column = Column(_make_object_array([vector.astype(dtype) for vector in vectors]), name)
    if len(shared := {cell.unit for cell in cells if hasattr(cell, "unit")}) == 1:
        with suppress(ValueError, units.UnitsError):
            (only,) = shared
            only.to_string("fits")
            column.unit = only
    return column if cells else Column([], name, dtype)


def _split_long_spectra(table: Table) -> Table:
    """Return the table with each long spectrum continued in further rows, for ECSV.

    Python's CSV reader refuses a cell of over 128 kB. The resolution matrix is left out.
    """
    arrays = [name for name in table.colnames if name in _ARRAY_COLUMNS[:-1]]
    lengths = [max((np.size(row[name]) for name in arrays), default=1) for row in table]
    pieces = [
        (n, first)
        for n, size in enumerate(lengths)
        for first in range(0, size, _MAX_ECSV_CELL_SAMPLES)
    ]
    kept = table[[name for name in table.colnames if name != "resolution"]]
    cut = kept[np.array([n for n, _ in pieces], int)]
    for name in arrays:
        cells = zip(cut[name], (first for _, first in pieces), strict=True)
        sliced = [
            None if cell is None else cell[n : n + _MAX_ECSV_CELL_SAMPLES] for cell, n in cells
        ]
        cut.replace_column(name, Column(_make_object_array(sliced)))
    return cut


def _is_ecsv(target: object = None, *_: object, format: str = "", **__: object) -> bool:
    return (format or str(getattr(target, "name", target))).lower().endswith("ecsv")


class SpectraTable(Table):
    """This Table holds a Quantity in each cell, since lengths and units differ between spectra."""

    def write(self, *arguments: Any, **keywords: Any) -> None:
        """Write the table as `Table.write` does.

        The cells are written as plain vectors, and their units in added columns such as
        `flux_unit`.
        """
        plain = Table(self, copy=False)
        plain = _split_long_spectra(plain) if _is_ecsv(*arguments, **keywords) else plain
        for name in list(plain.colnames):
            cells = list(plain[name])
            if name in _ARRAY_COLUMNS:
                plain.replace_column(name, _make_vector_column(name, cells))
            elif plain[name].dtype.kind == "U":  # FITS allows only ASCII.
                texts = [str(cell or "").encode("ascii", "backslashreplace") for cell in cells]
                plain.replace_column(name, Column(np.array(texts, bytes).astype(str)))
            if name in _COLUMNS_WITH_UNITS:
                spelled = [str(getattr(cell, "unit", "")) for cell in cells]
                plain[f"{name}_unit"] = np.array(spelled, str)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", units.UnitsWarning)
            plain.write(*arguments, **keywords)


def assemble_table(first: Table, spectra: Sequence[Spectrum], last: Table) -> SpectraTable:
    """Return a table with the columns of `first`, the spectra's arrays, and those of `last`."""
    table, rows = SpectraTable(first, copy=False), list(map(_get_arrays, spectra))
    for n, name in enumerate(_ARRAY_COLUMNS):
        table[name] = _make_object_array([row[n] for row in rows])
    table.add_columns(list(last.columns.values()))
    return table
