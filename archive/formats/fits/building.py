"""Parts for new FITS files, made from those of stored ones."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from archive.formats.fits import checksums, hdus, values
from archive.formats.fits.cards import commentary, make_card, with_values
from archive.formats.fits.columns import integer
from archive.model.blobs import EMPTY, PIECE, Blob, Bytes, Generated, Joined, pick_rows
from archive.model.documents import Card, Part, Value

_LAYOUT = re.compile(r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|EXTEND|CHECKSUM|DATASUM")
_COMPRESSION = re.compile(
    r"TFIELDS|THEAP|T(TYPE|FORM|UNIT|SCAL|ZERO|NULL|DIM)\d+|Z(IMAGE|SIMPLE|TENSION|EXTEND|BLOCKED"
    r"|BITPIX|NAXIS\d*|[PG]COUNT|TILE\d+|CMPTYPE|NAME\d+|VAL\d+|MASKCMP|QUANTIZ|DITHER0|BLANK"
    r"|SCALE|ZERO|HECKSUM|DATASUM)"
)


def changed(part: Part, changes: dict[str, Value], data: Blob | None = None) -> Part:
    cards = with_values(part.cards, changes)
    return replace(part, cards=cards, data=data or part.data, header_end=None, padding=None)


def described(part: Part) -> list[Card]:
    """The cards of an image that say nothing of how it is laid out."""
    packed = part.type == "compressed-image"
    return [
        card
        for card in part.cards
        if not _LAYOUT.fullmatch(card.keyword)
        and not (packed and _COMPRESSION.fullmatch(card.keyword))
    ]


def extension(
    kind: str, bitpix: int, axes: Sequence[int], cards: Sequence[Card], data: Blob
) -> Part:
    sizes = {f"NAXIS{n}": size for n, size in enumerate(axes, 1)}
    opening: dict[str, Value] = {"XTENSION": kind, "BITPIX": bitpix, "NAXIS": len(axes), **sizes}
    made = [make_card(*item) for item in (opening | {"PCOUNT": 0, "GCOUNT": 1}).items()]
    name = next((str(card.value) for card in cards if card.keyword == "EXTNAME"), "")
    return Part(name, "image" if kind == "IMAGE" else "table", [*made, *cards], data)


def row_steps(rows: Sequence[int], width: int) -> list[Sequence[int]]:
    step = max(1, 4 * PIECE // max(width, 1))
    return [rows[at : at + step] for at in range(0, len(rows), step)]


def image_rows(part: Part, rows: Sequence[int]) -> Part:
    """Some steps along the first numpy axis. Tiles are decompressed, as a cut may split them."""
    axes = hdus.image_axes(part)
    if part.type == "image":
        data = pick_rows(part.data, part.data.size // axes[-1], rows)
        return changed(part, {f"NAXIS{len(axes)}": len(rows)}, data)
    bitpix = integer(part.header.get("ZBITPIX")) or 8
    dtype = np.dtype(values.PIXEL_TYPES.get(bitpix, "u1"))
    width = dtype.itemsize * math.prod(axes[:-1])
    data = Generated(
        width * len(rows),
        lambda: (
            values.stored_tiles(part, some).astype(dtype).tobytes()
            for some in row_steps(rows, width)
        ),
    )
    return extension("IMAGE", bitpix, [*axes[:-1], len(rows)], described(part), data)


def table_rows(part: Part, rows: Sequence[int]) -> Part:
    assert part.layout is not None
    if not part.heap.size:
        return changed(part, {"NAXIS2": len(rows)}, pick_rows(part.data, part.layout.width, rows))
    table, heap = values.gather_tiles(replace(part, data=Joined([part.data, part.heap])), rows)
    bare = replace(
        part,
        cards=[c for c in part.cards if c.keyword != "THEAP"],
        heap=Bytes(heap) if heap else EMPTY,
    )
    return changed(bare, {"NAXIS2": len(rows), "PCOUNT": len(heap)}, Bytes(table))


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
