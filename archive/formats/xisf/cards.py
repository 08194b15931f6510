"""This module turns the FITS keywords and the properties of an XISF header into cards."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np

from archive.errors import DamagedFileError
from archive.formats.fits import cards as fits_cards
from archive.formats.xisf import blocks
from archive.formats.xisf.header import XmlElement
from archive.model.documents import Card, Value, normal_keyword
from archive.sky.numbers import finite_float

_NUMERIC_TYPE = re.compile(r"U?Int\d*|Float\d*|Byte|U?Short|Double")
_ARRAY_TYPE = re.compile(r"(?P<kind>F|I|UI)(?P<bits>8|16|32|64)(Vector|Matrix)")
_NUMPY_KINDS = {"F": "f", "I": "i", "UI": "u"}
_MAX_VALUE_CHARACTERS = 4000  # A longer value is cut short, but the card's image keeps all of it.
_MAX_LISTED_ELEMENTS = 16  # A longer vector or matrix gets no value.


def _parse_value(text: str) -> Value:
    """Parse a FITS value.

    N.I.N.A. leaves some texts unquoted, so a slash in one starts no comment.
    """
    if text.startswith("'") or "/" not in text:
        value, _ = fits_cards.parse_field(text)
        return value
    return text


def card_from_fits_keyword(element: XmlElement, image: bytes) -> Card:
    name, value, comment = (
        element.attributes.get(key, "").strip() for key in ("name", "value", "comment")
    )
    if (name := normal_keyword(name)) in fits_cards.COMMENTARY_KEYWORDS:
        return Card(name, " ".join(filter(None, (value, comment))), "", image)
    return Card(name, _parse_value(value), comment, image)


def _read_inline_block(element: XmlElement) -> bytes | None:
    """Return an inline block's bytes, or None if it lies elsewhere or is too long to show."""
    place, _, encoding = element.attributes.get("location", "").partition(":")
    if place != "inline" or len(element.text) > 2 * _MAX_VALUE_CHARACTERS:
        return None
    raw = blocks.decode_text_block(element.text.encode(), encoding)
    if compression := element.attributes.get("compression"):
        is_short = (blocks.stated_block_size(compression) or 0) <= _MAX_VALUE_CHARACTERS
        return blocks.decompress_block(raw, compression) if is_short else None
    return raw


def _value_from_block(element: XmlElement, kind: str) -> Value:
    """Return the value of a property that is held in a data block, or None if it is not shown."""
    with suppress(DamagedFileError, ValueError, TypeError):
        if (raw := _read_inline_block(element)) is not None and kind == "String":
            return raw.decode(errors="replace").replace("\0", " ")
        if raw is not None and (array := _ARRAY_TYPE.fullmatch(kind)):
            order = ">" if element.attributes.get("byteOrder") == "big" else "<"
            values = np.frombuffer(
                raw, f"{order}{_NUMPY_KINDS[array['kind']]}{int(array['bits']) // 8}"
            )
            return (
                ",".join(map(str, values.tolist())) if len(values) <= _MAX_LISTED_ELEMENTS else None
            )
    return None


def _property_value(element: XmlElement) -> Value:
    kind, text = element.attributes.get("type", ""), element.attributes.get("value", element.text)
    if "location" in element.attributes:
        return _value_from_block(element, kind)
    if kind == "Boolean":
        return text.strip().lower() in ("1", "true")
    if _NUMERIC_TYPE.fullmatch(kind):
        return _parse_value(text.strip()) if finite_float(text) is not None else None
    return text.strip()[:_MAX_VALUE_CHARACTERS]


def card_from_property(element: XmlElement, image: bytes) -> Card:
    """Return a property as a card whose keyword is its id, such as INSTRUMENT:CAMERA:NAME.

    A short vector becomes text with commas.
    """
    name, comment = (element.attributes.get(key, "") for key in ("id", "comment"))
    return Card(normal_keyword(name), _property_value(element), comment, image)
