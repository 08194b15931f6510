"""This module computes CHECKSUM and DATASUM (FITS 4.0, section 4.4.2.7 and appendix J)."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from archive.formats.fits import hdus
from archive.formats.fits.cards import make_card
from archive.model.blobs import Blob
from archive.model.documents import Part

# A ones'-complement sum is a sum modulo this, so pieces can be summed separately and then added.
_MODULUS = 0xFFFFFFFF
_PUNCTUATION = frozenset(b":;<=>?@[\\]^_`")


def _shift_sum(total: int, offset: int) -> int:
    """Return the sum of a piece as it counts when the piece starts at byte `offset`."""
    return total << (8 * (-offset % 4))


def _sum_words(raw: bytes) -> int:
    """Return the sum of the big-endian 32-bit words in `raw`, padded with zeros."""
    whole = len(raw) // 4
    tail = int.from_bytes(raw[4 * whole :].ljust(4, b"\0"), "big")
    return int(np.frombuffer(raw, ">u4", whole).sum(dtype=np.uint64)) + tail


def _fold_sum(total: int) -> int:
    """Reduce a sum to 32 bits in ones' complement, where only a sum of zero gives 0."""
    return total and (total % _MODULUS or _MODULUS)


class SummingBlob(Blob):
    """This blob sums its bytes as they are read.

    A check after an export need not read them again.
    """

    def __init__(self, source: Blob) -> None:
        self._source = source
        self.size = source.size
        self._total: int | None = None

    def read(self, offset: int, count: int) -> bytes:
        return self._source.read(offset, count)

    def pieces(self) -> Iterator[bytes]:
        total = offset = 0
        for piece in self._source.pieces():
            total += _shift_sum(_sum_words(piece), offset)
            offset += len(piece)
            yield piece
        self._total = total

    def total(self) -> int:
        if self._total is None:
            for _ in self.pieces():
                pass
        return self._total or 0


def has_checksums(part: Part) -> bool:
    return "CHECKSUM" in part.header or "DATASUM" in part.header


def data_sum(part: Part) -> int:
    """Return the value of DATASUM: the sum of the data, the heap and the padding."""
    total = offset = 0
    for blob in (part.data, part.heap):
        total += _shift_sum(
            (blob if isinstance(blob, SummingBlob) else SummingBlob(blob)).total(), offset
        )
        offset += blob.size
    padding = hdus.standard_padding(part) if part.padding is None else part.padding
    return _fold_sum(total + _shift_sum(_sum_words(padding), offset))


def hdu_sum(part: Part, datasum: int) -> int:
    return _fold_sum(_sum_words(hdus.header_bytes(part)) + datasum)


def has_valid_checksum(part: Part, datasum: int) -> bool:
    """Return whether the HDU sums to all ones, as it does if its CHECKSUM is right."""
    return hdu_sum(part, datasum) == _MODULUS


def _encode_checksum(value: int) -> str:
    """Return a 32-bit value as the 16 letters and digits of a CHECKSUM."""
    columns = []
    for byte in value.to_bytes(4, "big"):
        letters = [byte // 4 + 48 + (byte % 4 if n == 0 else 0) for n in range(4)]
        for n in (0, 2):
            while _PUNCTUATION & {letters[n], letters[n + 1]}:
                letters[n] += 1
                letters[n + 1] -= 1
        columns.append(letters)
    text = bytes(column[n] for n in range(4) for column in columns).decode()
    return text[-1] + text[:-1]


def with_checksums(part: Part, keywords: Iterable[str] = ("CHECKSUM", "DATASUM")) -> Part:
    """Return the part with these checksum cards recomputed. A missing card is added at the end."""
    keywords = list(keywords)
    if not keywords:
        return part
    datasum = data_sum(part)
    fresh = {
        "CHECKSUM": make_card("CHECKSUM", "0" * 16, "HDU checksum"),
        "DATASUM": make_card("DATASUM", str(datasum), "data unit checksum"),
    }
    cards = []
    for card in part.cards:
        if card.keyword not in keywords:
            cards.append(card)
        elif card.keyword in fresh:
            cards.append(fresh.pop(card.keyword))
    cards += [card for keyword, card in fresh.items() if keyword in keywords]
    part = hdus.with_cards(part, cards)
    if "CHECKSUM" in keywords:
        final = make_card(
            "CHECKSUM", _encode_checksum(_MODULUS - hdu_sum(part, datasum)), "HDU checksum"
        )
        part = replace(part, cards=[final if c.keyword == "CHECKSUM" else c for c in cards])
    return part
