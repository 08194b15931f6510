"""This module shows some rows of a file's table to a person."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from archive.model.results import Cell, to_plain_cell
from archive.present.listing import Field, Listing

if TYPE_CHECKING:
    from astropy.table import Table

_MAX_SHOWN_ARRAY_VALUES = 3


def _abbreviate_cell(cell: object) -> Cell:
    if cell is np.ma.masked:
        return None
    if not isinstance(cell, np.ndarray):
        return to_plain_cell(cell.item() if isinstance(cell, np.generic) else cell)
    first = cell.ravel()[:_MAX_SHOWN_ARRAY_VALUES].tolist()
    texts = [f"{value:.5g}" if isinstance(value, float) else str(value) for value in first]
    if cell.size > _MAX_SHOWN_ARRAY_VALUES:
        texts.append(f"… {cell.size} values")
    return f"[{', '.join(texts)}]"


def preview_table(table: Table, max_columns: int | None = None) -> Listing:
    """Return a listing of a table, with units in its titles and only the start of each array."""
    columns = list(table.columns.values())[:max_columns]
    titles = [
        f"{column.name} ({column.unit})" if column.unit else column.name for column in columns
    ]
    rows = zip(*([_abbreviate_cell(cell) for cell in column] for column in columns), strict=True)
    return Listing([Field(title, "any") for title in titles], rows)
