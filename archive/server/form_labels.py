"""The archive's messages, for a visitor who has a form and no command line."""

from __future__ import annotations

import re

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
_REWORDED = {
    r"is not a position, and none is known for that name\..*": (
        "has no known position. Leave Radius empty to search by the name alone, or type a position"
    ),
    r"repeat --(where|rows) for each": r"give each a --\1 field of its own",
    r"[;.] [^;.]*(`archive [^`]*`|--trust-compressed)[^;.]*": "",  # only the operator can do that
}


def _field(flag: re.Match[str]) -> str:
    label = LABELS.get("q" if flag[1] in _IN_THE_BOX else flag[1])
    return f"“{label}”" if label else flag[1]


def for_page(message: str | None) -> str:
    message = message or ""
    for pattern, words in _REWORDED.items():
        message = re.sub(pattern, words, message)
    message = re.sub(r"""(?<![\w'"-])--([a-z][a-z-]*)""", _field, message)
    first, _, _ = message.partition(" ")
    return message[:1].upper() + message[1:] if first.isalpha() else message
