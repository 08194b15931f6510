"""Whole-file compression: gzip and bzip2."""

from __future__ import annotations

import bz2
import gzip
import io
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from archive.errors import DamagedFileError
from archive.formats import limits
from archive.model.blobs import PIECE, Blob, Bytes, OpenFile, regroup

METHODS = ("gzip", "bzip2")
_BUFFER = 1 << 16
_IN_MEMORY = 8 << 20


def detect(head: bytes) -> str | None:
    if head.startswith(b"\x1f\x8b"):
        return "gzip"
    return "bzip2" if head[:3] == b"BZh" and head[3:4].isdigit() else None


class _Reader(io.RawIOBase):
    def __init__(self, source: Blob) -> None:
        self._source = source
        self.offset = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        found = self._source.read(self.offset, len(buffer))
        buffer[: len(found)] = found
        self.offset += len(found)
        return len(found)


def _gunzipped(reader: IO[bytes]) -> Iterator[bytes]:
    stream = gzip.GzipFile(fileobj=reader)
    while piece := stream.read(PIECE):
        yield piece


def _bunzipped(reader: IO[bytes]) -> Iterator[bytes]:
    """Python's own reader would take a damaged later stream for the end of the file."""
    packed = reader.read(_BUFFER)
    while packed:
        stream = bz2.BZ2Decompressor()
        while not stream.eof:
            if stream.needs_input and not (packed := packed or reader.read(_BUFFER)):
                raise EOFError
            yield stream.decompress(packed, PIECE)
            packed = b""
        packed = stream.unused_data.lstrip(b"\0")  # tapes and some disks pad a file
        while not packed and (more := reader.read(_BUFFER)):
            packed = more.lstrip(b"\0")


def _pieces(source: Blob, method: str, *, trusted: bool) -> Iterator[bytes]:
    reader, size = _Reader(source), 0
    unpack = _gunzipped if method == "gzip" else _bunzipped
    try:
        for piece in regroup(unpack(io.BufferedReader(reader, _BUFFER)), PIECE):
            size += len(piece)
            if not trusted and size > max(
                limits.EXPANSION_FLOOR, limits.MAX_EXPANSION * reader.offset
            ):
                raise DamagedFileError(
                    f"its {method} data expand more than {limits.MAX_EXPANSION} times by byte "
                    f"{reader.offset}, which is the limit. If you trust it, add --trust-compressed"
                )
            yield piece
    except EOFError:
        raise DamagedFileError(
            f"its {method} stream breaks off at byte {source.size}. Is it still being copied?"
        ) from None
    except (OSError, zlib.error) as error:
        if getattr(error, "errno", None):
            raise
        raise DamagedFileError(
            f"its {method} stream is corrupt before byte {reader.offset}: {error}"
        ) from None


def content(source: Blob) -> Iterator[bytes]:
    """A file's bytes in order, decompressed if need be."""
    method = detect(source.read(0, 4))
    return _pieces(source, method, trusted=True) if method else source.pieces()


def expand(
    source: Blob, method: str, stack: ExitStack, screen: Callable[[bytes], object], *, trusted: bool
) -> Blob:
    """The content, in memory or in a temporary file. `screen` may refuse it by its start."""
    held: list[bytes] = []
    pieces = _pieces(source, method, trusted=trusted)
    for piece in pieces:
        if not held:
            screen(piece)
        held.append(piece)
        if len(held) * PIECE > _IN_MEMORY:
            spool = stack.enter_context(tempfile.TemporaryFile())
            spool.writelines(held)
            spool.writelines(pieces)
            spool.flush()
            return OpenFile(spool.fileno(), spool.tell())
    return Bytes(b"".join(held))


@contextmanager
def compressing(target: IO[bytes], method: str | None) -> Iterator[Any]:
    if method == "gzip":
        with gzip.GzipFile("", "wb", 6, target, mtime=0) as zipped:
            yield zipped
    elif method == "bzip2":
        with bz2.BZ2File(target, "wb") as packed:
            yield packed
    else:
        yield target
