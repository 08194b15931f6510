"""This module decides which of several databases may change the packs that they share.

A `cp` of a database is equal to it in every row. So the owner file names the owner by what a copy
does not share: where it lies, and which file or PostgreSQL database it is.
"""

from __future__ import annotations

import logging
import socket
from contextlib import closing, suppress
from enum import Enum, auto

import sqlalchemy as sa

from archive.errors import ArchiveError, DatabaseError, Message
from archive.store.chunks import pack_index
from archive.store.chunks.location import (
    LOCATION_SETTING,
    is_same_location,
    open_configured_object_store,
)
from archive.store.chunks.object_store import ObjectStore
from archive.store.chunks.owner_file import Owner, OwnerFile, read_owner_file, write_owner_file
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.driver_errors import NoRoomError
from archive.store.db.session import Session
from archive.store.db.url import database_files
from archive.system import disk, programs
from archive.system.local_paths import resolve_links
from archive.system.paths import folder_of, is_absolute, join_path, normalise_path, relative_path

log = logging.getLogger("archive")

_SQLITE_MAGIC = b"SQLite format 3\0"
_APPROVED_OWNER_KEY = "the owner of the arrays"  # This is a key of `Database.cache`.
_DATABASES = sa.table("pg_database", sa.column("oid"), sa.column("datname")).c
_THIS_DATABASE = sa.select(
    _DATABASES.datname,
    sa.func.concat(_DATABASES.oid, ":", sa.func.current_schema()).label("instance"),
    sa.func.has_function_privilege("pg_control_system()", "execute").label("may_ask_server"),
).where(_DATABASES.datname == sa.func.current_database())
_SERVER_IDENTIFIER = sa.func.pg_control_system().table_valued("system_identifier").select()


class Role(Enum):
    """A role says what a database may do with the packs that it uses."""

    OWNER = auto()
    HEIR = auto()  # The owner cannot be found. This database may be the owner, or a copy of it.
    TWIN = auto()  # Another database owns the packs, so this one may only read them.


def describe_as_owner(session: Session, object_store: ObjectStore) -> Owner:
    """Describe this database as the owner file would name it."""
    arrays, arrays_inode = object_store.location, 0
    if object_store.folder:
        arrays, arrays_inode = (
            resolve_links(object_store.folder),
            disk.read_status(object_store.folder).st_ino,
        )
    if session.postgres:
        (this,) = session.all(_THIS_DATABASE)
        server = str(session.value(_SERVER_IDENTIFIER)) if this.may_ask_server else ""
        return Owner(this.datname, server, this.instance, arrays, arrays_inode)
    path = session.database.name
    return Owner(path, socket.gethostname(), disk.read_file_identity(path), arrays, arrays_inode)


def _uses_object_store(address: str, object_store: ObjectStore, identity: str) -> bool:
    """Return whether another database uses these packs. If it cannot be read, return True."""
    with suppress(ArchiveError), closing(Database(address)) as other, other.snapshot() as session:
        if other.revision_in(session) is None or settings.archive_identity(session) != identity:
            return False
        theirs = open_configured_object_store(session)
        return theirs is not None and is_same_location(theirs.location, object_store.location)
    return True


def _is_sqlite_file(path: str) -> bool:
    with suppress(OSError):
        return disk.read_range(path, len(_SQLITE_MAGIC)) == _SQLITE_MAGIC
    return False


def _is_self_contained(session: Session, object_store: ObjectStore, identity: str) -> bool:
    """Return whether the arrays lie in an SQLite file's folder, which holds no copy of that file.

    A copy in any other folder would look for arrays of its own there.
    """
    database = session.database
    if not (database.file and object_store.folder) or is_absolute(
        settings.get_setting(session, LOCATION_SETTING) or ""
    ):
        return False
    # Closing any descriptor of the database itself would drop this process's locks on it.
    own_inodes = {
        disk.read_status(path).st_ino for path in database_files(database.url) if disk.exists(path)
    }
    folder = folder_of(database.name)
    beside = (join_path(folder, name) for name in disk.list_names(folder))
    others = [
        path
        for path in beside
        if disk.is_file(path) and disk.read_status(path).st_ino not in own_inodes
    ]
    return resolve_links(object_store.folder) == object_store.folder and not any(
        _is_sqlite_file(path) and _uses_object_store(path, object_store, identity)
        for path in others
    )


def _is_rival_file(path: str, own_path: str, object_store: ObjectStore, identity: str) -> bool:
    """Return whether `path` is another SQLite database that uses these packs."""
    if not disk.is_file(path) or resolve_links(path) == own_path:
        return False
    # This is a hard link, or else the same file seen through another mount.
    if disk.is_same_file(path, own_path):
        return disk.read_status(own_path).st_nlink > 1
    return _uses_object_store(path, object_store, identity)


