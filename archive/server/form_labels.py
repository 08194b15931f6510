"""The labels of the search form, and messages as a visitor of the portal reads them."""

from __future__ import annotations

from archive.errors import Message, join_sentences

# By the name of the filter.
LABELS = {
    "q": "Name, position or date",
    "radius": "Radius",
    "type": "Type",
    "product": "Product",
    "band": "Band",
    "instrument": "Instrument",
    "night": "Night of",
    "after": "After",
    "before": "Before",
    "wavelength": "Wavelength",
    "where": "Header",
    "rows": "Table column",
    "path": "Path",
    "healpix": "HEALPix",
    "kind": "Kind of file",
}
_IN_THE_BOX = ("object", "near", "at")


def _field_label(option: str) -> str:
    name = option.removeprefix("--")
    label = LABELS.get("q" if name in _IN_THE_BOX else name)
    return f"“{label}”" if label else name


def for_page(text: str | None) -> str:
    """Word a message for a visitor, who has fields instead of flags and can run no command."""
    message = Message(text or "")
    cause = message.cause
    if message.option:
        cause = f"{_field_label(message.option)} {cause}"
    if message.file:
        cause = f"{message.file}: {cause}"
    elif cause.partition(" ")[0].isalpha():
        cause = cause[0].upper() + cause[1:]
    return join_sentences(cause, message.visitor_remedy)
