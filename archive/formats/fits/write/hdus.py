"""This module makes the HDUs of new FITS files from those of stored ones."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import starmap

import numpy as np

from archive.formats.fits import checksums, decode_data, hdus, heaps
from archive.formats.fits.cards import make_card, make_commentary, with_values
from archive.formats.fits.columns import ELEMENT_DTYPES, table_layout
from archive.formats.keywords.axes import image_axes
from archive.formats.linked_rows import Rows
from archive.model import records
from archive.model.blobs import (
    PIECE_BYTES,
    Blob,
    GeneratedBlob,
    JoinedBlob,
    Window,
    regroup_pieces,
    spool_pieces,
)
from archive.model.documents import Card, Column, Part, Value
from archive.model.record_blobs import RowNumbers, pick_rows
from archive.sky.numbers import as_integer

_MAX_SPOOLED_BYTES = 1 << 30
_LAYOUT_KEYWORDS = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|EXTEND|CHECKSUM|DATASUM")
_COMPRESSION_KEYWORDS = re.compile(
    r"TFIELDS|THEAP|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM)\d+|Z(IMAGE|SIMPLE|TENSION|EXTEND|BLOCKED"
    r"|BITPIX|NAXIS\d*|[PG]COUNT|TILE\d+|CMPTYPE|NAME\d+|VAL\d+|MASKCMP|QUANTIZ|DITHER0|BLANK"
    r"|SCALE|ZERO|HECKSUM|DATASUM)"
)


def change_hdu(part: Part, changes: dict[str, Value], data: Blob | None = None) -> Part:
    """Return an HDU with new values in some cards, and with standard padding."""
    cards = with_values(part.cards, changes)
    return replace(part, cards=cards, data=data or part.data, header_end=None, padding=None)


def descriptive_cards(part: Part) -> list[Card]:
    """Return the cards of an HDU that say nothing of its size, compression or checksums."""
    packed = part.type == "compressed-image"
    return [
        card
        for card in part.cards
        if not _LAYOUT_KEYWORDS.fullmatch(card.keyword)
        and not (packed and _COMPRESSION_KEYWORDS.fullmatch(card.keyword))
    ]


def make_primary(cards: Sequence[Card]) -> Part:
    """Build a primary HDU without data."""
    opening: dict[str, Value] = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
    own = [card for card in cards if card.keyword != "NEXTEND"]
    return Part("PRIMARY", "image", [*(make_card(*item) for item in opening.items()), *own])


def make_extension(
    kind: str, bitpix: int, axes: Sequence[int], cards: Sequence[Card], data: Blob
) -> Part:
    """Build an IMAGE or BINTABLE extension, with its mandatory cards before `cards`."""
    sizes = {f"NAXIS{n}": size for n, size in enumerate(axes, 1)}
    opening: dict[str, Value] = {"XTENSION": kind, "BITPIX": bitpix, "NAXIS": len(axes), **sizes}
    made = [make_card(*item) for item in (opening | {"PCOUNT": 0, "GCOUNT": 1}).items()]
    name = next((str(card.value) for card in cards if card.keyword == "EXTNAME"), "")
    part_type = "image" if kind == "IMAGE" else "table"
    return Part(name, part_type, [*made, *cards], data, item_size=abs(bitpix) // 8)


def make_table(columns: Sequence[Column], cards: Sequence[Card], data: Blob) -> Part:
    """Build a BINTABLE extension of numbers, logicals and texts.

    The columns are big-endian and lie end to end, as `records.pack_columns` leaves them.
    """
    described: dict[str, Value] = {"TFIELDS": len(columns)}
    for n, column in enumerate(columns, 1):
        letter = {"text": "A", "logical": "L"}.get(column.kind) or next(
            letter for letter, dtype in ELEMENT_DTYPES.items() if np.dtype(column.dtype) == dtype
        )
        count = column.width // np.dtype(ELEMENT_DTYPES[letter]).itemsize
        described[f"TTYPE{n}"] = column.name
        described[f"TFORM{n}"] = letter if count == 1 else f"{count}{letter}"
        if column.unit:
            described[f"TUNIT{n}"] = column.unit
        if isinstance(column.null, int):
            described[f"TNULL{n}"] = column.null
    width = sum(column.width for column in columns)
    own = [make_card(*item) for item in described.items()]
    table = make_extension("BINTABLE", 8, [width, data.size // width], [*own, *cards], data)
    table.layout = table_layout(table.header, ascii_table=False)
    return table


def batch_rows(rows: RowNumbers, width: int) -> list[list[int]]:
    """Split row numbers into batches of a few mebibytes, for rows of `width` bytes."""
    step = max(1, 4 * PIECE_BYTES // max(width, 1))
    return [np.asarray(rows[at : at + step]).tolist() for at in range(0, len(rows), step)]


def cut_image_rows(part: Part, rows: RowNumbers) -> Part:
    """Cut an image along its first numpy axis. Tiles are unpacked, as a cut may split them."""
    axes = image_axes(part)
    if part.type == "image":
        data = pick_rows(part.data, part.data.size // axes[-1], rows)
        return change_hdu(part, {f"NAXIS{len(axes)}": len(rows)}, data)
    bitpix = as_integer(part.header.get("ZBITPIX")) or 8
    dtype = np.dtype(decode_data.PIXEL_DTYPES.get(bitpix, "u1"))
    width = dtype.itemsize * math.prod(axes[:-1])

    def pieces() -> Iterator[bytes]:
        if len(axes) == 1:  # Here a row is one pixel, and those are slow to gather one by one.
            whole = decode_data.decompress_image(part, None)
            yield whole[np.asarray(rows, int)].astype(dtype).tobytes()
            return
        for batch in batch_rows(rows, width):
            yield decode_data.decompress_image(part, batch).astype(dtype).tobytes()

    data = GeneratedBlob(width * len(rows), pieces)
    return make_extension("IMAGE", bitpix, [*axes[:-1], len(rows)], descriptive_cards(part), data)


def update_extremes(table: Part, only: int | None = None) -> Part:
    """Return a table with true TDMINn and TDMAXn, where it states them or in `only` one column."""
    assert table.layout is not None
    stated = {
        n: keys
        for n, column in enumerate(table.layout.columns)
        if only in (None, n) and not column.derived
        if (keys := [key for key in (f"TDMIN{n + 1}", f"TDMAX{n + 1}") if key in table.header])
    }
    ends: dict[int, list[float]] = {n: [] for n in stated}
    for _, rows in records.read_row_batches(table) if stated else ():
        for n in stated:
            ends[n] += _find_extremes(table, n, rows)
    changes: dict[str, Value] = {
        key: min(ends[n]) if "MIN" in key else max(ends[n])
        for n, keys in stated.items()
        for key in keys
        if ends[n]
    }
    return change_hdu(table, changes) if changes else table


def _find_extremes(table: Part, number: int, rows: np.ndarray) -> list[float]:
    """Return the least and the greatest number of a column in a batch of rows, if it has any."""
    assert table.layout is not None
    column = table.layout.columns[number]
    cells, missing = records.decode_column(column, rows)
    if column.kind == "heap" and column.width and column.code != "A":
        cells = np.ma.concatenate(list(decode_data.read_heap_cells(table, number, cells)))
    elif column.kind == "heap":
        return []
    known = np.ma.masked_array(cells, False if missing is None else missing).compressed()
    if known.dtype.kind in "iuf" and (known := known[np.isfinite(known)]).size:
        return [known.min().item(), known.max().item()]
    return []


def cut_table_rows(part: Part, rows: RowNumbers) -> Part:
    cut = heaps.pick_rows_with_heap(part, rows)
    cut.cards = [card for card in part.cards if card.keyword != "THEAP"]
    return change_hdu(cut, {"NAXIS2": len(rows), "PCOUNT": cut.heap.size})


def cut_hdu_rows(part: Part, rows: RowNumbers) -> Part:
    """Cut an HDU to some rows of a table, some random groups, or some lines or planes."""
    if part.layout:
        return update_extremes(cut_table_rows(part, rows))
    if part.type == "groups":
        width = part.data.size // (as_integer(part.header.get("GCOUNT")) or 1)
        return change_hdu(part, {"GCOUNT": len(rows)}, pick_rows(part.data, width, rows))
    return cut_image_rows(part, rows)


def cut_hdus(parts: Sequence[Part], kept: Rows) -> list[Part]:
    return [cut_hdu_rows(part, kept[n]) if n in kept else part for n, part in enumerate(parts)]


def _pick_elements(column: Column, cells: np.ndarray, size: int, picks: np.ndarray) -> np.ndarray:
    """Return the bytes of each row's picked elements, along each axis of the length `size`."""
    cells = np.unpackbits(cells, axis=1) if column.kind == "bits" else cells
    used = math.prod(column.shape) * np.dtype(column.dtype).itemsize
    cells = cells[:, :used].reshape(len(cells), *column.shape, -1)
    for axis, length in enumerate(column.shape, 1):
        if length == size:
            others = [n for n in range(1, cells.ndim) if n != axis]
            cells = np.take_along_axis(cells, np.expand_dims(picks, others), axis)
    cells = cells.reshape(len(cells), -1)
    return np.packbits(cells, axis=1) if column.kind == "bits" else cells


