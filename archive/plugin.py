"""This module has all that a package needs to add a format. docs/new-formats.md is its guide."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from archive.formats.base import Format
from archive.formats.fits import Fits
from archive.model import records
from archive.model.blobs import Blob, Window
from archive.model.curves import Measurement
from archive.model.documents import Card, Document, Layout, Part
from archive.model.observations import Observation
from archive.model.previews import (
    Image,
    LightCurve,
    Preview,
    Scene,
    Spectra,
    StarChart,
    Target,
    Trace,
    Track,
)
from archive.model.spectra import Spectrum

if TYPE_CHECKING:
    from numpy.typing import DTypeLike

__all__ = [
    "Blob",
    "Card",
    "Document",
    "Fits",
    "Format",
    "Image",
    "LightCurve",
    "Measurement",
    "Observation",
    "Part",
    "Preview",
    "Scene",
    "Spectra",
    "Spectrum",
    "StarChart",
    "Target",
    "Trace",
    "Track",
    "Window",
    "column",
    "layout",
]


def _is_storable(element: np.dtype) -> bool:
    return element.kind in "iuS" or (element.kind == "f" and element.itemsize in (4, 8))


def layout(record: DTypeLike, units: Mapping[str, str] | None = None) -> Layout:
    """Return a `Part.layout` for a structured dtype of integers, floats, bytes and their arrays."""
    dtype, columns = np.dtype(record), []
    if not dtype.fields:
        raise ValueError(f"{dtype} has no named fields")
    for name, (field, offset, *_) in dtype.fields.items():
        if not _is_storable(field.base):
            raise ValueError(f"the field {name} cannot have the type {field.base}")
        scalar = records.scalar_column(name, field.base.str, unit=(units or {}).get(name, ""))
        columns.append(scalar._replace(offset=offset, width=field.itemsize, shape=field.shape))
    return Layout(dtype.itemsize, tuple(columns))


def column(part: Part, name: str) -> np.ndarray:
    """Return the values in one column of a table, or raise KeyError if it has no such column."""
    return records.read_columns(part, [name])[name].values
