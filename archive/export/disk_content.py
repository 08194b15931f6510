"""This module tells whether a file on disk holds a content that the archive knows."""

from __future__ import annotations

import hashlib
from collections.abc import Container, Iterable
from contextlib import suppress

from archive.errors import ArchiveError
from archive.formats import compression
from archive.formats.read import content_pieces
from archive.model.blobs import open_disk_file
from archive.system import disk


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
