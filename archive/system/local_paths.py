"""This module turns the paths that people type into those of an archive, and follows links."""

from __future__ import annotations

import os
import posixpath
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import AnyStr
from urllib.parse import quote

from archive.system import disk
from archive.system.paths import (
    decode_path,
    join_path,
    propose_numbered_paths,
    split_path,
)

if sys.platform == "win32":
    from archive.system.windows import paths as native
else:
    from archive.system.posix import paths as native

IGNORES_CASE = native.IGNORES_CASE  # This says whether people expect M31.fits to find m31.FITS.
_ANY_FOLDER = -1  # Two folders may share a path. No hash has this value.


def use_slashes(typed: str | os.PathLike[str]) -> str:
    """Return a path or a pattern that someone typed, with / between its folders."""
    return native.use_slashes(os.fspath(typed))


def expand_typed(typed: str | os.PathLike[str]) -> str:
    """Return a typed path with / between its folders, and the home folder in place of ~."""
    return use_slashes(os.path.expanduser(typed))


def expand_wildcards(words: Iterable[str]) -> list[str]:
    """Return a command's paths with their * and ? expanded, where the shell does not do that."""
    return [path for word in words for path in native.expand_wildcards(word)]


def make_absolute(typed: str | os.PathLike[str]) -> str:
    """Return the absolute path on this system that a typed one means. Links are not resolved."""
    return native.make_absolute(expand_typed(typed))


def resolve_links(path: AnyStr) -> AnyStr:
    """Return an absolute path without links. One of another system is returned as it is."""
    with suppress(OSError, ValueError):
        real = native.resolve_links(decode_path(path))
        return os.fsencode(real) if isinstance(path, bytes) else real
    return path


def resolve_folder_links(path: AnyStr) -> AnyStr:
    """Return an absolute path without links, except that its last name may be one."""
    if not disk.is_link(path):
        return resolve_links(path)
    folder, name = split_path(path)
    return join_path(resolve_links(folder), name)


def locate(typed: str | os.PathLike[str]) -> bytes:
    """Return a typed path as an archive would hold it. An empty one stays empty."""
    return os.fsencode(resolve_folder_links(make_absolute(typed)) if os.fspath(typed) else "")


def locate_target(typed: str | os.PathLike[str]) -> str:
    """Return the absolute path that a typed one leads to, through all its links."""
    return resolve_links(make_absolute(typed))


def spell_for_programs(path: bytes) -> str:
    """Return a path as other programs expect it, which on Windows is with backslashes."""
    return decode_path(path).replace("/", os.sep)


def to_sqlite_uri(path: str) -> str:
    """Return the URI of an absolute path. It names no host, which SQLite would refuse."""
    return "file://" + quote(os.fsencode(path if path.startswith("/") else f"/{path}"), "/:")


class LegalPaths:
    """This gives files relative paths that this system allows, and that it can tell apart."""

    def __init__(self) -> None:
        # Each key is the hash of a path that was given out, and its value that of the wanted one.
        self._owners: dict[int, int] = {}
        self._folders = {b"": ""}  # This has the path that each wanted folder was given.

    def _take(self, path: str, owner: int) -> bool:
        return self._owners.setdefault(hash(path.lower() if IGNORES_CASE else path), owner) == owner

    def _choose_in(self, folder: bytes, name: bytes, owner: int) -> str:
        if folder not in self._folders:
            self._folders[folder] = self._choose_in(*posixpath.split(folder), _ANY_FOLDER)
        text = decode_path(name)
        # Any ".." stays, so that the caller can refuse it.
        legal = join_path(
            self._folders[folder], text if text == ".." else native.make_legal_name(text)
        )
        if self._take(legal, owner):
            return legal
        return next(path for path in propose_numbered_paths(legal) if self._take(path, owner))

    def choose(self, wanted: bytes) -> bytes:
        """Return the wanted path if it will do. Otherwise return one like it, always the same."""
        if wanted.startswith(b"/"):
            return wanted  # The caller refuses this too.
        return os.fsencode(self._choose_in(*posixpath.split(wanted), hash(wanted)))
