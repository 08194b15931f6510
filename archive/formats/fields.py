"""The fields of a binary header, as cards."""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple

from archive.model import Card, Value
from archive.records import decode_text


class Field(NamedTuple):
    keyword: str
    code: str  # for struct, without the byte order; "date" is a C struct tm, cut short
    comment: str
    valid: tuple[float, float] = (-sys.float_info.max / 2, sys.float_info.max / 2)  # else undefined
    divisor: int = 1
    structural: bool = False

    def format(self, order: str) -> str:
        return order + ("h5B" if self.code == "date" else self.code)

    @property
    def size(self) -> int:
        return struct.calcsize(self.format("<"))

    def card(self, image: bytes, order: str) -> Card:
        return Card(
            self.keyword, self._value(struct.unpack(self.format(order), image)), self.comment, image
        )

    def _value(self, raw: Sequence) -> Value:
        if self.code == "date":
            try:
                return datetime(raw[0] + 1900, raw[1] + 1, *raw[2:]).isoformat()
            except ValueError:
                return None
        if isinstance(raw[0], bytes):
            return decode_text(raw[0]).rstrip()
        if not (math.isfinite(raw[0]) and self.valid[0] <= raw[0] <= self.valid[1]):
            return None
        return raw[0] / self.divisor if self.divisor != 1 else raw[0]


def read_cards(fields: Sequence[Field], raw: bytes, order: str) -> tuple[list[Card], bytes]:
    """The fields that fit in `raw`, and the bytes after them."""
    cards, offset = [], 0
    for field in fields:
        if offset + field.size > len(raw):
            break
        cards.append(field.card(raw[offset : offset + field.size], order))
        offset += field.size
    return cards, raw[offset:]
