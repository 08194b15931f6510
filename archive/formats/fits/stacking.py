"""One binary table from several, whose columns may differ."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from archive.errors import UsageError
from archive.formats.fits import building
from archive.formats.fits.cards import escape, make_card
from archive.formats.fits.columns import ELEMENTS
from archive.model import records
from archive.model.blobs import Bytes
from archive.model.documents import Card, Column, Part, Value

_OF_COLUMNS = re.compile(r"TFIELDS|THEAP|EXTNAME|T[A-Z]+\d+")
_LETTERS = {dtype.lstrip(">"): letter for letter, dtype in reversed(ELEMENTS.items())}


def in_memory(part: Part) -> Part:
    return replace(
        part, data=Bytes(b"".join(part.data.pieces())), heap=Bytes(b"".join(part.heap.pieces()))
    )


def described(part: Part) -> list[Card]:
    return [card for card in building.described(part) if not _OF_COLUMNS.fullmatch(card.keyword)]


def _common(name: str, given: Sequence[Column], *, gaps: bool) -> Column:
    """A column that holds the values of all these, and a null if some table lacks it."""
    first = given[0]
    kinds = {column.kind for column in given}
    if len({c.shape for c in given}) > 1 or not (
        kinds <= {"number", "logical"} or kinds in ({"text"}, {"bits"})
    ):
        raise UsageError(f"the column {name} has types that cannot be joined")
    if kinds == {"text"}:
        return max(given, key=lambda column: column.width)
    alike = all(
        column._replace(offset=0, unit="") == first._replace(offset=0, unit="") for column in given
    )
    if alike and not (
        gaps and first.kind == "number" and first.dtype[-2] in "iu" and first.null is None
    ):
        return first
    dtype = np.result_type(*(records.value_dtype(c) if c.kind == "number" else "u1" for c in given))
    null = None
    if dtype.kind in "iu":
        if dtype == np.uint64:
            raise UsageError(f"the column {name} has types that cannot be joined")
        dtype = np.promote_types(dtype, "i2")
        null = int(np.iinfo(dtype).min) if gaps or any(c.null is not None for c in given) else None
    size = dtype.itemsize * math.prod(first.shape)
    return Column(
        first.name,
        "number",
        dtype.newbyteorder(">").str,
        0,
        size,
        first.shape,
        null=null,
        unit=first.unit,
    )


_encoding = attrgetter("kind", "dtype", "width", "shape", "scale", "divisor", "zero", "null")


def _fill(column: Column, source: Column | None, given: np.ndarray, rows: np.ndarray) -> None:
    target = rows[:, column.offset : column.offset + column.width]
    if source and (column.kind == "text" or _encoding(source) == _encoding(column)):
        target[:, : source.width] = given[:, source.offset : source.offset + source.width]
    elif column.kind == "number" and column.width:
        cells = target.view(column.dtype)
        null = np.nan if column.null is None else column.null
        if source is None:
            cells[:] = null
        else:
            values, missing = records.decode(source, given)
            cells[:] = values.reshape(cells.shape)
            if missing is not None and missing.any():
                cells[missing.reshape(cells.shape)] = null


def _keywords(n: int, column: Column) -> list[Card]:
    count, shape = math.prod(column.shape), column.shape
    letter = {"logical": "L", "bits": "X"}.get(column.kind) or _LETTERS.get(
        column.dtype.lstrip(">")
    )
    form = f"{count}{letter}"
    if column.kind == "text":
        form, shape = f"{column.width}A", shape and (*shape, column.width // count)
    found: dict[str, Value] = {
        "TTYPE": escape(column.name),
        "TFORM": form,
        "TUNIT": escape(column.unit) or None,
        "TNULL": column.null,
        "TSCAL": column.scale if column.scale != 1 else None,
        "TZERO": (int(column.zero) if column.zero % 1 == 0 else column.zero) or None,
        "TDIM": f"({','.join(map(str, shape[::-1]))})" if len(shape) > 1 else None,
    }
    return [make_card(f"{key}{n}", value) for key, value in found.items() if value is not None]


def stack(name: str, parts: Sequence[Part], cards: Sequence[Card]) -> Part:
    """Where a table lacks a column, its rows get nulls."""
    layouts = [
        {c.name.upper(): c for c in reversed(part.layout.columns)} for part in parts if part.layout
    ]
    by_name: dict[str, list[Column]] = {}
    for layout in layouts:
        for key, column in reversed(layout.items()):
            by_name.setdefault(key, []).append(column)
    columns = records.packed(
        *(_common(key, given, gaps=len(given) < len(parts)) for key, given in by_name.items())
    )
    rows = np.zeros(
        (sum(part.rows for part in parts), sum(column.width for column in columns)), np.uint8
    )
    done = 0
    for part, layout in zip(parts, layouts, strict=True):
        _, given = records.load_rows(part, None)
        for key, column in zip(by_name, columns, strict=True):
            _fill(column, layout.get(key), given, rows[done : done + len(given)])
        done += len(given)
    own = [card for n, column in enumerate(columns, 1) for card in _keywords(n, column)]
    header = [make_card("TFIELDS", len(columns)), *own, make_card("EXTNAME", name), *cards]
    return building.extension("BINTABLE", 8, rows.shape[::-1], header, Bytes(rows.tobytes()))
