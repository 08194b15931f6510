"""This module has what a mount is told about the archive that it shows."""

from __future__ import annotations

import os
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from typing import BinaryIO, NamedTuple

from archive.system import disk
from archive.system.local_paths import resolve_links
from archive.system.paths import folder_of, join_path


class MountedFile(NamedTuple):
    """A mounted file is one version, with the size and the time that it is shown with."""

    file_id: int
    version: int
    size: int
    mtime_ns: int | None


class MountSource(ABC):
    """A mount source lists and opens the files of one selection."""

    # No folder lists this name, but each has a file of it. An ingest thus knows its own archive.
    marker_name: str

    @abstractmethod
    def read_state(self) -> Hashable:
        """Return a value that changes whenever the list of files may have changed."""

    @abstractmethod
    def list_files(self) -> Iterator[tuple[str, MountedFile]]:
        """Yield each file with its path, which no other file or folder has."""

    @abstractmethod
    def open_file(self, file: MountedFile) -> BinaryIO:
        """Open a file that was listed."""


def name_mount_marker(archive_identity: str) -> str:
    return f".skyledger-mount-{archive_identity}"


def is_in_mount(folder: bytes, archive_identity: str) -> bool:
    """Return whether a folder belongs to a mount of this archive."""
    return disk.is_taken(join_path(folder, os.fsencode(name_mount_marker(archive_identity))))


def is_link_into_mount(path: bytes, archive_identity: str) -> bool:
    """Return whether a path is a link to a file in a mount of this archive."""
    if not disk.is_link(path):
        return False
    return is_in_mount(folder_of(resolve_links(path)), archive_identity)
