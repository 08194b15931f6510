"""A frame with fewer or changed rows. Each star has a measurement in each aperture."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from archive.formats import binary_headers, cell_encoding
from archive.formats.cmunipack import structure
from archive.formats.linked_rows import Link, Rows
from archive.model.blobs import Window
from archive.model.documents import Document, Part
from archive.model.record_blobs import pick_rows


def _numbers(document: Document) -> range:
    """Those of the apertures, the objects and the measurements."""
    first = document.index("APERTURES") or 0
    return range(first, first + 3)


def _grid(document: Document) -> np.ndarray:
    """The rows of the measurements, by object and aperture."""
    apertures, objects, _ = (document.parts[number].rows for number in _numbers(document))
    return np.arange(objects * apertures).reshape(objects, apertures)


def whole_records(document: Document, rows: Rows) -> Rows:
    """A measurement stands for its star, unless stars or apertures were chosen themselves."""
    apertures, objects, measurements = _numbers(document)
    if rows.keys() == {measurements}:
        return {objects: np.unique(rows[measurements] // document.parts[apertures].rows)}
    return {number: chosen for number, chosen in rows.items() if number != measurements}


def links(document: Document, number: int) -> Iterator[Link]:
    apertures, objects, measurements = _numbers(document)
    if number == objects:
        yield Link(measurements, lambda rows: _grid(document)[rows].ravel())
    elif number == apertures:
        yield Link(measurements, lambda rows: _grid(document)[:, rows].ravel())


def with_rows(document: Document, kept: Rows) -> list[Part]:
    apertures, objects, measurements = _numbers(document)
    stars, radii = (kept.get(n, np.arange(document.parts[n].rows)) for n in (objects, apertures))
    kept = kept | {measurements: _grid(document)[np.ix_(stars, radii)].ravel()}
    parts = document.parts[: measurements + 1]
    for number, rows in kept.items():
        part = parts[number]
        assert part.layout is not None
        parts[number] = replace(part, data=pick_rows(part.data, part.layout.width, rows))
        if count := structure.COUNTS.get(part.name):
            stated = {count.keyword: len(rows)}
            parts[number].cards = binary_headers.with_values([count], part.cards, stated, "<")
    return parts


def with_cells(
    document: Document, number: int, column: int, rows: np.ndarray, value: object
) -> list[Part]:
    parts, (*_, measurements) = document.parts.copy(), _numbers(document)
    layout = parts[number].layout
    assert layout is not None
    changed = layout.columns[column]
    if changed.name == "global_id":
        changed = layout.find("stored_global_id") or changed
        value = -1 if value in (None, "") else value  # not matched
    parts[number] = cell_encoding.with_value(parts[number], changed, rows, value)
    if changed.name in ("object_id", "aperture_id"):  # each measurement shows them in SQL
        data = parts[measurements].data
        parts[measurements] = replace(parts[measurements], data=Window(data, 0, data.size))
    return parts
