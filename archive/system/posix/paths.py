"""This module converts between the paths of an archive and those of Linux and macOS."""

import errno
import os
import re

from archive.system.paths import AnyPath, is_windows_path, split_suffix

IGNORES_CASE = False
_MAX_NAME_BYTES = 255
_MAX_SHORTENED_STEM_BYTES = 220
_TYPED_WINDOWS_ROOT = re.compile(r"[A-Za-z]:\\|\\\\\w")


def to_native(path: AnyPath) -> AnyPath:
    if is_windows_path(path):
        raise FileNotFoundError(errno.ENOENT, "it is a path on Windows", path)
    return path


def from_native(path: str) -> str:
    return path


def use_slashes(typed: str) -> str:
    # Elsewhere a backslash is part of a name.
    return typed.replace("\\", "/") if _TYPED_WINDOWS_ROOT.match(typed) else typed


def make_absolute(typed: str) -> str:
    # Any ".." stays, since what it means after a link is known only once that is resolved.
    path = typed if typed.startswith("/") else f"{os.getcwd()}/{typed}"
    return "/" + "/".join(name for name in path.split("/") if name not in ("", "."))


def resolve_links(path: str) -> str:
    return os.path.realpath(to_native(path))


def spell_as_on_disk(path: bytes) -> bytes:
    return path


def expand_wildcards(typed: str) -> list[str]:
    return [typed]  # The shell has done it.


def make_legal_name(name: str) -> str:
    # Windows counts characters, so a name from there may have too many bytes.
    if len(os.fsencode(name)) <= _MAX_NAME_BYTES:
        return name
    stem, suffix = split_suffix(name)
    shortened = os.fsencode(stem)[:_MAX_SHORTENED_STEM_BYTES].decode(errors="ignore")
    return shortened + suffix
