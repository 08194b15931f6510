"""This is the registry of formats. A format turns bytes into documents and back, without SQL.

Each format is imported when it is first needed, since a search needs only their names.
"""

from __future__ import annotations

from functools import cache
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from archive.errors import MissingFormatError, UsageError

if TYPE_CHECKING:
    from importlib.metadata import EntryPoint

    from archive.formats.base import Format
    from archive.formats.capabilities import Editor
    from archive.model.documents import Document, PublicTable

OTHER_KIND = "other"  # This is the kind of a file that no format knows.

# They are asked in this order whether a file is theirs.
_BUILT_IN = {
    "fits": "archive.formats.fits:Fits",
    "desi-spectra": "archive.formats.desi:DesiSpectra",
    "eso-spectrum": "archive.formats.eso:EsoSpectrum",
    "omdx": "archive.formats.omdx:Omdx",
    "cmunipack": "archive.formats.cmunipack:CMunipack",
    "hipparcos-fovc": "archive.formats.hipparcos:Fovc",
    "hipparcos-star": "archive.formats.hipparcos:Star",
    "xisf": "archive.formats.xisf:Xisf",
    OTHER_KIND: "archive.formats.other:Other",
}
KINDS = tuple(_BUILT_IN)


def _plugin_entry_points() -> dict[str, EntryPoint]:
    from archive.formats.plugins.load import find_entry_points

    return find_entry_points(KINDS)


def plugin_packages() -> dict[str, str]:
    """Return the package that adds each kind beyond KINDS, without importing any."""
    from archive.formats.plugins.load import package_of

    return {kind: package_of(point) for kind, point in _plugin_entry_points().items()}


@cache
def find_format(kind: str) -> Format | None:
    """Return the format of a kind, or None if its package is missing or broken."""
    if kind in _BUILT_IN:
        return resolve_name(_BUILT_IN[kind])()
    from archive.formats.plugins.load import load_format

    point = _plugin_entry_points().get(kind)
    return load_format(point) if point else None


def usable_packages() -> dict[str, str]:
    """Return the package that adds each kind beyond KINDS, if its format loads."""
    return {kind: package for kind, package in plugin_packages().items() if find_format(kind)}


def require_format(kind: str) -> Format:
    """Return the format of a kind, or raise MissingFormatError."""
    if found := find_format(kind):
        return found
    raise MissingFormatError(f"the kind {kind} needs a package that is not installed here")


def format_of(document: Document) -> Format:
    return require_format(document.kind)


def format_or_fallback(document: Document) -> Format:
    """Return a format that can write a document's bytes, even if its package is missing."""
    from archive.formats.base import Format

    if found := find_format(document.kind):
        return found
    head = b"".join(card.image for card in document.parts[0].cards)
    base = require_format("fits")
    return base if base.recognises(head) else Format()


def require_editor(document: Document) -> Editor:
    """Return the editor of a document's format, or raise UsageError if it has none."""
    if editor := format_of(document).editor:
        return editor
    raise UsageError(f"a file of the kind {document.kind} cannot be edited")


@cache
def all_formats() -> tuple[Format, ...]:
    """Return the built-in formats, followed by those of other packages that load."""
    return tuple(filter(None, map(find_format, (*KINDS, *_plugin_entry_points()))))


def public_tables() -> list[PublicTable]:
    return [table for entry in all_formats() for table in entry.public_tables]
