"""This module splits a FITS file into parts that account for every byte, and writes it back."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from archive.errors import DamagedFileError, UnrecognisedFileError
from archive.formats import limits
from archive.formats.fits.cards import CARD_BYTES, parse_header
from archive.formats.fits.columns import LayoutError, table_layout
from archive.model.blobs import Blob, JoinedBlob, RebuiltBlob, Window
from archive.model.documents import Card, Header, Part
from archive.sky.numbers import as_integer

BLOCK_BYTES = 2880
# Bytes that follow the last HDU are kept as a part of this type.
TRAILER_TYPE = "bytes"
TABLE_TYPES = ("table", "ascii-table")
_THROUGH_END_CARD = re.compile(rb"(?:.{80})*?END(?:[ \0]{5}|[ \0]*\Z)", re.S)
_EXTENSION_TYPES = {
    "IMAGE": "image", "IUEIMAGE": "image", "TABLE": "ascii-table",
    "BINTABLE": "table", "A3DTABLE": "table", "3DTABLE": "table",
}  # fmt: skip
_STILL_COPYING = "Is it still being copied?"


def is_fits_start(head: bytes) -> bool:
    return re.match(rb"SIMPLE *=", head) is not None


def _is_text_dump(head: bytes) -> bool:
    """Return whether this is a header saved as lines of text.

    Such a file has a line break by column 81, and no second card at byte 80.
    """
    ends_a_line = re.search(rb"[\r\n]", head[: CARD_BYTES + 1]) is not None
    return ends_a_line and re.match(rb"[A-Z0-9_-][A-Z0-9_ -]{7}=", head[CARD_BYTES:]) is None


def read_parts(source: Blob) -> list[Part]:
    if _is_text_dump(source.read(0, 2 * CARD_BYTES)):
        raise UnrecognisedFileError("it is a FITS header that was saved as text, not a FITS file")
    parts: list[Part] = []
    offset = cards = 0
    while offset < source.size:
        if parts and not b"XTENSION".startswith(source.read(offset, 8)):
            parts.append(
                Part("TRAILER", TRAILER_TYPE, data=Window(source, offset, source.size - offset))
            )
            break
        if len(parts) == limits.MAX_PARTS:
            raise DamagedFileError(
                f"at byte {offset} it has more than {limits.MAX_PARTS} HDUs, which is the limit"
            )
        part, offset = _read_hdu(source, offset, len(parts))
        parts.append(part)
        cards += len(part.cards)
        if cards > limits.MAX_CARDS_PER_FILE:
            raise DamagedFileError(
                f"at byte {offset} it has more than {limits.MAX_CARDS_PER_FILE} cards, "
                "which is the limit"
            )
    return parts


def _read_header(source: Blob, start: int, number: int) -> tuple[bytes, bytes]:
    """Return the bytes before the END card, and those from END to the end of its block."""
    blocks: list[bytes] = []
    for offset in range(start, start + limits.MAX_CARDS_PER_HEADER * CARD_BYTES + 1, BLOCK_BYTES):
        block = source.read(offset, BLOCK_BYTES)
        if match := _THROUGH_END_CARD.match(block):
            end = (match.end() - 1) // CARD_BYTES * CARD_BYTES
            return b"".join([*blocks, block[:end]]), block[end:]
        if len(block) < BLOCK_BYTES:
            raise DamagedFileError(
                f"the header of HDU {number} starts at byte {start}, but the file ends at byte "
                f"{source.size} without an END card",
                remedy=_STILL_COPYING,
            )
        blocks.append(block)
    raise DamagedFileError(
        f"the header of HDU {number}, at byte {start}, has no END within "
        f"{limits.MAX_CARDS_PER_HEADER} cards, which is the limit"
    )


def hdu_label(parts: Sequence[Part], number: int) -> str:
    """Return an HDU's name for a message: its EXTNAME, or else "HDU 2"."""
    return parts[number].name or f"HDU {number}"


