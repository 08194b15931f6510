"""Which of several databases may add, rewrite and delete the packs that they share.

A `cp` of a database is equal to it in every row. So the marker among the packs names their owner
by what a copy does not share: where it lies, and which file or PostgreSQL database it is.
"""

from __future__ import annotations

import logging
import os
import shlex
import socket
from contextlib import closing, suppress
from enum import Enum, auto

import sqlalchemy as sa

from archive.errors import ArchiveError, DatabaseError
from archive.store.chunks import pack_index
from archive.store.chunks.location import SETTING, configured_shelf, is_same_location
from archive.store.chunks.object_store import Shelf
from archive.store.chunks.owner_file import Marker, Owner, read_marker, write_marker
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.driver_errors import NoRoomError
from archive.store.db.session import Session
from archive.store.db.url import own_files
from archive.system.file_identity import file_identity

log = logging.getLogger("archive")

_SQLITE_MAGIC = b"SQLite format 3\0"
_APPROVED = "the owner of the arrays"  # A key of `Database.cache`.
_DATABASES = sa.table("pg_database", sa.column("oid"), sa.column("datname")).c
_THIS_DATABASE = sa.select(
    _DATABASES.datname,
    sa.func.concat(_DATABASES.oid, ":", sa.func.current_schema()).label("instance"),
    sa.func.has_function_privilege("pg_control_system()", "execute").label("may_ask_server"),
).where(_DATABASES.datname == sa.func.current_database())
_SERVER = sa.func.pg_control_system().table_valued("system_identifier").select()


class Role(Enum):
    """What a database is to the packs that it uses."""

    OWNER = auto()
    HEIR = auto()  # The owner is nowhere to be seen. This database may be it, or a copy of it.
    TWIN = auto()  # Another database owns them.


def describe_as_owner(session: Session, shelf: Shelf) -> Owner:
    arrays, arrays_inode = shelf.location, 0
    if shelf.folder:
        arrays, arrays_inode = os.path.realpath(shelf.folder), os.stat(shelf.folder).st_ino
    if session.postgres:
        (this,) = session.all(_THIS_DATABASE)
        server = str(session.value(_SERVER)) if this.may_ask_server else ""
        return Owner(this.datname, server, this.instance, arrays, arrays_inode)
    path = session.database.name
    return Owner(path, socket.gethostname(), file_identity(path), arrays, arrays_inode)


def _uses_shelf(address: str, shelf: Shelf, identity: str) -> bool:
    """Return whether another database uses these packs. One that cannot be read is taken to."""
    with suppress(ArchiveError), closing(Database(address)) as other, other.snapshot() as session:
        if other.revision_in(session) is None or settings.identity(session) != identity:
            return False
        theirs = configured_shelf(session)
        return theirs is not None and is_same_location(theirs.location, shelf.location)
    return True


