"""This module is Skyledger's only XML parser. Its time and memory are in proportion to its input.

It expands no entity, supplies no default attribute, resolves no namespace and reads no external
DTD, since each of these lets a few bytes stand for many. Its callers bound what they keep.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, Literal
from xml.parsers import expat

MAX_DEPTH = 50
MAX_DISTINCT_NAMES = 10_000  # The parser remembers each name of an element or attribute.
MAX_TAG_BYTES = 1 << 20  # The parser holds an unfinished tag, and scans it again with each piece.
_PIECE_BYTES = 1 << 16

# An event holds its kind, a name without its prefix or a piece of text, the attributes, and the
# byte offset.
XmlEvent = tuple[Literal["start", "end", "text"], str, dict[str, str], int]


class XmlError(ValueError):
    """A document is not well-formed XML, or passes a limit."""


def split_xml_document(document: bytes | memoryview) -> Iterator[bytes]:
    """Cut a document into the short pieces that `xml_events` takes."""
    for start in range(0, len(document), _PIECE_BYTES):
        yield bytes(document[start : start + _PIECE_BYTES])


def _refuse_entity(*_: object) -> None:
    raise XmlError("it declares an entity, which is never expanded")


def _refuse_attribute_list(*_: object) -> None:
    raise XmlError("its DOCTYPE declares attributes, whose defaults are never supplied")


def xml_events(pieces: Iterable[bytes], encoding: str | None = None) -> Iterator[XmlEvent]:
    """Yield a document's tags and texts in order. An `encoding` overrides the declared one."""
    names: dict[str, str] = {}
    parser = expat.ParserCreate(encoding, intern=names)
    # The events' fields lie end to end. Waiting tuples would keep the garbage collector busy, and
    # triple the time that a large table takes.
    fields: list[Any] = []
    depth, has_root = 0, False

    def start(name: str, attributes: dict[str, str]) -> None:
        nonlocal depth, has_root
        depth, has_root = depth + 1, True
        if depth > MAX_DEPTH:
            raise XmlError(f"its elements nest more than {MAX_DEPTH} deep")
        fields.extend(("start", name.rpartition(":")[2], attributes, parser.CurrentByteIndex))

    def end(name: str) -> None:
        nonlocal depth
        depth -= 1
        fields.extend(("end", name.rpartition(":")[2], {}, parser.CurrentByteIndex))

    def take_events() -> Iterator[XmlEvent]:
        yield from zip(fields[::4], fields[1::4], fields[2::4], fields[3::4], strict=True)
        fields.clear()

    parser.buffer_text = True  # Otherwise each line of a text would be an event.
    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler = lambda text: fields.extend(("text", text, {}, 0))
    parser.EntityDeclHandler, parser.AttlistDeclHandler = _refuse_entity, _refuse_attribute_list
    given_bytes = parsed_bytes = 0
    try:
        for piece in pieces:
            parser.Parse(piece, False)
            given_bytes += len(piece)
            if has_root:  # All that precedes the root counts as one tag, which bounds a DTD.
                parsed_bytes = max(parsed_bytes, parser.CurrentByteIndex)
            if given_bytes - parsed_bytes > MAX_TAG_BYTES:
                raise XmlError(f"it has a tag, comment or DOCTYPE of over {MAX_TAG_BYTES:,} bytes")
            if len(names) > MAX_DISTINCT_NAMES:
                raise XmlError(
                    f"it has over {MAX_DISTINCT_NAMES:,} different names of elements and attributes"
                )
            yield from take_events()
        parser.Parse(b"", True)
    except (expat.ExpatError, LookupError, ValueError) as error:  # Encodings raise the last two.
        raise XmlError(str(error)) from None
    yield from take_events()