def _data_sizes(header: Header, primary: bool, where: str) -> tuple[int, int, int, bool]:
    """Return three sizes in bytes, and whether the HDU holds random groups.

    The sizes are those of one element, of the main array or table, and of all the data.
    """

    def count(keyword: str, default: int | None = None) -> int:
        value = default if header.get(keyword) is None else as_integer(header[keyword])
        if value is None or value < 0:
            fault = f"is {header[keyword]!r}" if keyword in header else "is missing"
            raise DamagedFileError(f"{where}: {keyword} {fault}, so the data's size is unknown")
        return value

    naxis = count("NAXIS")
    if naxis > limits.MAX_AXES:
        raise DamagedFileError(f"{where}: NAXIS is {naxis}, but FITS allows {limits.MAX_AXES}")
    if naxis == 0:
        return 1, 0, 0, False
    bitpix = as_integer(header.get("BITPIX"))
    if bitpix not in (8, 16, 32, 64, -32, -64):
        raise DamagedFileError(
            f"{where}: BITPIX is {header.get('BITPIX')!r}, not 8, 16, 32, 64, -32 or -64"
        )
    item = abs(bitpix) // 8
    shape = [count(f"NAXIS{n}") for n in range(1, naxis + 1)]
    groups = primary and shape[0] == 0 and header.get("GROUPS") is True
    main = item * math.prod(shape[1:] if groups else shape)
    if primary and not groups:
        return item, main, main, False
    repeats = count("GCOUNT", 1)
    if repeats == 0 and str(header.get("XTENSION")).strip() in _EXTENSION_TYPES:
        repeats = 1
    return item, main, repeats * (main + item * count("PCOUNT", 0)), groups


def _read_hdu(source: Blob, start: int, number: int) -> tuple[Part, int]:
    """Return the HDU that begins at byte `start`, and the offset of the next."""
    raw, header_end = _read_header(source, start, number)
    part = Part("PRIMARY" if number == 0 else "", "image", parse_header(raw))
    header = part.header
    part.item_size, main, size, groups = _data_sizes(
        header, number == 0, f"HDU {number} at byte {start}"
    )
    offset = start + len(raw) + len(header_end)
    if size > source.size - offset:
        raise DamagedFileError(
            f"HDU {number} needs {size if size < 10**30 else 'over 10^30'} bytes of data from byte "
            f"{offset}, but the file ends after {source.size - offset}",
            remedy=_STILL_COPYING,
        )
    if header.get("EXTNAME") is not None:
        part.name = str(header["EXTNAME"]).strip() or part.name
    if groups:
        part.type = "groups"
    elif number:
        part.type = _EXTENSION_TYPES.get(str(header.get("XTENSION")).strip().upper(), "extension")
    if part.type == "table" and header.get("ZIMAGE") is True:
        part.type = "compressed-image"
    part.data = Window(source, offset, size)
    if part.type in TABLE_TYPES:
        try:
            part.layout = table_layout(header, ascii_table=part.type == "ascii-table")
        except LayoutError:
            pass  # The rows are kept as bytes, and validation says why.
        else:
            part.data = Window(source, offset, main)
            part.heap = Window(source, offset + main, size - main)
    padding = source.read(offset + size, -size % BLOCK_BYTES)
    if header_end != standard_header_end(len(raw)):
        part.header_end = header_end
    if padding != standard_padding(part):
        part.padding = padding
    return part, offset + size + len(padding)


def standard_header_end(cards_size: int) -> bytes:
    return b"END".ljust(BLOCK_BYTES - cards_size % BLOCK_BYTES)


def standard_padding(part: Part) -> bytes:
    filler = b" " if part.type == "ascii-table" else b"\0"
    return filler * (-(part.data.size + part.heap.size) % BLOCK_BYTES)


def with_cards(part: Part, cards: list[Card]) -> Part:
    """Return a copy of the part with other cards.

    Non-standard bytes after END are kept only if the header's length is unchanged.
    """
    same = sum(len(c.image) for c in cards) == sum(len(c.image) for c in part.cards)
    return replace(part, cards=cards, header_end=part.header_end if same else None)


def header_bytes(part: Part) -> bytes:
    raw = b"".join([card.image for card in part.cards])
    return raw + (standard_header_end(len(raw)) if part.header_end is None else part.header_end)


def _hdu_blobs(part: Part) -> list[Blob]:
    if part.type == TRAILER_TYPE:
        return [part.data]
    padding = RebuiltBlob(lambda: standard_padding(part) if part.padding is None else part.padding)
    return [RebuiltBlob(partial(header_bytes, part)), part.data, part.heap, padding]


def file_blob(parts: Sequence[Part]) -> Blob:
    """Return the FITS file that has these HDUs."""
    return JoinedBlob(blob for part in parts for blob in _hdu_blobs(part))
