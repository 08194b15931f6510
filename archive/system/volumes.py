"""This module tells what kind of disk a path lies on, and how much may be written there."""

import sys

if sys.platform == "win32":
    from archive.system.windows import volumes as native
else:
    from archive.system.posix import volumes as native

CAN_MOUNT = native.CAN_MOUNT  # This says whether the system can have FUSE.
_UNLIMITED_BYTES = 2**62


def is_on_network(path: str) -> bool:
    """Return whether a path without links is on a network share, or False if that is unknown."""
    return native.is_on_network(path)


def may_write(path: str) -> bool:
    """Return whether this user may change an existing file, or add files to an existing folder."""
    return native.may_write(path)


def free_disk_bytes(folder: str) -> int:
    """Return the space that this user has left in a folder, or a huge number if it is unknown."""
    try:
        total, free = native.measure_space(folder)
    except OSError:
        return _UNLIMITED_BYTES
    return free if total else _UNLIMITED_BYTES