def _is_sqlite_file(path: str) -> bool:
    with suppress(OSError), open(path, "rb") as stream:
        return stream.read(len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
    return False


def _is_self_contained(session: Session, shelf: Shelf, identity: str) -> bool:
    """Return whether the arrays lie in an SQLite file's folder, which holds no copy of that file.

    A copy in any other folder would look for arrays of its own there.
    """
    database = session.database
    if not (database.file and shelf.folder) or os.path.isabs(settings.get(session, SETTING) or ""):
        return False
    # Closing any descriptor of the database itself would drop this process's locks on it.
    own = {os.stat(path).st_ino for path in own_files(database.url) if os.path.exists(path)}
    with os.scandir(os.path.dirname(database.name)) as entries:
        others = [one.path for one in entries if one.is_file() and one.stat().st_ino not in own]
    return os.path.realpath(shelf.folder) == shelf.folder and not any(
        _is_sqlite_file(path) and _uses_shelf(path, shelf, identity) for path in others
    )


def _is_rival_file(path: str, own: str, shelf: Shelf, identity: str) -> bool:
    if not os.path.isfile(path) or os.path.realpath(path) == own:
        return False
    if os.path.samefile(path, own):  # A hard link, or else the same file through another mount.
        return os.stat(own).st_nlink > 1
    return _uses_shelf(path, shelf, identity)


def _role_of_file(this: Owner, owner: Owner, shelf: Shelf, identity: str) -> Role:
    # Where the owner lies now, if it was moved or copied together with the arrays.
    beside_arrays = owner.database
    if shelf.folder:
        way = os.path.relpath(owner.database, owner.arrays)
        beside_arrays = os.path.normpath(os.path.join(this.arrays, way))
    sought = {owner.database, beside_arrays}
    if any(_is_rival_file(path, this.database, shelf, identity) for path in sought):
        return Role.TWIN
    if this.instance == owner.instance:
        return Role.OWNER  # It was renamed.
    arrays_moved = (this.arrays, this.arrays_inode) != (owner.arrays, owner.arrays_inode)
    if arrays_moved and this.database == beside_arrays:
        return Role.OWNER
    # Two machines that mount one share see the same inode on different devices.
    has_same_inode = this.instance.partition(":")[2] == owner.instance.partition(":")[2]
    if this.database == owner.database and (this.host == owner.host or has_same_inode):
        return Role.OWNER  # It was put back in place.
    return Role.HEIR if this.host == owner.host or arrays_moved else Role.TWIN


def _role_on_server(this: Owner, owner: Owner, session: Session, shelf: Shelf) -> Role:
    oid, schema = owner.instance.split(":", 1)
    if this.host != owner.host or not this.instance.endswith(f":{schema}"):
        return Role.TWIN
    if this.database == owner.database:
        return Role.OWNER  # It was put back in place.
    url, identity = session.database.url, settings.identity(session)
    for other in session.all(sa.select(*_DATABASES).where(_DATABASES.datname != this.database)):
        if other.datname == owner.database or str(other.oid) == oid:
            address = url.set(database=other.datname).render_as_string(hide_password=False)
            if _uses_shelf(address, shelf, identity):
                return Role.TWIN
    return Role.OWNER if this.instance == owner.instance else Role.HEIR


def find_role(session: Session, shelf: Shelf, marker: Marker) -> Role:
    """Return what a database is to the packs on a shelf. Nothing is changed."""
    this = describe_as_owner(session, shelf)
    if marker.owner is None:  # Revision 0002 named none, and this may be a trial copy.
        return Role.OWNER if _is_self_contained(session, shelf, marker.identity) else Role.HEIR
    if session.postgres:
        return _role_on_server(this, marker.owner, session, shelf)
    return _role_of_file(this, marker.owner, shelf, marker.identity)


def explain_twin(database: Database, shelf: Shelf, owner: Owner | None) -> str:
    named = "another database"
    if owner:
        named = f"the database {owner.database}"
        if database.file and owner.host != socket.gethostname():
            named += f" on {owner.host}"
        elif database.postgres and owner.database == database.url.database:
            named += " on another server"
    return (
        f"{database.name} can only read the arrays in {shelf.location}, since {named} owns them. "
        "`archive copy NEW.db --arrays FOLDER` makes an archive with arrays of its own. If the "
        "owner is gone or no longer wanted, run `archive init --take-over`"
    )


def claim_shelf(database: Database, shelf: Shelf) -> None:
    """Name a database as the owner in the marker."""
    with database.write(alone=True) as session:  # Its workers must not write the marker at once.
        identity, this = settings.identity(session), describe_as_owner(session, shelf)
        if read_marker(shelf) != (identity, this):
            write_marker(shelf, identity, this)


def inherit_shelf(database: Database, shelf: Shelf) -> None:
    """Become the owner, but keep every pack that the earlier owner may still need."""
    with database.write(alone=True) as session:
        kept = pack_index.keep_as_shared(session)
    claim_shelf(database, shelf)
    if kept:
        log.warning(
            "%s now owns the arrays in %s. A copy of this database may still need them, so "
            "`forget` will not delete what lies there now. If you have no such copy, run "
            "`archive init --take-over --db %s`.",
            database.name,
            shelf.location,
            shlex.quote(database.name),
        )


def require_ownership(database: Database, shelf: Shelf, marker: Marker) -> None:
    """Raise DatabaseError if another database owns the packs. Otherwise keep the marker true."""
    if database.cache.get(_APPROVED) == (shelf.location, marker):
        return
    with database.read() as session:
        this, role = describe_as_owner(session, shelf), find_role(session, shelf, marker)
    if role is Role.TWIN:
        raise DatabaseError(explain_twin(database, shelf, marker.owner))
    if role is Role.HEIR:
        inherit_shelf(database, shelf)
    elif marker.owner is None or not this.is_same_database(marker.owner):
        with suppress(NoRoomError):  # `forget` must work on a full disk.
            claim_shelf(database, shelf)
    else:
        database.cache[_APPROVED] = shelf.location, marker