def _find_sqlite_role(this: Owner, owner: Owner, object_store: ObjectStore, identity: str) -> Role:
    # Work out where the owner would lie, had it been moved or copied together with the arrays.
    beside_arrays = owner.database
    if object_store.folder:
        way = relative_path(owner.database, owner.arrays)
        beside_arrays = normalise_path(join_path(this.arrays, way))
    candidates = {owner.database, beside_arrays}
    if any(_is_rival_file(path, this.database, object_store, identity) for path in candidates):
        return Role.TWIN
    if this.instance == owner.instance:
        return Role.OWNER  # The file was at most renamed.
    arrays_moved = (this.arrays, this.arrays_inode) != (owner.arrays, owner.arrays_inode)
    if arrays_moved and this.database == beside_arrays:
        return Role.OWNER
    # Two machines that mount one share see the same inode on different devices.
    has_same_inode = this.instance.partition(":")[2] == owner.instance.partition(":")[2]
    if this.database == owner.database and (this.host == owner.host or has_same_inode):
        return Role.OWNER  # The file was restored in place.
    return Role.HEIR if this.host == owner.host or arrays_moved else Role.TWIN


def _find_postgres_role(
    this: Owner, owner: Owner, session: Session, object_store: ObjectStore
) -> Role:
    oid, schema = owner.instance.split(":", 1)
    if this.host != owner.host or not this.instance.endswith(f":{schema}"):
        return Role.TWIN
    if this.database == owner.database:
        return Role.OWNER  # The database is the owner, or was restored in its place.
    url, identity = session.database.url, settings.archive_identity(session)
    for other in session.all(sa.select(*_DATABASES).where(_DATABASES.datname != this.database)):
        if other.datname == owner.database or str(other.oid) == oid:
            address = url.set(database=other.datname).render_as_string(hide_password=False)
            if _uses_object_store(address, object_store, identity):
                return Role.TWIN
    return Role.OWNER if this.instance == owner.instance else Role.HEIR


def find_role(session: Session, object_store: ObjectStore, owner_file: OwnerFile) -> Role:
    """Return the role of a database towards the packs in an object store. Nothing is changed."""
    this = describe_as_owner(session, object_store)
    # Revision 0002 named no owner, and this database may be a trial copy.
    if owner_file.owner is None:
        return (
            Role.OWNER
            if _is_self_contained(session, object_store, owner_file.identity)
            else Role.HEIR
        )
    if session.postgres:
        return _find_postgres_role(this, owner_file.owner, session, object_store)
    return _find_sqlite_role(this, owner_file.owner, object_store, owner_file.identity)


def explain_twin(database: Database, object_store: ObjectStore, owner: Owner | None) -> Message:
    owner_name = "another database"
    if owner:
        owner_name = f"the database {owner.database}"
        if database.file and owner.host != socket.gethostname():
            owner_name += f" on {owner.host}"
        elif database.postgres and owner.database == database.url.database:
            owner_name += " on another server"
    return Message(
        f"{database.name} can only read the arrays in {object_store.location}, since {owner_name} "
        "owns them",
        remedy="`archive copy NEW.db --arrays FOLDER` makes an archive with arrays of its own. If "
        "the owner is gone or no longer wanted, run `archive init --take-over`",
    )


def claim_ownership(database: Database, object_store: ObjectStore) -> None:
    """Name a database as the owner in the owner file."""
    # The lock keeps this database's workers from writing the file at the same time.
    with database.write(alone=True) as session:
        identity, this = (
            settings.archive_identity(session),
            describe_as_owner(session, object_store),
        )
        if read_owner_file(object_store) != (identity, this):
            write_owner_file(object_store, identity, this)


def inherit_ownership(database: Database, object_store: ObjectStore) -> None:
    """Make a database the owner, but keep every pack that the earlier owner may still need."""
    with database.write(alone=True) as session:
        kept = pack_index.mark_packs_shared(session)
    claim_ownership(database, object_store)
    if kept:
        log.warning(
            "%s now owns the arrays in %s. A copy of this database may still need them, so "
            "`forget` will not delete what lies there now. If you have no such copy, run "
            "`archive init --take-over --db %s`.",
            database.name,
            object_store.location,
            programs.quote_argument(database.name),
        )


def require_ownership(database: Database, object_store: ObjectStore, owner_file: OwnerFile) -> None:
    """Raise DatabaseError if another database owns the packs. Otherwise update the owner file."""
    if database.cache.get(_APPROVED_OWNER_KEY) == (object_store.location, owner_file):
        return
    with database.read() as session:
        this, role = (
            describe_as_owner(session, object_store),
            find_role(session, object_store, owner_file),
        )
    if role is Role.TWIN:
        raise DatabaseError(explain_twin(database, object_store, owner_file.owner))
    if role is Role.HEIR:
        inherit_ownership(database, object_store)
    elif owner_file.owner is None or not this.is_same_database(owner_file.owner):
        with suppress(NoRoomError):  # `forget` must work on a full disk.
            claim_ownership(database, object_store)
    else:
        database.cache[_APPROVED_OWNER_KEY] = object_store.location, owner_file
