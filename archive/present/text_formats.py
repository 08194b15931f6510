"""This module writes a listing as CSV or JSON. It spells a batch of rows a column at a time."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Iterator, Sequence
from types import NoneType
from typing import Any

from archive.model.batches import Batch
from archive.model.results import Cell
from archive.present.listing import Cells, Listing

_FORMULA = re.compile(r"(?![+-]\d+(\.\d*)?([eE][+-]?\d+)?\Z)(\s*[=+@-]|[\t\r])")
_FORMULA_START_AFTER_NUL = re.compile(r"\0[\s=+@-]")
_QUOTED_CHARACTERS = ',"\r\n'
_needs_quotes = re.compile(f"[{_QUOTED_CHARACTERS}]").search
_encode_json = json.JSONEncoder(ensure_ascii=False).encode


def _spell_csv_cell(value: Cell) -> str:
    """Return a cell as RFC 4180 has it, in a form that no spreadsheet takes for a formula."""
    if value is None:
        return ""
    if isinstance(value, bool):
        return "true" if value else "false"
    text = str(value)
    if isinstance(value, str) and _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _needs_quotes(text) else text


def _spell_csv_texts(texts: Sequence[str]) -> Sequence[str]:
    joined = "\0" + "\0".join(texts)
    has_marks = any(mark in joined for mark in _QUOTED_CHARACTERS)
    if has_marks or _FORMULA_START_AFTER_NUL.search(joined):
        spelled = {text: _spell_csv_cell(text) for text in set(texts)}
        return [spelled[text] for text in texts]
    return texts


def _spell_json_cell(value: Cell) -> str:
    if value is None or (type(value) is float and not math.isfinite(value)):
        return "null"
    return _encode_json(value)


def _spell_json_texts(texts: Sequence[str]) -> Sequence[str]:
    return list(map(json.encoder.encode_basestring, texts))


def _spell_column(
    values: Sequence[Any],
    spell_cell: Callable[[Cell], str],
    spell_texts: Callable[[Sequence[str]], Sequence[str]],
) -> Sequence[str]:
    """Return what `spell_cell` gives for each value. `spell_texts` does that for many texts."""
    first = values[0]
    is_constant = first == values[-1] and values.count(first) == len(values)
    if is_constant and type(first) in (NoneType, str):
        return [spell_cell(first)] * len(values)
    # Equal numbers may be spelled differently: 1, 1.0 and True are equal, and so are 0.0 and -0.0.
    types = set(map(type, values))
    if is_constant and types in ({int}, {bool}):
        return [spell_cell(first)] * len(values)
    if NoneType in types:
        present = [value for value in values if value is not None]
        spelled, missing = iter(_spell_column(present, spell_cell, spell_texts)), spell_cell(None)
        return [missing if value is None else next(spelled) for value in values]
    if types == {str}:
        return spell_texts(values)
    if types == {int} or (types == {float} and math.isfinite(sum(values))):
        return list(map(repr, values))
    return list(map(spell_cell, values))


def _spell_columns(
    batch: Batch,
    spell_cell: Callable[[Cell], str],
    spell_texts: Callable[[Sequence[str]], Sequence[str]],
) -> list[Sequence[str]]:
    spelled: list[Sequence[str]] = []
    previous: Cells = ()
    for values in batch.columns:
        # Real numbers are slow to spell, and the end of an instant repeats its start.
        repeats = type(values[0]) is float and values == previous and 0 not in values
        if repeats and list(map(type, values)) == list(map(type, previous)):
            spelled.append(spelled[-1])
        else:
            spelled.append(_spell_column(values, spell_cell, spell_texts))
        previous = values
    return spelled


def _render_csv_batch(batch: Batch) -> str:
    if not (columns := _spell_columns(batch, _spell_csv_cell, _spell_csv_texts)):
        return "\n" * batch.size
    if len(columns) == 1:  # Readers would skip an empty line.
        columns = [[text or '""' for text in columns[0]]]
    return "\n".join(map(",".join, zip(*columns, strict=True))) + "\n"


def _render_csv(listing: Listing) -> Iterator[str]:
    titles = Batch.from_rows([[field.name for field in listing.fields]])
    pieces = map(_render_csv_batch, listing.batches())
    yield _render_csv_batch(titles) + next(pieces, "")
    yield from pieces


def _render_json(listing: Listing) -> Iterator[str]:
    places = {field.name: n for n, field in enumerate(listing.fields)}  # A key occurs only once.
    names = (_encode_json(name).replace("%", "%%") for name in places)
    template = ",\n{" + ", ".join(f"{name}: %s" for name in names) + "}"

    def render(batch: Batch) -> str:
        columns = _spell_columns(batch, _spell_json_cell, _spell_json_texts)
        spelled = Batch(batch.size, [columns[n] for n in places.values()])
        return "".join([template % cells for cells in spelled.rows()])

    pieces = map(render, listing.batches())
    yield "[" + next(pieces, "").removeprefix(",")
    yield from pieces
    yield "\n]\n"


RENDERERS = {"csv": _render_csv, "json": _render_json}
