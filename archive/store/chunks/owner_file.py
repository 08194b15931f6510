"""This module reads and writes the owner file, which lies beside the packs.

The file says which archive the packs belong to, and which database owns them.

Revision 0002 wrote only `archive IDENTITY`. That release cannot read the present first line, which
keeps it from deleting packs through a copy of the database that was never upgraded.
"""

from __future__ import annotations

import json
import re
from contextlib import suppress
from typing import NamedTuple

from archive.errors import MALFORMED_DATA
from archive.store.chunks.backend import LocationError
from archive.store.chunks.object_store import ObjectStore

OWNER_FILE_NAME = "skyledger-arrays.txt"
_MAX_BYTES = 1 << 16
_EXPLANATION = (
    "These files hold the arrays of a Skyledger archive, whose database says what they are.\n"
    "Do not change or delete any of them.\n"
)


class Owner(NamedTuple):
    """An owner is described by what tells a database from a copy of it. It holds no password.

    - `database` is the path of an SQLite file, or the name of a PostgreSQL database.
    - `host` is the name of the machine, or the system identifier of the PostgreSQL server.
    - `instance` survives a rename. It is the file's `file_identity`, or the oid and the schema.
    - `arrays` is where the arrays were when this was written, with links resolved.
    """

    database: str
    host: str
    instance: str
    arrays: str
    arrays_inode: int

    def is_same_database(self, other: Owner) -> bool:
        """Compare two owners without the arrays, which workers may each see at another path."""
        return self._replace(arrays=other.arrays, arrays_inode=other.arrays_inode) == other


class OwnerFile(NamedTuple):
    identity: str  # An archive's database and every `cp` of it have the same identity.
    owner: Owner | None


def read_owner_file(object_store: ObjectStore) -> OwnerFile | None:
    """Return what the owner file says, or None if there is none that can be read."""
    text = object_store.read(OWNER_FILE_NAME, 0, _MAX_BYTES) or b""
    match = re.match(rb"(?:Skyledger )?archive ([0-9a-f]{32})\b(?:\r?\nowner (.*))?", text)
    if match is None:
        return None
    owner = None
    with suppress(*MALFORMED_DATA):
        fields = json.loads(match[2])
        owner = Owner._make(fields[name] for name in Owner._fields)
    return OwnerFile(match[1].decode(), owner)


def _format_owner_file(identity: str, owner: Owner) -> bytes:
    fields = json.dumps(owner._asdict())
    return f"Skyledger archive {identity}\nowner {fields}\n\n{_EXPLANATION}".encode()


def write_owner_file(object_store: ObjectStore, identity: str, owner: Owner) -> None:
    object_store.write(OWNER_FILE_NAME, [_format_owner_file(identity, owner)])


def create_owner_file(object_store: ObjectStore, identity: str, owner: Owner) -> None:
    """Write the first owner file. Of two archives that try at once, only one succeeds."""
    object_store.create(OWNER_FILE_NAME, _format_owner_file(identity, owner))
    if read_owner_file(object_store) is None:  # A damaged one was in the way.
        write_owner_file(object_store, identity, owner)


def require_owner_file(object_store: ObjectStore, identity: str, archive_name: str) -> OwnerFile:
    """Return what the owner file says, or raise LocationError unless it names this archive.

    The error starts with `archive_name`, since a command may have two archives open.
    """
    owner_file = read_owner_file(object_store)
    if owner_file is None:
        mounted = ". Is their disk mounted?" if object_store.folder else ""
        cause = f"there is no {OWNER_FILE_NAME} in {object_store.location}{mounted}"
    elif owner_file.identity != identity:
        cause = f"{object_store.location} belongs to another archive"
    else:
        return owner_file
    raise LocationError(
        f"its arrays are missing: {cause}",
        file=archive_name,
        remedy="To say where they are, run `archive init --arrays LOCATION` on that archive. If "
        "they are lost for good, start again from the backup or the original with `archive copy`",
    )
