"""This module takes paths apart and joins them, in the same way on every system.

An archive holds paths as bytes, with / between folders: /data/a.fits, or from Windows
C:/data/a.fits and //server/share/a.fits. Any system may meet all three, so `os.path` will not do.
Nothing here touches the disk.
"""

import os
import posixpath
import re
from collections.abc import Iterable, Iterator
from itertools import count
from typing import AnyStr, TypeVar

AnyPath = TypeVar("AnyPath", str, bytes, str | bytes)

_SUFFIX = re.compile(r"(?is)(.+?)((?:\.[a-z0-9]{1,8})?(?:\.(?:gz|bz2|xz|fz))?)")

join_path = posixpath.join
name_of = posixpath.basename
normalise_path = posixpath.normpath


def path_as_text(path: bytes) -> str:
    r"""Return a path as text for both databases, with escapes like \xe9 for invalid UTF-8."""
    return path.decode("utf-8", "backslashreplace")


def decode_path(path: str | bytes) -> str:
    """Return a path as Python's file functions spell it, even if this system would refuse it."""
    try:
        return os.fsdecode(path)
    except UnicodeDecodeError:
        return os.fsencode(path).decode("utf-8", "surrogateescape")


def _starts_with_drive(path: str | bytes) -> bool:
    after_letter = ":/" if isinstance(path, str) else b":/"
    return path[1:3] == after_letter and path[:1].isalpha()


def is_windows_path(path: str | bytes) -> bool:
    """Return whether a path starts at a drive or at a network share."""
    return path[:2] == ("//" if isinstance(path, str) else b"//") or _starts_with_drive(path)


def is_absolute(path: str | bytes) -> bool:
    """Return whether a path is absolute on some system."""
    return posixpath.isabs(path) or _starts_with_drive(path)


def split_path(path: AnyStr) -> tuple[AnyStr, AnyStr]:
    """Return a path's folder and its last name. The top folder of a drive is C:/, and not C:."""
    folder, name = posixpath.split(path)
    if len(folder) == len("C:") and _starts_with_drive(path):
        return path[: len("C:/")], name
    return folder, name


def folder_of(path: AnyStr) -> AnyStr:
    return split_path(path)[0]


def path_and_ancestors(path: AnyStr) -> Iterator[AnyStr]:
    """Yield an absolute path, and then each folder above it."""
    yield path
    while path != (parent := folder_of(path)):
        path = parent
        yield path


def is_within(path: AnyStr, folder: AnyStr) -> bool:
    """Return whether a path is this folder, or lies at any depth under it."""
    return path == folder or path.startswith(join_path(folder, folder[:0]))


def subfolder_bounds(folder: bytes) -> tuple[bytes, bytes]:
    """Return the range in which the paths at any depth under a folder sort.

    The range includes its first bound, and excludes the second.
    """
    stem = folder.rstrip(b"/")
    return stem + b"/", stem + b"0"  # "0" is the byte after "/".


def common_parent(folders: Iterable[bytes]) -> bytes:
    """Return the deepest folder above all of these, as a start for `relative_path`.

    Drives and servers count as folders of /, so folders of different systems have a parent too.
    """
    parent = previous = None
    for folder in folders:
        if folder != previous and is_absolute(folder):
            parent = posixpath.commonpath([b"/" + folder, parent or b"/" + folder])
        previous = folder
    return parent or b"/"


def relative_path(path: AnyStr, start: AnyStr) -> AnyStr:
    """Return the way from a folder to a path. From /, the way to C:/data is C/data."""
    top = "/" if isinstance(path, str) else b"/"
    way = posixpath.relpath(top + path, top + start)
    return way[:1] + way[2:] if start == top and _starts_with_drive(path) else way


def split_suffix(name: str) -> tuple[str, str]:
    """Split a name such as m31.fits.gz into m31 and .fits.gz."""
    found = _SUFFIX.fullmatch(name)
    return (found[1], found[2]) if found else (name, "")


def propose_numbered_paths(path: str) -> Iterator[str]:
    """Yield paths for a file whose own is taken: frame-2.fits, frame-3.fits and so on."""
    folder, name = split_path(path)
    stem, suffix = split_suffix(name)
    return (join_path(folder, f"{stem}-{number}{suffix}") for number in count(2))
