"""A blob is a run of bytes that is read on demand, wherever it lies."""

from __future__ import annotations

import errno
import io
import operator
import os
import tempfile
import weakref
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import accumulate
from typing import Any

from archive.errors import DamagedFileError
from archive.system import disk

PIECE_BYTES = 1 << 20
_MAX_IN_MEMORY_BYTES = 8 << 20
_PEEK_BYTES = 1024
_MAX_WAITING_PIECES = 16  # This many pieces may wait for another thread.


class Blob(ABC):
    size: int
    archived = True  # This is false for an array that is left in the original.

    @abstractmethod
    def read(self, offset: int, count: int) -> bytes:
        """Return `count` bytes from `offset`, or fewer at the end."""

    def read_in_pieces(self, offset: int, count: int) -> Iterator[bytes]:
        """Yield what `read` gives, in whatever pieces spare a copy."""
        yield self.read(offset, count)

    def pieces(self) -> Iterator[bytes]:
        """Yield the whole content in order, about a mebibyte at a time."""
        for offset in range(0, self.size, PIECE_BYTES):
            yield self.read(offset, PIECE_BYTES)

    def drop_cache(self) -> None:  # noqa: B027
        """Free whatever was kept to speed up the next read. The blob stays readable."""


class BytesBlob(Blob):
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.size = len(content)

    def read(self, offset: int, count: int) -> bytes:
        return self.content[offset : offset + count]


EMPTY = BytesBlob(b"")


class OpenFile(Blob):
    def __init__(self, descriptor: int, size: int) -> None:
        self._descriptor = descriptor
        self.size = size

    def _read_some(self, count: int, offset: int) -> bytes:
        return disk.read_at(self._descriptor, count, offset)

    def read(self, offset: int, count: int) -> bytes:
        count = max(0, min(count, self.size - offset))
        content = self._read_some(count, offset)
        while len(content) < count:
            more = self._read_some(count - len(content), offset + len(content))
            if not more:
                raise DamagedFileError(
                    f"the file shrank to {offset + len(content)} bytes while it was being read"
                )
            content += more
        return content


class SharedFile(OpenFile):
    """This is a user's file, which another program may lock, replace or remove at any time."""

    def __init__(self, status: os.stat_result, read: Callable[[int, int], bytes]) -> None:
        self.status, self.size, self._read = status, status.st_size, read
        # This is kept, since a reader of some format may take the error for damage to the file.
        self.failure: OSError | None = None

    def _read_some(self, count: int, offset: int) -> bytes:
        if self.failure:
            raise self.failure
        try:
            return self._read(count, offset)
        except OSError as error:
            self.failure = error
            raise


@contextmanager
def open_disk_file(path: str | bytes) -> Iterator[SharedFile]:
    """Yield a file on disk as a blob, without getting in the way of the program that writes it."""
    with disk.open_for_reading(path) as (status, read):
        yield SharedFile(status, read)


def spool_pieces(pieces: Iterable[bytes]) -> Blob:
    """Gather pieces in memory or, if they are large, in a file that lasts as long as the blob."""
    start, size, remaining = [], 0, iter(pieces)
    for piece in remaining:
        start.append(piece)
        if (size := size + len(piece)) > _MAX_IN_MEMORY_BYTES:
            with tempfile.TemporaryFile() as spool:
                spool.writelines(start)
                spool.writelines(remaining)
                descriptor = os.dup(spool.fileno())
                blob = OpenFile(descriptor, spool.tell())
                weakref.finalize(blob, os.close, descriptor)
                return blob
    return BytesBlob(b"".join(start))


class BlobReader(io.RawIOBase):
    """This presents a blob as a binary file."""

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
            raise OSError("an offset in it points before the start of the file")
        self.offset = origin + offset
        return self.offset

    def readinto(self, buffer: Any) -> int:
        found = self._source.read(self.offset, len(buffer))
        buffer[: len(found)] = found
        self.offset += len(found)
        return len(found)


