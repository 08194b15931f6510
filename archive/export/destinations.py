"""A destination is where files are written: below a folder, or into a zip."""

from __future__ import annotations

import hashlib
import logging
import os
import time
import zipfile
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from archive.errors import ArchiveError, DatabaseError, Message, NotFoundError, UsageError
from archive.export.disk_content import is_on_disk
from archive.export.overwrite_guard import OverwriteGuard
from archive.formats import compression
from archive.model.blobs import Relay
from archive.model.results import Written
from archive.store.db.database import Database
from archive.system import disk, durable_files
from archive.system.file_sets import FileSet, fold_path
from archive.system.local_paths import LegalPaths, locate_target, resolve_links
from archive.system.paths import (
    decode_path,
    folder_of,
    is_within,
    join_path,
    normalise_path,
    path_as_text,
    split_path,
)

log = logging.getLogger("archive")

_ELSEWHERE = "Choose another --to"
_RENAMED = (
    "%s is written as %s, since this system does not allow that name, or takes it for another "
    "file's."
)


def write_compressed(pieces: Iterable[bytes], stream: IO[bytes], method: str | None) -> None:
    """Write a file's content, compressed by this method. A slow stream causes no buffering."""
    with compression.open_compressor(stream, method) as sink:
        for piece in pieces:
            sink.write(piece)


def _write_unsynced(
    path: bytes, pieces: Iterable[bytes], method: str | None, mtime_ns: int | None
) -> None:
    with open(disk.to_native(path), "xb") as stream:
        flusher = durable_files.BackgroundFlusher(stream)

        def write(piece: bytes) -> None:
            sink.write(piece)
            flusher.start_writeback()

        # Another thread writes each piece, so that the next one is made meanwhile.
        with compression.open_compressor(stream, method) as sink, Relay(write) as relay:
            for piece in pieces:
                relay(piece)
    if mtime_ns is not None:
        with suppress(OSError):
            os.utime(disk.to_native(path), ns=(mtime_ns, mtime_ns))


def _discard(path: bytes) -> None:
    with suppress(OSError):
        durable_files.remove_file(path)


@contextmanager
def _naming_failures(path: bytes) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise UsageError(f"{path_as_text(path)} cannot be written: {error.strerror}") from None


class _StagedFile(NamedTuple):
    """A staged file is whole, but is not yet synced, and still has a temporary name."""

    temporary: bytes
    target: bytes
    place: bytes  # This is the target without links.
    original: bytes | None


