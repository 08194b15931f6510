"""This module parses the XML header of an XISF file into elements that know their byte offsets."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from dataclasses import dataclass, field

from archive.errors import DamagedFileError
from archive.formats import limits
from archive.model.xml_events import XmlError, split_xml_document, xml_events

_MAX_ATTRIBUTES = 1_000_000
_MAX_BYTES_OF_TAGS = 32 << 20
_KEPT_TEXT_BYTES = 1 << 15  # This is more than the value of a card shows.
_CONTROLS_TO_BLANKS = bytes(32 if n < 32 and n not in b"\t\n\r" else n for n in range(256))
_TAG = re.compile(rb"""(?:[^>"']+|"[^"]*"|'[^']*')*+>""")


@dataclass(slots=True)
class XmlElement:
    """An XML element has its name without a namespace, and the byte offsets of its tags.

    `inside` is just after the opening tag, `closing` is at the start of the closing tag, and `end`
    is just after it.
    """

    name: str
    attributes: dict[str, str]
    inside: int
    closing: int = 0
    end: int = 0
    text_start: bytearray = field(default_factory=bytearray)
    children: list[XmlElement] = field(default_factory=list)

    @property
    def text(self) -> str:
        """Return the element's own text, or the start of a long one."""
        return self.text_start.decode()

    def child(self, name: str) -> XmlElement | None:
        return next((child for child in self.children if child.name == name), None)

    def walk(self) -> Iterator[XmlElement]:
        """Yield this element and all within it, in the order of their closing tags."""
        for child in self.children:
            yield from child.walk()
        yield self


def _as_valid_utf8(raw: memoryview) -> Iterator[bytes]:
    """Yield the header as valid UTF-8 of the same length.

    Writers pad the header with NULs, and let stray bytes from a camera's driver through.
    """
    decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
    for piece in split_xml_document(raw):
        yield decoder.decode(piece.translate(_CONTROLS_TO_BLANKS)).encode(errors="replace")


def _after_tag(raw: memoryview, offset: int) -> int:
    tag = _TAG.match(raw, offset)
    return tag.end() if tag else len(raw)


def _build_tree(raw: memoryview) -> XmlElement:
    opened = [XmlElement("", {}, 0)]
    element_count = attribute_count = tag_bytes = 0
    for kind, content, attributes, offset in xml_events(_as_valid_utf8(raw), "UTF-8"):
        if kind == "start":
            element = XmlElement(content, attributes, _after_tag(raw, offset))
            opened[-1].children.append(element)
            opened.append(element)
            element_count += 1
            attribute_count += len(attributes)
            tag_bytes += element.inside - offset
            for count, limit, what in (
                (element_count, limits.MAX_CARDS_PER_HEADER, "elements"),
                (attribute_count, _MAX_ATTRIBUTES, "attributes"),
                (tag_bytes, _MAX_BYTES_OF_TAGS, "bytes of tags"),
            ):
                if count > limit:
                    raise XmlError(f"it has over {limit:,} {what}, which is the limit")
        elif kind == "end":
            element = opened.pop()
            if raw[element.inside - 2 : element.inside] == b"/>":
                element.closing = element.end = element.inside
            else:
                element.closing, element.end = offset, _after_tag(raw, offset)
        elif len(opened[-1].text_start) < _KEPT_TEXT_BYTES:
            opened[-1].text_start += content.encode()
    return opened[0].children[0]


def parse_xisf_header(raw: memoryview) -> XmlElement:
    """Return the root element of a header."""
    try:
        return _build_tree(raw)
    except XmlError as error:
        raise DamagedFileError(f"its XML header cannot be read: {error}") from None
