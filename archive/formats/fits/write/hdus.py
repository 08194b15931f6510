"""This module makes the HDUs of new FITS files from those of stored ones."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from archive.formats.fits import checksums, decode_data, hdus, heaps
from archive.formats.fits.cards import commentary, make_card, with_values
from archive.formats.fits.columns import integer, table_layout
from archive.formats.linked_rows import Rows
from archive.model import records
from archive.model.blobs import PIECE, Blob, Generated, regroup
from archive.model.documents import Card, Part, Value
from archive.model.record_blobs import Numbers, pick_rows

_LAYOUT = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|EXTEND|CHECKSUM|DATASUM")
_COMPRESSION = re.compile(
    r"TFIELDS|THEAP|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM)\d+|Z(IMAGE|SIMPLE|TENSION|EXTEND|BLOCKED"
    r"|BITPIX|NAXIS\d*|[PG]COUNT|TILE\d+|CMPTYPE|NAME\d+|VAL\d+|MASKCMP|QUANTIZ|DITHER0|BLANK"
    r"|SCALE|ZERO|HECKSUM|DATASUM)"
)


def changed(part: Part, changes: dict[str, Value], data: Blob | None = None) -> Part:
    """Return an HDU with new values in some cards, and with standard padding."""
    cards = with_values(part.cards, changes)
    return replace(part, cards=cards, data=data or part.data, header_end=None, padding=None)


def described(part: Part) -> list[Card]:
    """Return the cards of an HDU that say nothing of its size, compression or checksums."""
    packed = part.type == "compressed-image"
    return [
        card
        for card in part.cards
        if not _LAYOUT.fullmatch(card.keyword)
        and not (packed and _COMPRESSION.fullmatch(card.keyword))
    ]


def primary(cards: Sequence[Card]) -> Part:
    """Build a primary HDU without data."""
    opening: dict[str, Value] = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
    own = [card for card in cards if card.keyword != "NEXTEND"]
    return Part("PRIMARY", "image", [*(make_card(*item) for item in opening.items()), *own])


def extension(
    kind: str, bitpix: int, axes: Sequence[int], cards: Sequence[Card], data: Blob
) -> Part:
    """Build an IMAGE or BINTABLE extension, with its mandatory cards before `cards`."""
    sizes = {f"NAXIS{n}": size for n, size in enumerate(axes, 1)}
    opening: dict[str, Value] = {"XTENSION": kind, "BITPIX": bitpix, "NAXIS": len(axes), **sizes}
    made = [make_card(*item) for item in (opening | {"PCOUNT": 0, "GCOUNT": 1}).items()]
    name = next((str(card.value) for card in cards if card.keyword == "EXTNAME"), "")
    part_type = "image" if kind == "IMAGE" else "table"
    return Part(name, part_type, [*made, *cards], data, item_size=abs(bitpix) // 8)


def row_steps(rows: Numbers, width: int) -> list[list[int]]:
    """Split row numbers into batches of a few mebibytes, for rows of `width` bytes."""
    step = max(1, 4 * PIECE // max(width, 1))
    return [np.asarray(rows[at : at + step]).tolist() for at in range(0, len(rows), step)]


def image_rows(part: Part, rows: Numbers) -> Part:
    """Cut an image along its first numpy axis. Tiles are unpacked, as a cut may split them."""
    axes = hdus.image_axes(part)
    if part.type == "image":
        data = pick_rows(part.data, part.data.size // axes[-1], rows)
        return changed(part, {f"NAXIS{len(axes)}": len(rows)}, data)
    bitpix = integer(part.header.get("ZBITPIX")) or 8
    dtype = np.dtype(decode_data.PIXEL_TYPES.get(bitpix, "u1"))
    width = dtype.itemsize * math.prod(axes[:-1])
    data = Generated(
        width * len(rows),
        lambda: (
            decode_data.stored_tiles(part, batch).astype(dtype).tobytes()
            for batch in row_steps(rows, width)
        ),
    )
    return extension("IMAGE", bitpix, [*axes[:-1], len(rows)], described(part), data)


def with_extremes(table: Part, only: int | None = None) -> Part:
    """Return a table with true TDMINn and TDMAXn, where it states them or in `only` one column."""
    assert table.layout is not None
    changes: dict[str, Value] = {}
    for n, column in enumerate(table.layout.columns):
        stated = [key for key in (f"TDMIN{n + 1}", f"TDMAX{n + 1}") if key in table.header]
        wanted = stated and only in (None, n) and not column.derived
        if wanted and (ends := list(_ends(table, n))):
            changes |= {key: min(ends) if "MIN" in key else max(ends) for key in stated}
    return changed(table, changes) if changes else table


def _ends(table: Part, number: int) -> Iterator[float]:
    """Yield the least and the greatest number of a column, batch by batch."""
    assert table.layout is not None
    column = table.layout.columns[number]
    for _, rows in records.batches(table):
        cells, missing = records.decode(column, rows)
        if column.kind == "heap" and column.width and column.code != "A":
            cells = np.ma.concatenate(list(decode_data.heap_cells(table, number, cells)))
        elif column.kind == "heap":
            return
        known = np.ma.masked_array(cells, False if missing is None else missing).compressed()
        if known.dtype.kind in "iuf" and (known := known[np.isfinite(known)]).size:
            yield from (known.min().item(), known.max().item())


def table_rows(part: Part, rows: Numbers) -> Part:
    cut = heaps.picked(part, rows)
    cut.cards = [card for card in part.cards if card.keyword != "THEAP"]
    return changed(cut, {"NAXIS2": len(rows), "PCOUNT": cut.heap.size})


def with_rows(part: Part, rows: Numbers) -> Part:
    """Cut an HDU to some rows of a table, some random groups, or some lines or planes."""
    if part.layout:
        return with_extremes(table_rows(part, rows))
    if part.type == "groups":
        width = part.data.size // (integer(part.header.get("GCOUNT")) or 1)
        return changed(part, {"GCOUNT": len(rows)}, pick_rows(part.data, width, rows))
    return image_rows(part, rows)


def each_with_rows(parts: Sequence[Part], kept: Rows) -> list[Part]:
    return [with_rows(part, kept[n]) if n in kept else part for n, part in enumerate(parts)]


def with_elements(table: Part, titles: Collection[str], keep: np.ndarray) -> Part:
    """Cut the named vector columns by a mask, if their first FITS axis is as long as it."""
    assert table.layout is not None
    width, changes = table.layout.width, dict[str, Value]()
    wanted = np.ones(width, bool)
    for n, column in enumerate(table.layout.columns, 1):
        if column.name.upper() in titles and column.shape[-1:] == (len(keep),):
            size = np.dtype(column.dtype).itemsize
            own = np.resize(np.repeat(keep, size), column.width)
            wanted[column.offset : column.offset + column.width] = own
            letter = str(table.header[f"TFORM{n}"]).strip().lstrip("0123456789")
            changes[f"TFORM{n}"] = f"{own.sum() // size}{letter}"
            if f"TDIM{n}" in table.header:
                sizes = (keep.sum(), *column.shape[-2::-1])
                changes[f"TDIM{n}"] = f"({','.join(map(str, sizes))})"
    data = Generated(
        table.rows * int(wanted.sum()),
        lambda: (rows[:, wanted].tobytes() for _, rows in records.batches(table)),
    )
    cut = changed(table, changes | {"NAXIS1": int(wanted.sum())}, data)
    cut.layout = table_layout(cut.header, ascii_table=False)
    return cut


def image_columns(part: Part, keep: np.ndarray) -> Part:
    """Cut an image by a mask along its first FITS axis."""
    if part.type != "image":
        part = image_rows(part, range(hdus.image_axes(part)[-1]))
    item = abs(integer(part.header.get("BITPIX")) or 8) // 8
    step = max(1, PIECE // (item * len(keep))) * item * len(keep)

    def pieces() -> Iterator[bytes]:
        for piece in regroup(part.data.pieces(), step):
            yield np.frombuffer(piece, np.uint8).reshape(-1, len(keep), item)[:, keep].tobytes()

    count = int(keep.sum())
    return changed(part, {"NAXIS1": count}, Generated(part.data.size // len(keep) * count, pieces))


def finish(parts: Sequence[Part], history: Sequence[str]) -> list[Part]:
    """Say where a new file came from, and give every HDU standard blocks and fresh checksums."""
    kept = [
        replace(part, header_end=None, padding=None) for part in parts if part.type != hdus.TRAILER
    ]
    kept[0].cards = [
        *kept[0].cards,
        *(card for line in history for card in commentary("HISTORY", line)),
    ]
    return [checksums.signed(part) for part in kept]
