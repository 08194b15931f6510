"""The XML header of an XISF file, as elements that know where their bytes lie."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

from archive.errors import DamagedFileError
from archive.formats import limits

_DEEPEST = 50
_CONTROLS = re.compile(rb"[\x00-\x08\x0b\x0c\x0e-\x1f]")
_TAG = re.compile(rb"""(?:[^>"']+|"[^"]*"|'[^']*')*+>""")


@dataclass
class Element:
    name: str  # without its namespace
    attributes: dict[str, str]
    inside: int  # the byte after its opening tag
    closing: int = 0  # the first byte of its closing tag
    end: int = 0
    texts: list[str] = field(default_factory=list)
    children: list[Element] = field(default_factory=list)

    @property
    def text(self) -> str:
        return "".join(self.texts)

    def child(self, name: str) -> Element | None:
        return next((child for child in self.children if child.name == name), None)

    def every(self) -> Iterator[Element]:
        """Itself and all within it, in the order of their ends."""
        for child in self.children:
            yield from child.every()
        yield self


def _readable(raw: bytes) -> bytes:
    """Of the same length. Writers pad with NULs, and let a stray byte through from a driver."""
    text = _CONTROLS.sub(b" ", raw).decode(errors="surrogateescape")
    return text.encode(errors="replace")


def parse(raw: bytes) -> Element:
    """The root. A header that declares an entity is refused, so none is ever expanded."""
    xml, parser = _readable(raw), expat.ParserCreate("UTF-8")
    top, count = Element("", {}, 0), 0
    opened = [top]

    def after_tag() -> int:
        found = _TAG.match(xml, parser.CurrentByteIndex)
        return found.end() if found else len(xml)

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal count
        if (count := count + 1) > limits.MAX_CARDS_PER_HEADER or len(opened) > _DEEPEST:
            raise DamagedFileError("its XML header has too many elements, or nests too deeply")
        element = Element(name.rpartition(":")[2], attributes, after_tag())
        opened[-1].children.append(element)
        opened.append(element)

    def end(_: str) -> None:
        element = opened.pop()
        if xml.endswith(b"/>", 0, element.inside):
            element.closing = element.end = element.inside
        else:
            element.closing, element.end = parser.CurrentByteIndex, after_tag()

    def refuse(*_: object) -> None:
        raise DamagedFileError("its XML header declares an entity, which is never expanded")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: opened[-1].texts.append(text)
    parser.EntityDeclHandler = refuse
    try:
        parser.Parse(xml, True)
    except expat.ExpatError as error:
        raise DamagedFileError(f"its XML header cannot be read: {error}") from None
    return top.children[0]
