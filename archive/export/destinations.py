"""A destination is where files are written: below a folder, or into a zip."""

from __future__ import annotations

import hashlib
import logging
import os
import time
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO

from archive.errors import ArchiveError, DatabaseError, NotFoundError, UsageError
from archive.export.overwrite_guard import OverwriteGuard
from archive.formats import compression
from archive.formats.read import content_pieces
from archive.model.blobs import Relay, open_disk_file
from archive.model.results import Written
from archive.store.db.database import Database
from archive.system import disk, durable_files
from archive.system.file_sets import FileSet
from archive.system.local_paths import LegalPaths, locate_target, resolve_links
from archive.system.paths import (
    decode_path,
    folder_of,
    is_within,
    join_path,
    name_of,
    normalise_path,
    path_as_text,
)

log = logging.getLogger("archive")

_ELSEWHERE = "Choose another --to"


def _hash_within_limit(pieces: Iterable[bytes], max_bytes: int) -> str | None:
    digest, size = hashlib.sha256(), 0
    for piece in pieces:
        if (size := size + len(piece)) > max_bytes:
            return None
        digest.update(piece)
    return digest.hexdigest()


def matching_digest(path: bytes, digests: Container[str], max_bytes: int) -> str | None:
    """Return the hash of a file's content, if it is one of these and within `max_bytes`.

    A file of no known kind is archived as it is, so a compressed one is also compared in its packed
    form.
    """
    with suppress(ArchiveError, OSError):
        if disk.is_file(path):
            with open_disk_file(path) as source:
                with suppress(ArchiveError):
                    if (digest := _hash_within_limit(content_pieces(source), max_bytes)) in digests:
                        return digest
                is_packed = compression.detect_compression(source.read(0, 8)) is not None
                if (
                    is_packed
                    and (digest := _hash_within_limit(source.pieces(), max_bytes)) in digests
                ):
                    return digest
    return None


def is_on_disk(path: bytes, digests: Container[str], max_bytes: int) -> bool:
    return matching_digest(path, digests, max_bytes) is not None


def write_compressed(pieces: Iterable[bytes], stream: IO[bytes], method: str | None) -> None:
    """Write a file's content, compressed by this method. A slow stream causes no buffering."""
    with compression.open_compressor(stream, method) as sink:
        for piece in pieces:
            sink.write(piece)


def _write_synced(path: bytes, pieces: Iterable[bytes], method: str | None) -> None:
    with open(disk.to_native(path), "xb") as stream:
        flusher = durable_files.BackgroundFlusher(stream)

        def write(piece: bytes) -> None:
            sink.write(piece)
            flusher.start_writeback()

        # Another thread writes each piece, so that the next one is made meanwhile.
        with compression.open_compressor(stream, method) as sink, Relay(write) as relay:
            for piece in pieces:
                relay(piece)
        durable_files.sync(stream)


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

    def write(
        self,
        relative: bytes,
        pieces: Iterable[bytes],
        method: str | None,
        mtime_ns: int | None = None,
        original: bytes | None = None,
    ) -> tuple[Path, bool]:
        legal = self._legal_paths.choose(wanted := normalise_path(relative))
        target = normalise_path(join_path(self.root, legal))
        folder = resolve_links(folder_of(target))
        if not is_within(folder, self.root):
            raise UsageError(f"{path_as_text(target)} leads outside {path_as_text(self.root)}")
        place = join_path(folder, name_of(target))
        if self._guard and self._guard.is_archive(place):
            raise UsageError(f"{path_as_text(target)} is the archive itself", remedy=_ELSEWHERE)
        temporary = join_path(folder, b".skyledger-%s.tmp" % os.urandom(6).hex().encode())
        tally = _Tally() if disk.is_taken(target) else None
        try:
            durable_files.make_folders_durably(folder)
            _write_synced(temporary, tally.count(pieces) if tally else pieces, method)
            is_new = not (tally and tally.equals(target))
            if is_new:
                if disk.is_taken(target):
                    self._check_replaceable(place, original)
                if mtime_ns is not None:
                    with suppress(OSError):
                        os.utime(disk.to_native(temporary), ns=(mtime_ns, mtime_ns))
                durable_files.replace_durably(temporary, target)
        except OSError as error:
            raise UsageError(
                f"{path_as_text(target)} cannot be written: {error.strerror}"
            ) from None
        finally:
            with suppress(OSError):
                durable_files.remove_file(temporary)
        self._written.add(place)
        if legal != wanted:
            log.warning(
                "%s is written as %s, since this system does not allow that name, or takes it for "
                "another file's.",
                path_as_text(wanted),
                path_as_text(legal),
            )
        return Path(decode_path(target)), is_new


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