def cut_vector_columns(
    table: Part, titles: Collection[str], size: int, picks: np.ndarray, starts: np.ndarray | int = 0
) -> Part:
    """Cut the named vector columns to some elements, along each axis of the length `size`.

    `picks` counts from `starts`, which may have a value for each row.
    """
    assert table.layout is not None
    columns, changes, width = [], dict[str, Value](), table.layout.width
    for n, column in enumerate(table.layout.columns, 1):
        if column.name.upper() in titles and size in column.shape:
            shape = [len(picks) if length == size else length for length in column.shape]
            item = np.dtype(column.dtype).itemsize
            shape += [item] if column.kind == "text" else []
            letter = str(table.header[f"TFORM{n}"]).strip().lstrip("0123456789")
            changes[f"TFORM{n}"] = f"{math.prod(shape)}{letter}"
            if f"TDIM{n}" in table.header:
                changes[f"TDIM{n}"] = f"({','.join(map(str, shape[::-1]))})"
            columns.append(column)
    firsts = np.broadcast_to(starts, table.rows)[:, None]

    def cut_rows(first: int, rows: np.ndarray) -> bytes:
        own, pieces, at = picks + firsts[first : first + len(rows)], [], 0
        for column in columns:
            cells = rows[:, column.offset : column.offset + column.width]
            pieces += [rows[:, at : column.offset], _pick_elements(column, cells, size, own)]
            at = column.offset + column.width
        return np.concatenate([*pieces, rows[:, at:]], axis=1).tobytes()

    width = len(cut_rows(0, np.zeros((1, width), np.uint8)))
    data = GeneratedBlob(
        table.rows * width, lambda: starmap(cut_rows, records.read_row_batches(table))
    )
    cut = change_hdu(table, changes | {"NAXIS1": width}, data)
    cut.layout = table_layout(cut.header, ascii_table=False)
    return cut


