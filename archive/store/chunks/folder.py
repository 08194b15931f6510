"""This module makes an object store of a folder on a file system."""

from __future__ import annotations

import errno
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from archive.store.chunks.backend import LocationError
from archive.store.chunks.object_store import ObjectStore
from archive.store.db import driver_errors
from archive.system import disk, durable_files, junk_files
from archive.system.paths import folder_of, join_path

_UNFINISHED_SUFFIX = ".part"


class FolderObjectStore(ObjectStore):
    def __init__(self, path: str) -> None:
        self.location = self.folder = path

    def _path(self, name: str) -> str:
        return join_path(self.location, name)

    @contextmanager
    def _translate_errors(self, verb: str) -> Iterator[None]:
        """Raise an OSError in the block as NoRoomError or LocationError."""
        try:
            yield
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise driver_errors.no_room_error(self.location, "its disk is full") from None
            raise LocationError(
                f"{self.location}, the folder of the arrays, cannot be {verb}: {error.strerror}"
            ) from None

    def _write_synced(self, temporary: str, pieces: Sequence[bytes]) -> None:
        try:
            with open(disk.to_native(temporary), "wb") as stream:
                stream.writelines(pieces)
                durable_files.sync(stream)
        except OSError:
            with suppress(OSError):
                durable_files.remove_file(temporary)
            raise

    def write(self, name: str, pieces: Sequence[bytes]) -> None:
        path = self._path(name)
        with self._translate_errors("written"):
            # Only a subfolder is made here. Making the top folder would put packs where a disk
            # should have been mounted.
            if folder_of(name):
                with suppress(FileExistsError):
                    os.mkdir(disk.to_native(folder_of(path)))
            self._write_synced(path + _UNFINISHED_SUFFIX, pieces)
            durable_files.replace_durably(path + _UNFINISHED_SUFFIX, path)
            # Another process may have just made the subfolder, and not yet synced its name.
            durable_files.sync_folder(self.location)

    def create(self, name: str, content: bytes) -> None:
        path = self._path(name)
        temporary = f"{path}.{os.urandom(6).hex()}{_UNFINISHED_SUFFIX}"
        with self._translate_errors("written"):
            self._write_synced(temporary, [content])
            try:
                os.link(disk.to_native(temporary), disk.to_native(path))
            except OSError:
                if not disk.is_taken(path):  # FAT and some shares have no hard links.
                    durable_files.replace_durably(temporary, path)
            with suppress(FileNotFoundError):
                durable_files.remove_file(temporary)
            durable_files.sync_folder(self.location)

    def list_files(self) -> Iterator[tuple[str, int]]:
        with self._translate_errors("read"):
            for folder, is_folder in list(disk.list_folder(self.location)):
                # One tool folder is lost+found, which only root can read.
                if not is_folder or junk_files.TOOL_FOLDERS.fullmatch(os.fsencode(folder)):
                    continue
                with suppress(FileNotFoundError):
                    for name in (f"{folder}/{one}" for one in disk.list_names(self._path(folder))):
                        with suppress(FileNotFoundError):
                            yield name, disk.read_status(self._path(name)).st_size

    def read(self, name: str, start: int, count: int) -> bytes | None:
        with self._translate_errors("read"):
            try:
                return disk.read_range(self._path(name), count, start)
            except (FileNotFoundError, NotADirectoryError):
                return None
            except OSError as error:
                if error.errno not in (errno.EIO, errno.EBADMSG, errno.EINVAL):
                    raise
                return b""  # A bad sector, or a damaged index, costs only this chunk.

    def remove(self, name: str) -> None:
        path = self._path(name)
        with self._translate_errors("written"):
            for candidate in (path + _UNFINISHED_SUFFIX, path):
                with suppress(FileNotFoundError):
                    durable_files.remove_file(candidate)
            durable_files.sync_folder(folder_of(path))

    def is_vacant(self) -> bool:
        with self._translate_errors("read"):
            names = (
                disk.list_names(os.fsencode(self.location)) if disk.is_taken(self.location) else []
            )
        return all(
            junk_files.JUNK_FILES.fullmatch(name)
            or junk_files.TOOL_FOLDERS.fullmatch(name)
            or name.startswith(b"skyledger-")  # This is an owner file that was cut short.
            for name in names
        )

    def make(self) -> None:
        with self._translate_errors("made"):
            durable_files.make_folders_durably(os.fsencode(self.location))
