"""This module makes one binary table from the rows of several, whose columns may differ."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from operator import attrgetter

import numpy as np

from archive.errors import UsageError
from archive.formats.fits import heaps
from archive.formats.fits.cards import escape_to_ascii, make_card
from archive.formats.fits.columns import ELEMENT_DTYPES
from archive.formats.fits.write import hdus, merge_inputs
from archive.formats.fits.write.merge_inputs import HduPiece
from archive.model import records, units
from archive.model.blobs import GeneratedBlob
from archive.model.documents import Card, Column, Part, Value

# A column is known by its title in capitals, and by how many earlier columns have that title.
Title = tuple[str, int]

# This matches TUCD3, and also 1CTYP3 or 11PC3A for a column of images.
_COLUMN_KEYWORD = re.compile(r"(?P<root>T[A-Z]+|\d+[A-Z]+)(?P<n>\d{1,3})(?P<version>[A-Z]?)")
_PER_TABLE_ROOTS = "TTYPE TFORM TBCOL TUNIT TNULL TSCAL TZERO TDIM TDMIN TDMAX".split()
_HDU_KEYWORDS = ("TFIELDS", "THEAP", "EXTNAME")
_TFORM_LETTERS = {dtype.lstrip(">"): letter for letter, dtype in reversed(ELEMENT_DTYPES.items())}

_encoding = attrgetter("kind", "dtype", "width", "shape", "scale", "divisor", "zero", "null")


def columns_by_title(part: Part) -> dict[Title, Column]:
    assert part.layout is not None
    seen, found = Counter[str](), {}
    for column in part.layout.columns:
        found[column.name.upper(), seen[column.name.upper()]] = column
        seen[column.name.upper()] += 1
    return found


def column_cards(part: Part) -> dict[Title, dict[tuple[str, str], Card]]:
    """Return each column's cards, by the text before and after its number in the keyword."""
    titles = dict(enumerate(columns_by_title(part), 1))
    found: dict[Title, dict[tuple[str, str], Card]] = {title: {} for title in titles.values()}
    for card in part.cards:
        if (match := _COLUMN_KEYWORD.fullmatch(card.keyword)) and int(match["n"]) in titles:
            found[titles[int(match["n"])]].setdefault((match["root"], match["version"]), card)
    return found


def general_table_cards(part: Part) -> list[Card]:
    """Return the cards of a table that are about none of its columns."""
    of_columns = {card.keyword for own in column_cards(part).values() for card in own.values()}
    left_out = of_columns.union(_HDU_KEYWORDS)
    return [card for card in hdus.descriptive_cards(part) if card.keyword not in left_out]


def _common_unit(name: str, given: Sequence[Column], notes: list[str]) -> str:
    """Return the unit of a joined column, or raise UsageError if known units disagree."""
    first, *others = list(dict.fromkeys(column.unit for column in given if column.unit)) or [""]
    for other in (other for other in others if not units.is_same_unit(first, other)):
        if units.is_known_unit(first) and units.is_known_unit(other):
            raise UsageError(f"the column {name} is in {first} in one file, and {other} in another")
        notes.append(f"the unit {other!r} of {name} was taken to mean {first!r}")
    return first


def _common_number_column(name: str, given: Sequence[Column], *, gaps: bool) -> Column:
    """Return an unscaled column of numbers whose type holds the values of all these."""
    dtypes = [np.dtype("u1") if c.kind == "logical" else records.value_dtype(c) for c in given]
    dtype, null = np.result_type(*dtypes), None
    is_long = any(one.kind in "iu" and one.itemsize == 8 for one in dtypes)
    if dtype == np.uint64 or (is_long and dtype.kind != "i"):  # A float would round an id.
        raise UsageError(f"the column {name} has types that cannot be joined")
    if dtype.kind in "iu":
        dtype = np.promote_types(dtype, "i2")
        if gaps or any(column.null is not None for column in given):
            null = int(np.iinfo(dtype).min)
    first = given[0]
    size = dtype.itemsize * math.prod(first.shape)
    return Column(
        first.name, "number", dtype.newbyteorder(">").str, 0, size, first.shape, null=null
    )


def _common_column(name: str, given: Sequence[Column], *, gaps: bool, long_heap: bool) -> Column:
    """Return a column that holds the values of all these, and a null if it has `gaps`."""
    first, kinds = given[0], {column.kind for column in given}
    alike = len(set(map(_encoding, given))) == 1
    if kinds == {"heap"} and len({(c.code, c.scale, c.zero, c.null) for c in given}) == 1:
        return (
            first._replace(dtype=">i8", width=16)
            if long_heap
            else first._replace(dtype=">u4", width=8)
        )
    if kinds == {"text"} and (alike or not any(column.shape for column in given)):
        return max(given, key=lambda column: column.width)
    needs_null = gaps and first.kind == "number" and first.dtype[-2] in "iu" and first.null is None
    if alike and not needs_null and kinds <= {"number", "logical", "bits"}:
        return first
    if len({column.shape for column in given}) > 1 or kinds - {"number", "logical", "ascii"}:
        raise UsageError(f"the column {name} has types that cannot be joined")
    return _common_number_column(name, given, gaps=gaps)


