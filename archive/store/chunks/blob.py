"""This module reads the bytes of a stored part from its chunks."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from functools import cached_property

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.model.blobs import Blob
from archive.store import schema
from archive.store.chunks import threads
from archive.store.chunks.backend import MISSING_CHUNK, ChunkStore
from archive.store.chunks.codec import CHUNK_BYTES, decompress_chunk
from archive.store.chunks.configure import get_readable_chunk_store
from archive.store.db.session import Session

# A part may have these three streams of chunks.
DATA_STREAM, HEAP_STREAM, CELLS_STREAM = range(3)

_SELECT_DIGEST = sa.select(schema.pieces.c.digest).where(
    *(key == sa.bindparam(key.name) for key in schema.pieces.primary_key)
)
_SELECT_DIGESTS = (
    sa.select(schema.pieces.c.digest)
    .filter_by(data_id=sa.bindparam("data_id"), stream=sa.bindparam("stream"))
    .order_by(schema.pieces.c.sequence)
)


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

    def chunk_digests(self) -> Sequence[bytes]:
        digests = self._session.column(_SELECT_DIGESTS, **self._key)
        if len(digests) * CHUNK_BYTES < self.size:
            raise IntegrityError(MISSING_CHUNK)
        return digests

    def _find_digest(self, sequence: int) -> bytes:
        digest = self._session.value(_SELECT_DIGEST, sequence=sequence, **self._key)
        if digest is None:
            raise IntegrityError(MISSING_CHUNK)
        return digest

    def _locate(self, sequence: int) -> Callable[[], bytes]:
        """Return a function that fetches and decompresses a chunk, and that any thread may call."""
        fetch = self._chunk_store.locate(self._session, self._find_digest(sequence))
        return lambda: decompress_chunk(
            fetch(), min(CHUNK_BYTES, self.size - sequence * CHUNK_BYTES)
        )

    def _read_chunk(self, sequence: int, fetching: Future[bytes] | None = None) -> bytes:
        """Return a chunk's bytes, even if another database has moved it to another pack."""
        fetch = fetching.result if fetching else self._locate(sequence)
        try:
            return fetch()
        except IntegrityError:
            if not self._chunk_store.find_moved(self._session, [self._find_digest(sequence)]):
                raise
        return self._locate(sequence)()

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        slices = []
        while offset < end:
            sequence, within = divmod(offset, CHUNK_BYTES)
            if self._last_chunk[0] != sequence:
                self._last_chunk = sequence, self._read_chunk(sequence)
            slices.append(self._last_chunk[1][within : within + end - offset])
            offset += len(slices[-1])
        return b"".join(slices)

    def drop_cache(self) -> None:
        self._last_chunk = -1, b""

    def pieces(self) -> Iterator[bytes]:
        if self.size <= CHUNK_BYTES:
            if self.size:
                yield self._read_chunk(0)
            return
        pending: deque[tuple[int, Future[bytes]]] = deque()
        pool = threads.get_thread_pool(self._chunk_store.readers)
        for sequence in range(-(-self.size // CHUNK_BYTES)):
            pending.append((sequence, pool.submit(self._locate(sequence))))
            if len(pending) > (1 if self._session.time_limit else threads.MAX_CHUNKS_IN_FLIGHT):
                yield self._read_chunk(*pending.popleft())
        while pending:
            yield self._read_chunk(*pending.popleft())