class _Tally:
    """A tally keeps the hash and the size of the pieces that pass through it."""

    def __init__(self) -> None:
        self.digest, self.size = hashlib.sha256(), 0

    def count(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            self.digest.update(piece)
            self.size += len(piece)
            yield piece

    def equals(self, path: bytes) -> bool:
        return is_on_disk(path, {self.digest.hexdigest()}, self.size)


class Destination(ABC):
    @abstractmethod
    def write(
        self,
        relative: bytes,
        pieces: Iterable[bytes],
        method: str | None,
        mtime_ns: int | None = None,
        original: bytes | None = None,
    ) -> tuple[Path, bool]:
        """Write a file, and return its path and False if it was there already.

        `pieces` may raise at its end, to refuse the file. `original` is the path from which exactly
        this file was archived.
        """

    def finish_together(self, results: Iterable[Written]) -> Iterable[Written]:
        """Return the results of a batch of writes, which happen as `results` is gone through.

        A destination may finish such files together. A result is given only once it is true.
        """
        return results


class FolderDestination(Destination):
    """A folder gets each file whole or not at all, and no file is written outside it."""

    def __init__(
        self,
        database: Database,
        to: str | os.PathLike[str],
        *,
        force: bool,
        exact: bool,
        inputs: Sequence[str] = (),
    ) -> None:
        """Take the folder. With `exact` and `force`, a file may replace its own original.

        `inputs` are files on disk that the command reads. They are never replaced.
        """
        if not os.fspath(to):
            raise UsageError("needs a folder", option="--to")
        self.root = os.fsencode(locate_target(to))
        if disk.is_taken(self.root) and not disk.is_folder(self.root):
            raise UsageError(f"{path_as_text(self.root)} is not a folder")
        self._force, self._exact = force, exact
        self._inputs = FileSet(os.fsencode(locate_target(path)) for path in inputs)
        self._written, self._legal_paths = FileSet(), LegalPaths()
        self._is_in_batch = False
        self._staged: dict[str, _StagedFile] = {}  # The keys are folded paths.
        self._failures: dict[Path, UsageError] = {}
        self._resolved_folders: dict[bytes, bytes] = {}  # These hold for one batch.
        self._guard: OverwriteGuard | None = None
        with suppress(NotFoundError):  # An archive that does not exist has nothing to lose.
            self._guard = OverwriteGuard(database)

    def _check_replaceable(self, target: bytes, original: bytes | None) -> None:
        if target in self._written:
            raise UsageError(
                f"{path_as_text(target)} would replace a file that was just written, since this "
                "disk takes their names for the same",
                remedy="Write it to another --to, or export with --layout",
            )
        if target in self._inputs:
            raise UsageError(f"{path_as_text(target)} is one of the inputs", remedy=_ELSEWHERE)
        own = original if self._exact else None
        if self._guard and self._guard.is_original(target, other_than=own):
            raise UsageError(f"{path_as_text(target)} is an archived original", remedy=_ELSEWHERE)
        if not self._force:
            raise UsageError(
                f"{path_as_text(target)} exists and differs", remedy="--force replaces it"
            )

    def _choose_place(self, relative: bytes) -> tuple[bytes, bytes]:
        """Return a file's path as it is reported, and without links. Its folder is made."""
        legal = self._legal_paths.choose(wanted := normalise_path(relative))
        target = normalise_path(join_path(self.root, legal))
        parent, name = split_path(target)
        is_known = parent in self._resolved_folders
        folder = self._resolved_folders[parent] if is_known else resolve_links(parent)
        if not is_within(folder, self.root):
            raise UsageError(f"{path_as_text(target)} leads outside {path_as_text(self.root)}")
        if self._guard and self._guard.is_archive(join_path(folder, name)):
            raise UsageError(f"{path_as_text(target)} is the archive itself", remedy=_ELSEWHERE)
        if not is_known:
            with _naming_failures(target):
                durable_files.make_folders_durably(folder)
            self._resolved_folders[parent] = folder
        if legal != wanted:
            log.warning(_RENAMED, path_as_text(wanted), path_as_text(legal))
        return target, join_path(folder, name)

    def write(
        self,
        relative: bytes,
        pieces: Iterable[bytes],
        method: str | None,
        mtime_ns: int | None = None,
        original: bytes | None = None,
    ) -> tuple[Path, bool]:
        target, place = self._choose_place(relative)
        if fold_path(place) in self._staged:  # The disk must show whether the two are one file.
            self._finish_staged()
        temporary = join_path(folder_of(place), b".skyledger-%s.tmp" % os.urandom(6).hex().encode())
        tally = _Tally() if disk.is_taken(target) else None
        try:
            with _naming_failures(target):
                _write_unsynced(
                    temporary, tally.count(pieces) if tally else pieces, method, mtime_ns
                )
            is_new = not (tally and tally.equals(target))
        except BaseException:
            _discard(temporary)
            raise
        if is_new:
            self._staged[fold_path(place)] = _StagedFile(temporary, target, place, original)
        else:
            _discard(temporary)
            self._written.add(place)
        if not self._is_in_batch:
            self._finish_staged()
            if self._failures:
                raise self._failures.popitem()[1]
        return Path(decode_path(target)), is_new

    def _name_file(self, file: _StagedFile, sync_error: OSError | None) -> None:
        with _naming_failures(file.target):
            if sync_error:
                raise sync_error
            if disk.is_taken(file.target):
                self._check_replaceable(file.place, file.original)
            durable_files.replace_file(file.temporary, file.target)
        self._written.add(file.place)

    def _finish_staged(self) -> None:
        """Sync the staged files, give each its name, and sync their folders. Note any failures."""
        staged, named = list(self._staged.values()), defaultdict(list)
        try:
            errors = durable_files.sync_files([file.temporary for file in staged])
            for (key, file), error in zip(list(self._staged.items()), errors, strict=True):
                with self._noting_failure([file]):
                    self._name_file(file, error)
                    named[folder_of(file.place)].append(self._staged.pop(key))
        finally:
            self._discard_staged()
        for folder, files in named.items():
            with self._noting_failure(files), _naming_failures(folder):
                durable_files.sync_folder(folder)

    @contextmanager
    def _noting_failure(self, files: Sequence[_StagedFile]) -> Iterator[None]:
        try:
            yield
        except UsageError as error:
            self._failures |= {Path(decode_path(file.target)): error for file in files}

    def _discard_staged(self) -> None:
        while self._staged:
            _discard(self._staged.popitem()[1].temporary)
        self._resolved_folders.clear()

    def finish_together(self, results: Iterable[Written]) -> Iterable[Written]:
        self._is_in_batch = True
        try:
            held = list(results)
            self._finish_staged()
        finally:
            self._is_in_batch = False
            self._discard_staged()
        failures, self._failures = self._failures, {}
        return [
            Written(result.source, error=Message(error.message, file=result.source))
            if (error := result.target and failures.get(result.target))
            else result
            for result in held
        ]


class _SpoiltZipError(DatabaseError):
    """A zip has got the start of a file that failed. That ends the run, as a lost database does."""

    def __init__(self, cause: ArchiveError) -> None:
        super().__init__(cause.message)
        self.original = cause


class ZipDestination(Destination):
    def __init__(self, opened: zipfile.ZipFile) -> None:
        self._zip = opened

    def write(
        self,
        relative: bytes,
        pieces: Iterable[bytes],
        method: str | None,
        mtime_ns: int | None = None,
        original: bytes | None = None,
    ) -> tuple[Path, bool]:
        name = path_as_text(relative).replace(
            "\\", "_"
        )  # On Windows, a backslash would make a folder.
        entry = zipfile.ZipInfo(name, time.gmtime()[:6])
        entry.external_attr = 0o644 << 16
        entry.compress_type = self._zip.compression
        try:
            with self._zip.open(entry, "w", force_zip64=True) as member:
                write_compressed(pieces, member, method)
        except ArchiveError as error:
            raise _SpoiltZipError(error) from error
        return Path(name), True


def choose_destination(
    database: Database,
    to: str | os.PathLike[str] | zipfile.ZipFile,
    *,
    force: bool,
    exact: bool,
    inputs: Sequence[str] = (),
) -> Destination:
    if isinstance(to, zipfile.ZipFile):
        return ZipDestination(to)
    return FolderDestination(database, to, force=force, exact=exact, inputs=inputs)


def stop_at_spoilt_zip(results: Iterable[Written]) -> Iterator[Written]:
    """Yield results, but raise the first failure inside a zip, which cannot take bytes back."""
    try:
        yield from results
    except _SpoiltZipError as error:
        raise error.original from None
