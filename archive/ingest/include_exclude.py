"""This module decides which files and folders a crawl leaves out."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Iterable

from archive.system import junk_files
from archive.system.local_paths import use_slashes
from archive.system.paths import folder_of, is_absolute, name_of, split_path


def _compile_globs(globs: Iterable[str]) -> re.Pattern[bytes] | None:
    patterns = [fnmatch.translate(glob.removeprefix("./").strip("/")) for glob in globs]
    return re.compile(os.fsencode(f"(?s:.*/)?(?:{'|'.join(patterns)})"), re.I) if patterns else None


class PathPatterns:
    """Path patterns combine `--include` and `--exclude` with the built-in rules for junk files."""

    def __init__(
        self, include: Iterable[str] | str = (), exclude: Iterable[str] | str = ()
    ) -> None:
        include = [include] if isinstance(include, str) else list(include)
        exclude = [exclude] if isinstance(exclude, str) else list(exclude)
        self._include = _Globs(include)
        self._exclude = _Globs(exclude)
        self.has_globs = bool(include or exclude)
        # `--include '*.tmp'` asks for temporary names; `--include '*.fits'` does not.
        self._wanted_temporary = _Globs(
            glob
            for glob in include
            if junk_files.TEMPORARY_FILES.fullmatch(os.fsencode(glob.replace("*", "x")))
        )

    def skips_folder(self, root: bytes, folder: bytes) -> bool:
        name = name_of(folder)
        return bool(junk_files.TOOL_FOLDERS.fullmatch(name)) or self._exclude.match(
            root, folder, name
        )

    def skips_file(self, root: bytes, path: bytes, name: bytes) -> bool:
        if junk_files.TEMPORARY_FILES.fullmatch(name) and not self._wanted_temporary.match(
            root, path, name
        ):
            return True
        if self._include.has_globs and not self._include.match(root, path, name):
            return True
        return self._exclude.has_globs and self._exclude.match(root, path, name)

    def skips(self, root: bytes, path: bytes) -> bool:
        """Return whether a file at any depth is left out, itself or through a folder above it."""
        folder, name = split_path(path)
        return self.skips_tree(root, folder) or self.skips_file(root, path, name)

    def skips_tree(self, root: bytes, folder: bytes) -> bool:
        """Return whether a folder is left out, itself or through a folder between it and `root`."""
        while len(folder) > len(root):
            if self.skips_folder(root, folder):
                return True
            folder = folder_of(folder)
        return False


class _Globs:
    """A set of globs matches a path if any one does.

    A glob without a slash matches a name. One with a slash matches a path below the crawled folder,
    or an absolute path if it is one itself.
    """

    def __init__(self, globs: Iterable[str]) -> None:
        typed = (glob for given in globs for glob in re.split(r", ?(?=\*)", given))
        globs = [use_slashes(glob).rstrip("/") for glob in typed]
        self.has_globs = bool(globs)
        self._names = _compile_globs(glob for glob in globs if "/" not in glob)
        self._absolute = _compile_globs(glob for glob in globs if is_absolute(glob))
        self._paths = _compile_globs(
            glob for glob in globs if "/" in glob and not is_absolute(glob)
        )

    def match(self, root: bytes, path: bytes, name: bytes) -> bool:
        inside = name_of(root) + path[len(root) :]
        return bool(
            (self._names and self._names.match(name))
            or (self._absolute and self._absolute.match(path))
            or (self._paths and (self._paths.match(inside) or self._paths.match(b"/" + inside)))
        )