def cut_image_columns(part: Part, keep: np.ndarray) -> Part:
    """Cut an image by a mask along its first FITS axis."""
    if part.type != "image":
        part = cut_image_rows(part, range(image_axes(part)[-1]))
    item = abs(as_integer(part.header.get("BITPIX")) or 8) // 8
    step = max(1, PIECE_BYTES // (item * len(keep))) * item * len(keep)

    def pieces() -> Iterator[bytes]:
        for piece in regroup_pieces(part.data.pieces(), step):
            yield np.frombuffer(piece, np.uint8).reshape(-1, len(keep), item)[:, keep].tobytes()

    count = int(keep.sum())
    return change_hdu(
        part, {"NAXIS1": count}, GeneratedBlob(part.data.size // len(keep) * count, pieces)
    )


def _spool_tables(parts: Sequence[Part]) -> None:
    """Give each table a temporary copy of its data, unless they are too large together.

    The data are read for the checksum and again to be written, and rows come slowly from SQL.
    """
    tables = [part for part in parts if part.layout]
    if sum(table.data.size for table in tables) > _MAX_SPOOLED_BYTES:
        return
    with suppress(OSError):  # Without room for the copy, the rows are read twice.
        spool, offset = spool_pieces(JoinedBlob(table.data for table in tables).pieces()), 0
        for table in tables:
            table.data = Window(spool, offset, table.data.size)
            offset += table.data.size


def finish_hdus(parts: Sequence[Part], history: Sequence[str]) -> list[Part]:
    """Say where a new file came from, and give every HDU standard blocks and fresh checksums."""
    kept = [
        replace(part, header_end=None, padding=None)
        for part in parts
        if part.type != hdus.TRAILER_TYPE
    ]
    kept[0].cards = [
        *kept[0].cards,
        *(card for line in history for card in make_commentary("HISTORY", line)),
    ]
    _spool_tables(kept)
    return [checksums.with_checksums(part) for part in kept]
