"""This module works out where a database is, and whether it lies on a network file system."""

from __future__ import annotations

import os
import re
from pathlib import Path

from sqlalchemy import URL, make_url
from sqlalchemy.exc import ArgumentError

from archive.errors import UsageError

_NETWORK_FILE_SYSTEMS = re.compile(
    r"nfs\d?|cifs|smb\w*|afs|9p|ceph|lustre|gpfs|beegfs|virtiofs|vboxsf|davfs"
    r"|fuse\.(sshfs|glusterfs|ceph\w*|rclone|s3fs|gcsfuse|gvfsd-fuse|juicefs)"
)
_FILE_SUFFIXES = ("", "-wal", "-shm", "-journal", "-lock")


def resolve_database_url(location: str | os.PathLike[str] | None) -> URL:
    """Return the URL for a path or URL. The default is $ARCHIVE_DB, and then archive.db."""
    text = os.fspath(location or os.environ.get("ARCHIVE_DB") or "archive.db")
    if "://" not in text:
        return URL.create("sqlite", database=os.path.realpath(os.path.expanduser(text)))
    try:
        url = make_url(text)
    except (ArgumentError, ValueError):
        url = None
    if url is None or "@" in (url.host or "") + (url.database or "") and "sqlite" not in text[:6]:
        # The text is not shown, since it may hold a password.
        raise UsageError(
            "the database URL cannot be read: write postgresql://USER:PASSWORD@HOST:PORT/NAME, "
            "with any @ or / in the password as %40 or %2F"
        )
    backend = url.drivername.partition("+")[0]
    if backend == "sqlite" and url.database not in (None, "", ":memory:"):
        return URL.create("sqlite", database=os.path.realpath(str(url.database)))
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    raise UsageError(
        f"an archive is an SQLite file or a PostgreSQL database, not {describe_database_url(url)}"
    )


def describe_database_url(url: URL) -> str:
    """Return the database's location for messages, without its password."""
    if url.drivername == "sqlite" and url.database:
        return url.database
    secret = [key for key in url.query if "password" in key.lower()]
    shown = url.difference_update_query(secret).set(drivername=url.drivername.partition("+")[0])
    return shown.render_as_string(hide_password=True)


def database_files(url: URL) -> list[str]:
    """Return the paths of an SQLite archive and of its side files. PostgreSQL has none."""
    return [f"{url.database}{end}" for end in _FILE_SUFFIXES] if url.drivername == "sqlite" else []


def is_on_network(path: str, mounts: str = "/proc/mounts") -> bool:
    """Return whether a path is on a network file system. Without /proc, the answer is False."""
    try:
        lines = Path(mounts).read_text(errors="replace").splitlines()
    except OSError:
        return False
    longest, file_system = -1, ""
    for fields in (line.split() for line in lines):
        mount_point = re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), fields[1])
        if len(mount_point) >= longest and Path(path).is_relative_to(mount_point):
            longest, file_system = len(mount_point), fields[2]
    return _NETWORK_FILE_SYSTEMS.fullmatch(file_system) is not None