class BlobFile(io.BufferedIOBase):
    """This presents a blob that has its own cache as a binary file, which never reads ahead."""

    mode = "rb"

    def __init__(self, source: Blob, name: str) -> None:
        self._source, self._name, self._offset = source, name, 0

    def __repr__(self) -> str:
        return f"<stored file {self._name!r}>"

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        if self.closed:
            raise ValueError(f"{self._name} is closed")
        return self._offset

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self.tell(), io.SEEK_END: self._source.size}
        if whence not in origins or origins[whence] + offset < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL), self._name)
        self._offset = origins[whence] + operator.index(offset)
        return self._offset

    def read(self, size: int | None = -1) -> bytes:
        count = self._source.size if size is None or size < 0 else operator.index(size)
        found = self._source.read(self.tell(), count)
        self._offset += len(found)
        return found

    read1 = read

    def peek(self, size: int = 0) -> bytes:
        """Return the next bytes, and stay before them. `readline` would be slow without this."""
        return self._source.read(self.tell(), max(size, _PEEK_BYTES))


class Window(Blob):
    """A window is a stretch of another blob."""

    def __init__(self, whole: Blob, offset: int, size: int) -> None:
        self.whole = whole
        self.offset = offset
        self.size = size

    def read(self, offset: int, count: int) -> bytes:
        count = min(count, self.size - offset)
        return self.whole.read(self.offset + offset, count) if count > 0 else b""


class JoinedBlob(Blob):
    """This blob is several others, end to end."""

    def __init__(self, blobs: Iterable[Blob]) -> None:
        self._blobs = [blob for blob in blobs if blob.size]
        self._starts = [0, *accumulate(blob.size for blob in self._blobs)]
        self.size = self._starts[-1]
        self._last_read: Blob = EMPTY

    def read(self, offset: int, count: int) -> bytes:
        return b"".join(self.read_in_pieces(offset, count))

    def read_in_pieces(self, offset: int, count: int) -> Iterator[bytes]:
        end = min(offset + count, self.size)
        index = bisect_right(self._starts, offset) - 1
        while offset < end:
            blob = self._blobs[index]
            if blob is not self._last_read:
                # A cache for each of many parts could add up to the whole file.
                self._last_read.drop_cache()
                self._last_read = blob
            yield from blob.read_in_pieces(offset - self._starts[index], end - offset)
            index += 1
            offset = self._starts[index]

    def pieces(self) -> Iterator[bytes]:
        for blob in self._blobs:
            yield from blob.pieces()


def regroup_pieces(pieces: Iterable[bytes], size: int) -> Iterator[bytes]:
    """Cut a stream anew into pieces of exactly `size` bytes, and a last shorter one."""
    buffer = bytearray()
    for piece in pieces:
        if not buffer and len(piece) == size:
            yield piece
            continue
        buffer += piece
        while len(buffer) >= size:
            yield bytes(buffer[:size])
            del buffer[:size]
    if buffer:
        yield bytes(buffer)


class GeneratedBlob(Blob):
    """These bytes are made anew, from the start, each time that they are needed."""

    def __init__(self, size: int, make: Callable[[], Iterable[bytes]]) -> None:
        self.size, self._make = size, make

    def pieces(self) -> Iterator[bytes]:
        return iter(self._make())

    def read(self, offset: int, count: int) -> bytes:
        found, at = [], 0
        for piece in self.pieces():
            found.append(piece[max(offset - at, 0) : offset + count - at])
            at += len(piece)
            if at >= offset + count:
                break
        return b"".join(found)


class RebuiltBlob(Blob):
    """A short blob, such as a header, that is built for each read and so takes no memory."""

    def __init__(self, build: Callable[[], bytes]) -> None:
        self.size, self._build = len(build()), build

    def read(self, offset: int, count: int) -> bytes:
        return self._build()[offset : offset + count]

    def pieces(self) -> Iterator[bytes]:
        yield self._build()


class Relay:
    """A relay hands pieces to a function in order, in a thread from the first large one on."""

    def __init__(self, take: Callable[[bytes], object]) -> None:
        self._take = take
        self._thread: ThreadPoolExecutor | None = None
        self._pending: deque[Future[object]] = deque()

    def __enter__(self) -> Callable[[bytes], None]:
        return self._give

    def _give(self, piece: bytes) -> None:
        if not self._pending and len(piece) < PIECE_BYTES:
            self._take(piece)
            return
        self._thread = self._thread or ThreadPoolExecutor(1)
        self._pending.append(self._thread.submit(self._take, piece))
        if len(self._pending) > _MAX_WAITING_PIECES:
            self._pending.popleft().result()

    def __exit__(self, failure: type | None, *_: object) -> None:
        if self._thread:
            self._thread.shutdown(cancel_futures=failure is not None)
        for work in self._pending if failure is None else ():
            work.result()
