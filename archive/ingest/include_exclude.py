"""Which files a crawl leaves out."""

from __future__ import annotations

import fnmatch
import os
import re
from collections.abc import Iterable

from archive.system import junk_files


def _compile(globs: Iterable[str]) -> re.Pattern[bytes] | None:
    patterns = [fnmatch.translate(glob.removeprefix("./").strip("/")) for glob in globs]
    return re.compile(os.fsencode(f"(?s:.*/)?(?:{'|'.join(patterns)})"), re.I) if patterns else None


class Patterns:
    def __init__(
        self, include: Iterable[str] | str = (), exclude: Iterable[str] | str = ()
    ) -> None:
        include = [include] if isinstance(include, str) else list(include)
        exclude = [exclude] if isinstance(exclude, str) else list(exclude)
        self._include = _Globs(include)
        self._exclude = _Globs(exclude)
        self.any = bool(include or exclude)
        # `--include '*.tmp'` asks for temporary names; `--include '*.fits'` does not.
        self._insisted = _Globs(
            g for g in include if junk_files.TEMPORARY.fullmatch(os.fsencode(g.replace("*", "x")))
        )

    def skips_folder(self, root: bytes, folder: bytes) -> bool:
        name = os.path.basename(folder)
        return bool(junk_files.TOOL_FOLDERS.fullmatch(name)) or self._exclude.match(
            root, folder, name
        )

    def skips_file(self, root: bytes, path: bytes, name: bytes) -> bool:
        if junk_files.TEMPORARY.fullmatch(name) and not self._insisted.match(root, path, name):
            return True
        if self._include.any and not self._include.match(root, path, name):
            return True
        return self._exclude.any and self._exclude.match(root, path, name)

    def skips(self, root: bytes, path: bytes) -> bool:
        """For a file at any depth: whether it, or a folder above it, is left out."""
        folder, name = os.path.split(path)
        return self.skips_tree(root, folder) or self.skips_file(root, path, name)

    def skips_tree(self, root: bytes, folder: bytes) -> bool:
        while len(folder) > len(root):
            if self.skips_folder(root, folder):
                return True
            folder = os.path.dirname(folder)
        return False


class _Globs:
    """A glob without a slash matches a name; one with a slash, a path below the crawled folder."""

    def __init__(self, globs: Iterable[str]) -> None:
        globs = [glob.rstrip("/") for given in globs for glob in re.split(r", ?(?=\*)", given)]
        self.any = bool(globs)
        self._names = _compile(glob for glob in globs if "/" not in glob)
        self._absolute = _compile(glob for glob in globs if glob.startswith("/"))
        self._paths = _compile(glob for glob in globs if "/" in glob and glob[0] != "/")

    def match(self, root: bytes, path: bytes, name: bytes) -> bool:
        inside = os.path.basename(root) + path[len(root) :]
        return bool(
            (self._names and self._names.match(name))
            or (self._absolute and self._absolute.match(path))
            or (self._paths and (self._paths.match(inside) or self._paths.match(b"/" + inside)))
        )
