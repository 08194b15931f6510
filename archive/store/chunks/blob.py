"""This module reads the bytes of a stored part from its chunks."""

from __future__ import annotations

from bisect import bisect_right
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, partial
from itertools import chain

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.model.blobs import Blob
from archive.store import schema
from archive.store.chunks import threads
from archive.store.chunks.backend import MISSING_CHUNK, ChunkStore
from archive.store.chunks.codec import CHUNK_BYTES, decompress_chunk
from archive.store.chunks.configure import get_readable_chunk_store
from archive.store.db.lookups import Lookup
from archive.store.db.session import Session

# A part may have these streams of chunks. The last holds a file that tables are read from.
DATA_STREAM, HEAP_STREAM, CELLS_STREAM, SOURCE_STREAM = range(4)
_MIN_SHARED_CHUNK_BYTES = 1 << 10  # This is part of the database format.
_CHUNKS_PER_REQUEST = 8  # A bucket gives up to this many neighbouring chunks in one request.

_SELECT_DIGESTS = (
    sa.select(schema.pieces.c.digest)
    .filter_by(data_id=sa.bindparam("data_id"), stream=sa.bindparam("stream"))
    .order_by(schema.pieces.c.sequence)
)
_SELECT_SOME_DIGESTS = _SELECT_DIGESTS.where(
    schema.pieces.c.sequence.between(sa.bindparam("first"), sa.bindparam("last"))
)
_PIECES = Lookup(schema.pieces.select(), *schema.pieces.c["data_id", "stream", "sequence"])


def read_chunks_ahead(session: Session, data_ids: Iterable[int]) -> None:
    """Read ahead what the database holds of the chunks of these parts. They must be small."""
    pieces = _PIECES.read_ahead(session, data_ids)
    get_readable_chunk_store(session).read_ahead(session, [piece.digest for piece in pieces])


class ChunkBorders:
    """This says where a stream is cut into chunks: after every mebibyte, and at its end.

    What follows a source's last whole mebibyte is cut into falling powers of two. A log that grows
    thus shares all but its last kilobyte with its next version, and needs only a few chunks.
    """

    def __init__(self, size: int, stream: int) -> None:
        self._whole_chunks = size // CHUNK_BYTES
        self._tail, step = [self._whole_chunks * CHUNK_BYTES], CHUNK_BYTES // 2
        while stream == SOURCE_STREAM and step >= _MIN_SHARED_CHUNK_BYTES:
            if self._tail[-1] + step <= size:
                self._tail.append(self._tail[-1] + step)
            step //= 2
        if self._tail[-1] < size:
            self._tail.append(size)
        self.count = self._whole_chunks + len(self._tail) - 1

    def start(self, sequence: int) -> int:
        in_tail = sequence - self._whole_chunks
        return sequence * CHUNK_BYTES if in_tail < 0 else self._tail[in_tail]

    def size(self, sequence: int) -> int:
        return self.start(sequence + 1) - self.start(sequence)

    def sequence_at(self, offset: int) -> int:
        """Return the number of the chunk that holds a byte."""
        in_tail = bisect_right(self._tail, offset) - 1
        return offset // CHUNK_BYTES if in_tail < 0 else self._whole_chunks + in_tail


def _fetch_and_decompress(fetch: Callable[[], bytes], size: int) -> bytes:
    return decompress_chunk(fetch(), size)


class StoredBlob(Blob):
    """A stored blob is one stream of a part. Its chunks are fetched and decompressed on demand."""

    def __init__(self, session: Session, data_id: int, stream: int, size: int) -> None:
        self._session = session
        self._key = {"data_id": data_id, "stream": stream}
        self.size = size
        self._last_chunk = -1, b""

    @cached_property
    def _chunk_store(self) -> ChunkStore:
        return get_readable_chunk_store(self._session)

    @cached_property
    def _borders(self) -> ChunkBorders:
        return ChunkBorders(self.size, self._key["stream"])

    def chunk_digests(self) -> Sequence[bytes]:
        digests = self._session.column(_SELECT_DIGESTS, **self._key)
        if len(digests) < self._borders.count:
            raise IntegrityError(MISSING_CHUNK)
        return digests

    def _find_digests(self, wanted: range) -> Sequence[bytes]:
        digests: Sequence[bytes]
        if ahead := _PIECES.find_ahead(self._session, self._key["data_id"]):
            stream = self._key["stream"]
            digests = [
                row.digest for row in ahead if row.stream == stream and row.sequence in wanted
            ]
        else:
            bounds = {"first": wanted.start, "last": wanted.stop - 1}
            digests = self._session.column(_SELECT_SOME_DIGESTS, **bounds, **self._key)
        if len(digests) < len(wanted):
            raise IntegrityError(MISSING_CHUNK)
        return digests

    def _locate(self, wanted: range) -> Iterator[Callable[[], bytes]]:
        """Yield functions that each fetch and decompress a chunk, and that any thread may call."""
        fetchers = self._chunk_store.locate_several(self._session, self._find_digests(wanted))
        for sequence, fetch in zip(wanted, fetchers, strict=True):
            yield partial(_fetch_and_decompress, fetch, self._borders.size(sequence))

    def _finish_chunk(self, sequence: int, fetch: Callable[[], bytes]) -> bytes:
        """Return a chunk's bytes, even if another database has moved it to another pack."""
        alone = range(sequence, sequence + 1)
        try:
            return fetch()
        except IntegrityError:
            if not self._chunk_store.find_moved(self._session, self._find_digests(alone)):
                raise
        return next(self._locate(alone))()

    def _read_chunks(self, wanted: range) -> Iterator[bytes]:
        """Yield chunks in order. Several are fetched and decompressed ahead, by other threads."""
        if not wanted:
            return
        if len(wanted) == 1:
            yield from map(self._finish_chunk, wanted, self._locate(wanted))
            return
        readers = self._chunk_store.readers
        pool, ahead = threads.get_thread_pool(readers), readers or threads.MAX_CHUNKS_IN_FLIGHT
        ahead = 1 if self._session.time_limit else ahead
        pending: deque[tuple[int, Callable[[], bytes]]] = deque()
        for start in range(0, len(wanted), _CHUNKS_PER_REQUEST):
            group = wanted[start : start + _CHUNKS_PER_REQUEST]
            for sequence, fetch in zip(group, self._locate(group), strict=True):
                pending.append((sequence, pool.submit(fetch).result))
                if len(pending) > ahead:
                    yield self._finish_chunk(*pending.popleft())
        while pending:
            yield self._finish_chunk(*pending.popleft())

    def read(self, offset: int, count: int) -> bytes:
        return b"".join(self.read_in_pieces(offset, count))

    def read_in_pieces(self, offset: int, count: int) -> Iterator[bytes]:
        end = min(offset + count, self.size)
        if offset >= end:
            return
        wanted = range(self._borders.sequence_at(offset), self._borders.sequence_at(end - 1) + 1)
        last_sequence, last_chunk = self._last_chunk
        cached = [last_chunk] if last_sequence == wanted.start else []
        chunks = chain(cached, self._read_chunks(wanted[len(cached) :]))
        for sequence, chunk in zip(wanted, chunks, strict=True):
            self._last_chunk, start = (sequence, chunk), self._borders.start(sequence)
            yield chunk[max(offset - start, 0) : end - start]

    def drop_cache(self) -> None:
        self._last_chunk = -1, b""

    def pieces(self) -> Iterator[bytes]:
        return self._read_chunks(range(self._borders.count))
