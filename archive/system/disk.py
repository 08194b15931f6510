"""This module looks at files and folders and reads them, by the paths that an archive holds.

A path of another system is absent here. A path that someone typed goes through `local_paths` first.
"""

from __future__ import annotations

import os
import stat
import sys
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from typing import AnyStr

from archive.system.paths import AnyPath, join_path

if sys.platform == "win32":
    from archive.system.windows import paths as native_paths
    from archive.system.windows import reading as native
else:
    from archive.system.posix import paths as native_paths
    from archive.system.posix import reading as native


def to_native(path: AnyPath) -> AnyPath:
    """Return a path as `open`, `os` and libraries take it, however long it is.

    FileNotFoundError is raised for a path of another system.
    """
    return native_paths.to_native(path)


def from_native(path: str) -> bytes:
    """Return a path that a library reports, as an archive holds it."""
    return os.fsencode(native_paths.from_native(path))


def read_status(path: str | bytes) -> os.stat_result:
    """Return the status of a file or a folder. Its ctime is that of its last change."""
    return native.read_status(path)


def read_link_status(path: str | bytes) -> os.stat_result:
    """Return the status of a path, and not of its target if it is a link."""
    return native.read_link_status(path)


def open_folder(folder: bytes) -> AbstractContextManager[Callable[[bytes], os.stat_result]]:
    """Yield a quick `read_status` for the names in one folder."""
    return native.open_folder(folder)


def read_file_identity(path: str) -> str:
    """Return an identity that survives a rename, and that a copy of the file does not share.

    It is the device, the inode and the time of birth, with colons between them. The inode alone is
    not enough, since a deleted file's inode goes to the next new file.
    """
    status = read_status(path)
    return f"{status.st_dev}:{status.st_ino}:{native.read_birth_time(path):.6f}"


def _read_mode(path: str | bytes) -> int:
    """Return the type and the permissions of what a path leads to, or 0 if that is unknown."""
    try:
        return os.stat(to_native(path)).st_mode
    except (OSError, ValueError):
        return 0


def exists(path: str | bytes) -> bool:
    return _read_mode(path) != 0


def is_file(path: str | bytes) -> bool:
    return stat.S_ISREG(_read_mode(path))


def is_folder(path: str | bytes) -> bool:
    return stat.S_ISDIR(_read_mode(path))


def is_pipe(path: str | bytes) -> bool:
    return stat.S_ISFIFO(_read_mode(path))


def is_taken(path: str | bytes) -> bool:
    """Return whether anything is at a path, even a broken link."""
    try:
        read_link_status(path)
    except (OSError, ValueError):
        return False
    return True


def is_link(path: str | bytes) -> bool:
    """Return whether a path names a symbolic link, or a junction on Windows."""
    try:
        return native.is_link_status(read_link_status(path))
    except (OSError, ValueError):
        return False


def read_link(path: bytes) -> bytes:
    return from_native(os.fsdecode(os.readlink(to_native(path))))


def is_same_file(first: str | bytes, second: str | bytes) -> bool:
    return os.path.samestat(read_status(first), read_status(second))


def spell_as_on_disk(path: bytes) -> bytes:
    """Return a path with the spelling that its folders list, where Windows accepts several."""
    with suppress(OSError):
        return native_paths.spell_as_on_disk(path)
    return path


def is_respelled(path: bytes) -> bool:
    """Return whether a path leads to a file or folder whose name is now spelled otherwise."""
    return spell_as_on_disk(path) != path


def is_gone(path: bytes) -> bool:
    """Return whether it is certain that no regular file is at this path.

    The answer is False if a folder that cannot be read hides the truth.
    """
    try:
        read_link_status(path)
    except OSError as error:
        return isinstance(error, FileNotFoundError | NotADirectoryError)
    return not is_file(path) or is_respelled(path)


def list_names(folder: AnyStr) -> list[AnyStr]:
    return os.listdir(to_native(folder))


def list_folder(folder: AnyStr) -> Iterator[tuple[AnyStr, bool]]:
    """Yield each name in a folder, and whether it is a folder or a link to one."""
    with os.scandir(to_native(folder)) as entries:
        for entry in entries:
            try:
                leads_to_folder = entry.is_dir()
            except OSError:  # The links form a loop.
                leads_to_folder = False
            yield entry.name, leads_to_folder


def walk(root: AnyStr) -> Iterator[tuple[AnyStr, list[AnyStr], list[AnyStr]]]:
    """Yield what `os.walk` does: each folder, its subfolders, and its other names.

    No link is followed, and nor is a subfolder that the caller takes off the list.
    """
    pending = [root]
    while pending:
        folder = pending.pop()
        try:
            entries = sorted(list_folder(folder))
        except OSError:
            continue
        subfolders = [name for name, leads_to_folder in entries if leads_to_folder]
        yield folder, subfolders, [name for name, leads_to_folder in entries if not leads_to_folder]
        below = (join_path(folder, name) for name in reversed(subfolders))
        pending += [path for path in below if not is_link(path)]


def open_for_reading(
    path: str | bytes,
) -> AbstractContextManager[tuple[os.stat_result, Callable[[int, int], bytes]]]:
    """Yield a file's status, and a function that reads up to `count` bytes from an `offset`.

    Other programs may still write, replace, rename and delete the file. A read then gives bytes of
    the same file, or raises OSError. It is BlockingIOError if the file is locked or was replaced.
    """
    return native.open_for_reading(path)


def read_at(descriptor: int, count: int, offset: int) -> bytes:
    """Read up to `count` bytes from an offset. The position stays, so threads may share a file."""
    return native.read_at(descriptor, count, offset)


def read_range(path: str | bytes, count: int, offset: int = 0) -> bytes:
    """Return up to `count` bytes of a file."""
    with open_for_reading(path) as (_, read):
        return read(count, offset)
