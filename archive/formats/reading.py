"""A file of any format: its kind, its parts, its observations and its faults."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from archive import formats
from archive.errors import PackageError, UnrecognisedFileError
from archive.formats import compression
from archive.formats.base import Format
from archive.formats.fits import Fits, hdus
from archive.model.blobs import Blob
from archive.model.documents import Document, Finding, Part
from archive.model.observations import Observation, Sources
from archive.model.records import Cells

log = logging.getLogger("archive")

_HEAD = 8192
_PACKERS = {
    b"\x1f\x9d": "Unix compress",
    b"\xfd7zXZ": "xz",
    b"PK\3\4": "zip",
    b"(\xb5/\xfd": "zstd",
}


def _reader(head: bytes) -> Format:
    head = head[:_HEAD]
    if not head:
        raise UnrecognisedFileError("the file is empty")
    packer = next((name for start, name in _PACKERS.items() if head.startswith(start)), None)
    for entry in formats.every():
        # Another package's files may well be zips.
        if not (packer and entry.kind in formats.KINDS) and entry.recognises(head):
            return entry
    if packer:
        raise UnrecognisedFileError(f"it is packed with {packer}; unpack it first")
    kinds = ", ".join(entry.kind for entry in formats.every())
    raise UnrecognisedFileError(f"its content is of no known kind ({kinds})")


def unwrap(source: Blob, stack: ExitStack, *, trusted: bool) -> tuple[Blob, str | None]:
    """A file's content, and how it was compressed. A `trusted` one may expand without limit."""
    if method := compression.detect(source.read(0, 4)):
        return compression.expand(source, method, stack, _reader, trusted=trusted), method
    return source, None


def read(content: Blob) -> Document:
    head = content.read(0, hdus.BLOCK)  # no more for FITS, whose arrays may be out of bounds
    document = _reader(head if hdus.starts_file(head) else content.read(0, _HEAD)).read(content)
    document.kind = kind_of(document)
    formats.of(document).adopt(document)
    return document


def kind_of(document: Document) -> str:
    if not isinstance(formats.of(document), Fits):
        return document.kind
    built_on_it = (entry for entry in formats.every() if isinstance(entry, Fits))
    return next((entry.kind for entry in built_on_it if entry.claims(document)), Fits.kind)


def observations(document: Document, label: str) -> Iterator[Observation | Sources]:
    """A file whose observations cannot be worked out is still archived."""
    try:
        yield from formats.of(document).index(document)
    except (ValueError, TypeError, LookupError, ArithmeticError, PackageError) as error:
        log.warning(
            "%s: searches may miss it, as its observations cannot be read: %s", label, error
        )


def findings(document: Document, file_name: str) -> Iterator[Finding]:
    checker = formats.of(document)
    for part, rule, message in checker.check(document, file_name):
        yield Finding(part, checker.rules[rule], rule, message)


def derive(
    document: Document, part: Part, numbers: np.ndarray, cells: dict[str, Cells]
) -> dict[str, Cells]:
    return formats.of(document).derive(document, part, numbers, cells)
