"""The file that says which archive a shelf belongs to."""

from __future__ import annotations

import re

from archive.store.chunks.contract import LocationError
from archive.store.chunks.shelf import Shelf

NAME = "skyledger-arrays.txt"
_TEXT = (
    "archive {}\n\n"
    "These files hold the arrays of a Skyledger archive, whose database says what they are.\n"
    "Do not change or delete any of them.\n"
)


def owner(shelf: Shelf) -> str | None:
    """The archive's identity; None without a marker that can be read."""
    match = re.match(rb"archive ([0-9a-f]{32})\b", shelf.read(NAME, 0, len(_TEXT)) or b"")
    return match[1].decode() if match else None


def write(shelf: Shelf, identity: str) -> None:
    shelf.make()
    shelf.write(NAME, [_TEXT.format(identity).encode()])


def check(shelf: Shelf, identity: str, name: str) -> None:
    """`name` is the archive's, since a command may have two open."""
    found = owner(shelf)
    if found is None:
        mounted = "Is their disk mounted? " if shelf.folder else ""
        cause = f"there is no {NAME} in {shelf.location}. {mounted}"
    elif found != identity:
        cause = f"{shelf.location} belongs to another archive. "
    else:
        return
    raise LocationError(
        f"{name}: its arrays are missing: {cause}To say where they are, run "
        "`archive init --arrays LOCATION` on that archive"
    )
