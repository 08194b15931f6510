"""The registry of formats. A format turns bytes into documents and back, and knows no SQL.

Each is imported when it is first needed, since a search needs only their names.
"""

from __future__ import annotations

from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from archive.errors import DatabaseError

if TYPE_CHECKING:
    from archive.formats.base import Format
    from archive.model.documents import Document, PublicTable

# In the order in which they are asked whether a file is theirs.
_BUILT_IN = {
    "fits": "archive.formats.fits:Fits",
    "desi-spectra": "archive.formats.desi:DesiSpectra",
    "eso-spectrum": "archive.formats.eso:EsoSpectrum",
    "omdx": "archive.formats.omdx:Omdx",
    "cmunipack": "archive.formats.cmunipack:CMunipack",
    "hipparcos-fovc": "archive.formats.hipparcos:Fovc",
    "hipparcos-star": "archive.formats.hipparcos:Star",
}
KINDS = tuple(_BUILT_IN)


@cache
def named(kind: str) -> Format:
    if kind not in _BUILT_IN:
        raise DatabaseError(f"the kind {kind} needs a newer release of Skyledger")
    return resolve_name(_BUILT_IN[kind])()


def of(document: Document) -> Format:
    return named(document.kind)


@cache
def every() -> tuple[Format, ...]:
    return tuple(map(named, KINDS))


def public_tables() -> list[PublicTable]:
    return [table for entry in every() for table in entry.public_tables]
