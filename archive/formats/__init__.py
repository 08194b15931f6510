"""The registry of formats: bytes to documents and back, with no knowledge of SQL."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from archive.errors import DatabaseError, UnrecognisedFileError
from archive.formats import compression
from archive.formats.base import Format
from archive.formats.cmunipack import CMunipack
from archive.formats.desi import DesiSpectra
from archive.formats.eso import EsoSpectrum
from archive.formats.fits import Fits, hdus
from archive.formats.hipparcos import Fovc, Star
from archive.formats.omdx import Omdx
from archive.model.blobs import Blob
from archive.model.documents import Document, Finding, Part, PublicTable
from archive.model.observations import Observation
from archive.model.records import Cells

log = logging.getLogger("archive")

FORMATS: tuple[Format, ...] = (
    Fits(),
    DesiSpectra(),
    EsoSpectrum(),
    Omdx(),
    CMunipack(),
    Fovc(),
    Star(),
)
FITS_KINDS = tuple(entry.kind for entry in FORMATS if isinstance(entry, Fits))
_BY_KIND = {entry.kind: entry for entry in FORMATS}
_HEAD = 8192
_PACKERS = {
    b"\x1f\x9d": "Unix compress",
    b"\xfd7zXZ": "xz",
    b"PK\3\4": "zip",
    b"(\xb5/\xfd": "zstd",
}


def of(document: Document) -> Format:
    if document.kind not in _BY_KIND:
        raise DatabaseError(f"the kind {document.kind} needs a newer release of Skyledger")
    return _BY_KIND[document.kind]


def public_tables() -> list[PublicTable]:
    return [table for entry in FORMATS for table in entry.public_tables]


def _reader(head: bytes) -> Format:
    head = head[:_HEAD]
    if not head:
        raise UnrecognisedFileError("the file is empty")
    if packer := next((name for start, name in _PACKERS.items() if head.startswith(start)), None):
        raise UnrecognisedFileError(f"it is packed with {packer}; unpack it first")
    for entry in FORMATS:
        if entry.recognises(head):
            return entry
    raise UnrecognisedFileError(f"its content is of no known kind ({', '.join(_BY_KIND)})")


def unwrap(source: Blob, stack: ExitStack) -> tuple[Blob, str | None]:
    """A file's content, and how it was compressed."""
    method = compression.detect(source.read(0, 4))
    return (compression.expand(source, method, stack, _reader) if method else source), method


def read(content: Blob) -> Document:
    head = content.read(0, hdus.BLOCK)  # no more for FITS, whose arrays may be out of bounds
    document = _reader(head if hdus.starts_file(head) else content.read(0, _HEAD)).read(content)
    document.kind = kind_of(document)
    of(document).adopt(document)
    return document


def kind_of(document: Document) -> str:
    if not isinstance(of(document), Fits):
        return document.kind
    return next((entry.kind for entry in FORMATS if entry.claims(document)), Fits.kind)


def observations(document: Document, label: str) -> Iterator[Observation]:
    """A file whose observations cannot be worked out is still archived."""
    try:
        yield from of(document).observations(document)
    except (ValueError, TypeError, LookupError, ArithmeticError) as error:
        log.warning(
            "%s: searches may miss it, as its observations cannot be read: %r", label, error
        )


def findings(document: Document, file_name: str) -> Iterator[Finding]:
    checker = of(document)
    for part, rule, message in checker.check(document, file_name):
        yield Finding(part, checker.rules[rule], rule, message)


def derive(
    document: Document, part: Part, numbers: np.ndarray, cells: dict[str, Cells]
) -> dict[str, Cells]:
    return of(document).derive(document, part, numbers, cells)
