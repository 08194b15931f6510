"""The file among the packs that says which archive they belong to, and which database owns them.

Revision 0002 wrote only `archive IDENTITY`. It cannot read today's first line, which keeps that
release from deleting packs through a copy of the database that was never upgraded.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import NamedTuple

from archive.errors import MALFORMED_DATA
from archive.store.chunks.backend import LocationError
from archive.store.chunks.object_store import Shelf

NAME = "skyledger-arrays.txt"
_MOST_BYTES = 1 << 16
_EXPLANATION = (
    "These files hold the arrays of a Skyledger archive, whose database says what they are.\n"
    "Do not change or delete any of them.\n"
)


class Owner(NamedTuple):
    """What tells a database from a copy of it. It holds no password."""

    database: str  # The path of an SQLite file, or the name of a PostgreSQL database.
    host: str  # The name of the machine, or the system identifier of the PostgreSQL server.
    instance: str  # What a rename keeps: `file_identity`, or the oid and the schema.
    arrays: str  # Where the arrays were when this was written, without links.
    arrays_inode: int

    def is_same_database(self, other: Owner) -> bool:
        """Compare without the arrays, which a cluster's workers may each see at another path."""
        return self._replace(arrays=other.arrays, arrays_inode=other.arrays_inode) == other


class Marker(NamedTuple):
    identity: str  # Equal in an archive's database and in every `cp` of it.
    owner: Owner | None


def read_marker(shelf: Shelf) -> Marker | None:
    """Return the marker of a shelf, or None if it has none that can be read."""
    text = shelf.read(NAME, 0, _MOST_BYTES) or b""
    match = re.match(rb"(?:Skyledger )?archive ([0-9a-f]{32})\b(?:\r?\nowner (.*))?", text)
    if match is None:
        return None
    owner = None
    with suppress(*MALFORMED_DATA):
        fields = json.loads(match[2])
        owner = Owner._make(fields[name] for name in Owner._fields)
    return Marker(match[1].decode(), owner)


def _spelled(identity: str, owner: Owner) -> bytes:
    fields = json.dumps(owner._asdict())
    return f"Skyledger archive {identity}\nowner {fields}\n\n{_EXPLANATION}".encode()


def write_marker(shelf: Shelf, identity: str, owner: Owner) -> None:
    shelf.write(NAME, [_spelled(identity, owner)])


def create_marker(shelf: Shelf, identity: str, owner: Owner) -> None:
    """Write the first marker of a shelf. Of two archives that try at once, only one succeeds."""
    shelf.create(NAME, _spelled(identity, owner))
    if read_marker(shelf) is None:  # A damaged one was in the way.
        write_marker(shelf, identity, owner)


def require_marker(shelf: Shelf, identity: str, name: str) -> Marker:
    """Return the marker of a shelf, or raise LocationError unless it is that of the archive.

    `name` is the archive's, since a command may have two open.
    """
    found = read_marker(shelf)
    if found is None:
        mounted = "Is their disk mounted? " if shelf.folder else ""
        cause = f"there is no {NAME} in {shelf.location}. {mounted}"
    elif found.identity != identity:
        cause = f"{shelf.location} belongs to another archive. "
    else:
        return found
    raise LocationError(
        f"{name}: its arrays are missing: {cause}To say where they are, run "
        "`archive init --arrays LOCATION` on that archive. If they are lost for good, begin anew "
        "from the backup or the original with `archive copy`"
    )