def _fill_column(
    column: Column, source: Column | None, given: np.ndarray, rows: np.ndarray, heap_start: int
) -> None:
    """Copy a source's cells into one column of `rows`, or write nulls if it has no source."""
    target = rows[:, column.offset : column.offset + column.width]
    if source and column.kind == "heap":
        if source.width:
            descriptors = records.decode_column(source, given).values + [0, heap_start]
            target[:] = heaps.encode_descriptors(column, descriptors)
    elif source and (column.kind == "text" or _encoding(source) == _encoding(column)):
        target[:, : source.width] = given[:, source.offset : source.offset + source.width]
    elif column.kind == "number" and column.width:
        cells = target.view(column.dtype)
        whole = cells.dtype.kind in "iu"
        null = np.nan if not whole else -int(column.zero) if column.null is None else column.null
        if source is None:
            cells[:] = null
        else:
            values, missing = records.decode_column(source, given)
            cells[:] = values.reshape(cells.shape)
            if missing is not None and missing.any():
                cells[missing.reshape(cells.shape)] = null


def _column_form(column: Column, longest: int) -> tuple[str, tuple[int, ...]]:
    """Return a column's TFORM, and the shape for its TDIM."""
    if column.kind == "heap":
        return f"{'P' if column.width == 8 else 'Q'}{column.code}({longest})", ()
    if column.kind == "bits":
        return f"{math.prod(column.shape)}X", ()
    item = np.dtype(column.dtype).itemsize
    if column.kind == "text":
        return f"{column.width}A", column.shape and (*column.shape, item)
    letter = "L" if column.kind == "logical" else _TFORM_LETTERS[column.dtype.lstrip(">")]
    return f"{column.width // item}{letter}", column.shape


def _make_column_cards(
    n: int, column: Column, longest: int, stated: Sequence[dict[tuple[str, str], Card]]
) -> list[Card]:
    """Return the cards of a column's encoding, and the others on which its sources agree."""
    form, shape = _column_form(column, longest)
    own: dict[str, Value] = {
        "TTYPE": escape_to_ascii(column.name),
        "TFORM": form,
        "TUNIT": escape_to_ascii(column.unit) or None,
        "TNULL": column.null,
        "TSCAL": column.scale if column.scale != 1 else None,
        "TZERO": (int(column.zero) if column.zero % 1 == 0 else column.zero) or None,
        "TDIM": f"({','.join(map(str, shape[::-1]))})" if len(shape) > 1 else None,
    }
    found: dict[tuple[str, str], Value] = {
        (root, ""): value for root, value in own.items() if value is not None
    }
    for key, card in stated[0].items():
        if key[0] not in _PER_TABLE_ROOTS or (key[0] == "TDIM" and column.kind == "heap"):
            if len({cards[key].value for cards in stated if key in cards}) == 1:
                found[key] = (
                    escape_to_ascii(card.value) if isinstance(card.value, str) else card.value
                )
    comments = {
        key: escape_to_ascii(card.comment) for key, card in stated[0].items() if key[0] != "TFORM"
    }
    return [
        make_card(f"{root}{n}{version}", value, comments.get((root, version), ""))
        for (root, version), value in found.items()
    ]


def _stream_rows(
    given: Sequence[HduPiece], columns: dict[Title, Column], width: int
) -> Iterator[bytes]:
    heap_start = 0
    for piece in given:
        sources = columns_by_title(piece.outline)
        with piece.table() as table:
            for _, raw in records.read_row_batches(table):
                rows = np.zeros((len(raw), width), np.uint8)
                for title, column in columns.items():
                    _fill_column(column, sources.get(title), raw, rows, heap_start)
                yield rows.tobytes()
        heap_start += piece.heap_size


def _stream_heap(given: Sequence[HduPiece]) -> Iterator[bytes]:
    for piece in (piece for piece in given if piece.heap_size):
        with piece.table() as table:
            yield from table.heap.pieces()


def concatenate_tables(
    name: str,
    pieces: Sequence[HduPiece],
    cards: Sequence[Card],
    notes: list[str],
    is_flags: Callable[[str], object] = lambda _: False,
) -> Part:
    """Join tables end to end.

    Where a table lacks a column, its rows get nulls. In a column of flags they get 0 instead.
    """
    heap_size = sum(piece.heap_size for piece in pieces)
    sources: dict[Title, list[Column]] = {}
    stated: dict[Title, list[dict[tuple[str, str], Card]]] = {}
    for piece in sorted(pieces, key=lambda piece: piece.is_filler):
        for title, column in columns_by_title(piece.outline).items():
            sources.setdefault(title, []).append(column)
        for title, own in column_cards(piece.outline).items():
            stated.setdefault(title, []).append(own)
    joined = []
    for (upper_name, _), alike in sources.items():
        gaps = len(alike) < len(pieces) and not is_flags(upper_name)
        column = _common_column(
            upper_name, alike, gaps=gaps, long_heap=heap_size >= heaps.MAX_P_HEAP_BYTES
        )
        joined.append(column._replace(unit=_common_unit(upper_name, alike, notes)))
    columns = dict(zip(sources, records.pack_columns(*joined), strict=True))
    header = [make_card("TFIELDS", len(columns))]
    for n, (title, column) in enumerate(columns.items(), 1):
        longest = max(piece.longest.get(title[0], 0) for piece in pieces)
        header += _make_column_cards(n, column, longest, stated[title])
    header += [make_card("EXTNAME", escape_to_ascii(name))] if name else []
    width, count = sum(column.width for column in joined), merge_inputs.count_rows(pieces)
    data = GeneratedBlob(width * count, lambda: _stream_rows(pieces, columns, width))
    table = hdus.make_extension("BINTABLE", 8, [width, count], [*header, *cards], data)
    table.heap = GeneratedBlob(heap_size, lambda: _stream_heap(pieces))
    return hdus.change_hdu(table, {"PCOUNT": heap_size})
