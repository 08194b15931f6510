"""Calls into another package's format, which is not trusted to keep every byte of a file."""

from __future__ import annotations

import logging
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from archive import formats
from archive.errors import ArchiveError
from archive.formats.base import Format
from archive.model.blobs import Blob, Window
from archive.model.documents import Document, Part, normal_keyword

log = logging.getLogger("archive")

Asked = TypeVar("Asked")


def _blame(entry: Format, fault: str) -> str:
    return f"the package {formats.packages()[entry.kind]} {fault}"


def says_yes(entry: Format, question: Callable[[Asked], bool], asked: Asked) -> bool:
    """A format that fails to say whether a file is its own must not keep it from the others."""
    try:
        return bool(question(asked))
    except Exception as error:
        log.warning("%s", _blame(entry, f"failed to tell whether a file is its own: {error!r}"))
        return False


def _first_difference(entry: Format, document: Document, content: Blob) -> int | None:
    """Where the parts, end to end, depart from the file."""
    at = 0
    for piece in entry.write(document):
        if content.read(at, len(piece)) != piece:
            return at
        at += len(piece)
    return None if at == content.size else at


def _indexable(part: Part) -> Part:
    cards = [card._replace(keyword=normal_keyword(card.keyword)) for card in part.cards]
    return replace(part, cards=cards)


def _anchor(document: Document, content: Blob) -> None:
    """Point each part's data at its place in the file, which an index of it relies on."""
    at = 0
    for part in document.parts:
        at += sum(len(card.image) for card in part.cards) + len(part.header_end or b"")
        part.data = Window(content, at, part.data.size)
        at += part.data.size + part.heap.size + len(part.padding or b"")


def read(entry: Format, content: Blob) -> Document:
    """A fault of the package is a plain ArchiveError, so that the next crawl tries again."""
    try:
        parts = list(map(_indexable, entry.read(content).parts))
        document = Document(entry.kind, parts)
        lost = _first_difference(entry, document, content)
    except (ArchiveError, OSError):
        raise
    except Exception as error:
        raise ArchiveError(_blame(entry, f"failed on it: {error!r}")) from error
    if lost is not None:
        raise ArchiveError(_blame(entry, f"does not keep its bytes from {lost} on exactly"))
    if any(part.layout and part.rows * part.layout.width != part.data.size for part in parts):
        raise ArchiveError(_blame(entry, "gives it a table that ends inside a row"))
    _anchor(document, content)
    return document
