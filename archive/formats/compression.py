"""Whole-file compression: gzip, bzip2, xz, Unix compress, and a zip of one file."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import re
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

from archive.errors import DamagedFileError
from archive.formats import limits
from archive.model.blobs import PIECE, Blob, Bytes, OpenFile, regroup

_STARTS = {
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh\d",
    "xz": rb"\xfd7zXZ\0",
    "compress": rb"\x1f\x9d",
    "zip": rb"PK\x03\x04",
}
METHODS = tuple(_STARTS)
WRITTEN = ("gzip", "bzip2", "xz")  # files of the others are exported unpacked
_ANY_START = re.compile(b"|".join(b"(?P<%s>%s)" % (k.encode(), v) for k, v in _STARTS.items()))
_SUFFIX = re.compile(rb"(?<=.)\.(gz|bz2|xz|z|zip)\Z", re.I | re.S)
_FITS_SUFFIX = re.compile(rb"\.(fits?|fts|fz)\Z", re.I)
_ZIP_LITTER = re.compile(r"__MACOSX/.*|(.*/)?\.DS_Store")
_ZIP_NAME_LENGTH, _ZIP_NAME = slice(26, 28), 30  # where they are in the first entry
_ZIP_ENCRYPTED = 1
_WIDEST_CODE = 16  # bits, in Unix compress
_XZ_MEMORY = 1 << 28  # four times what `xz -9` needs
_STILL_COPYING = "Is it still being copied?"
_BUFFER = 1 << 16
_IN_MEMORY = 8 << 20


def detect(head: bytes) -> str | None:
    match = _ANY_START.match(head)
    return match.lastgroup if match else None


def of_name(name: str) -> str | None:
    """The method that a name promises, if it is one that is written."""
    return {"gz": "gzip", "bz2": "bzip2", "xz": "xz"}.get(name.rpartition(".")[2].lower())


def unpacked_name(name: bytes, method: str | None) -> bytes:
    """frame.fits from frame.fits.Z, and from frame.zip."""
    plain = _SUFFIX.sub(b"", name) if method else name
    return plain + b".fits" if method == "zip" and not _FITS_SUFFIX.search(plain) else plain


class _Reader(io.RawIOBase):
    def __init__(self, source: Blob) -> None:
        self._source = source
        self.offset = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = {io.SEEK_SET: 0, io.SEEK_CUR: self.offset, io.SEEK_END: self._source.size}[whence]
        if origin + offset < 0:
            raise OSError("it points to before its own start")
        self.offset = origin + offset
        return self.offset

    def readinto(self, buffer: Any) -> int:
        found = self._source.read(self.offset, len(buffer))
        buffer[: len(found)] = found
        self.offset += len(found)
        return len(found)


def _gunzipped(reader: IO[bytes]) -> Iterator[bytes]:
    stream = gzip.GzipFile(fileobj=reader)
    while piece := stream.read(PIECE):
        yield piece


def _streams(decompressor: Callable[[], Any], reader: IO[bytes]) -> Iterator[bytes]:
    """Python's own readers would take a damaged later stream for the end of the file."""
    packed = reader.read(_BUFFER)
    while packed:
        stream = decompressor()
        while not stream.eof:
            if stream.needs_input and not (packed := packed or reader.read(_BUFFER)):
                raise EOFError
            yield stream.decompress(packed, PIECE)
            packed = b""
        packed = stream.unused_data.lstrip(b"\0")  # tapes and some disks pad a file
        while not packed and (more := reader.read(_BUFFER)):
            packed = more.lstrip(b"\0")


def _uncompressed(reader: IO[bytes]) -> Iterator[bytes]:
    from uncompresspy import LZWFile

    if (flags := reader.read(3)[2:]) and flags[0] & 0x7F > _WIDEST_CODE:
        raise ValueError("its third byte is none that `compress` writes")
    reader.seek(0)
    stream = LZWFile(reader, warn_truncation=False, save_checkpoints=False)
    while piece := stream.read(PIECE):
        yield piece


def _only_member(opened: zipfile.ZipFile) -> zipfile.ZipInfo | None:
    """Python unpacks a zip's rarer methods without a limit, so those are left out."""
    files = [m for m in opened.infolist() if not (m.is_dir() or _ZIP_LITTER.fullmatch(m.filename))]
    if len(files) != 1 or files[0].flag_bits & _ZIP_ENCRYPTED:
        return None
    return (
        files[0] if files[0].compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) else None
    )


def _unzipped(reader: IO[bytes]) -> Iterator[bytes]:
    with zipfile.ZipFile(reader) as opened:
        if member := _only_member(opened):
            with opened.open(member) as stream:
                while piece := stream.read(PIECE):
                    yield piece


_UNPACKERS: dict[str, Callable[[IO[bytes]], Iterator[bytes]]] = {
    "gzip": _gunzipped,
    "bzip2": partial(_streams, bz2.BZ2Decompressor),
    "xz": partial(_streams, partial(lzma.LZMADecompressor, lzma.FORMAT_XZ, _XZ_MEMORY)),
    "compress": _uncompressed,
    "zip": _unzipped,
}
_CORRUPT = (
    OSError, ValueError, IndexError, NotImplementedError, zlib.error, lzma.LZMAError,
    zipfile.BadZipFile,
)  # fmt: skip


def start_of_zip(source: Blob) -> bytes:
    """The first bytes of a zip's only file; none if it has several.

    A zip that cannot be read counts as damaged only if it begins with a file named as FITS.
    """
    try:
        return next(pieces(source, "zip", trusted=True), b"")
    except DamagedFileError:
        length = int.from_bytes(source.read(0, _ZIP_NAME)[_ZIP_NAME_LENGTH], "little")
        if _FITS_SUFFIX.search(source.read(_ZIP_NAME, length)):
            raise
        return b""


def pieces(source: Blob, method: str, *, trusted: bool) -> Iterator[bytes]:
    reader, size = _Reader(source), 0
    unpack = _UNPACKERS[method]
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
            f"its {method} stream breaks off at byte {source.size}. {_STILL_COPYING}"
        ) from None
    except DamagedFileError:
        raise
    except _CORRUPT as error:
        if getattr(error, "errno", None):
            raise
        if method == "zip" and not size and isinstance(error, zipfile.BadZipFile):
            raise DamagedFileError(f"the zip cannot be read: {error}. {_STILL_COPYING}") from None
        raise DamagedFileError(
            f"its {method} stream is corrupt before byte {reader.offset}: {error}"
        ) from None


def expand(
    source: Blob, method: str, stack: ExitStack, screen: Callable[[bytes], object], *, trusted: bool
) -> Blob:
    """The content, in memory or in a temporary file. `screen` may refuse it by its start."""
    held: list[bytes] = []
    remaining = pieces(source, method, trusted=trusted)
    for piece in remaining:
        if not held:
            screen(piece)
        held.append(piece)
        if len(held) * PIECE > _IN_MEMORY:
            spool = stack.enter_context(tempfile.TemporaryFile())
            spool.writelines(held)
            spool.writelines(remaining)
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
    elif method == "xz":  # the default preset is several times slower, for a few percent
        with lzma.LZMAFile(target, "wb", preset=1) as squeezed:
            yield squeezed
    else:
        yield target
