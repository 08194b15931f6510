"""Reading the chunks of a part."""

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
from archive.store.chunks.backend import MISSING, Home
from archive.store.chunks.codec import CHUNK, unpack
from archive.store.chunks.configure import for_reading
from archive.store.db.session import Session

DATA, HEAP, CELLS = range(3)  # the streams that a part may have

_DIGEST = sa.select(schema.pieces.c.digest).where(
    *(key == sa.bindparam(key.name) for key in schema.pieces.primary_key)
)
_DIGESTS = (
    sa.select(schema.pieces.c.digest)
    .filter_by(data_id=sa.bindparam("data_id"), stream=sa.bindparam("stream"))
    .order_by(schema.pieces.c.sequence)
)


class StoredBlob(Blob):
    def __init__(self, session: Session, data_id: int, stream: int, size: int) -> None:
        self._session = session
        self._key = {"data_id": data_id, "stream": stream}
        self.size = size
        self._last = -1, b""

    @cached_property
    def _home(self) -> Home:
        return for_reading(self._session)

    def chunk_digests(self) -> Sequence[bytes]:
        digests = self._session.column(_DIGESTS, **self._key)
        if len(digests) * CHUNK < self.size:
            raise IntegrityError(MISSING)
        return digests

    def _digest(self, sequence: int) -> bytes:
        digest = self._session.value(_DIGEST, sequence=sequence, **self._key)
        if digest is None:
            raise IntegrityError(MISSING)
        return digest

    def _locate(self, sequence: int) -> Callable[[], bytes]:
        """A function that gives the chunk's bytes, in any thread."""
        fetch = self._home.locate(self._session, self._digest(sequence))
        return lambda: unpack(fetch(), min(CHUNK, self.size - sequence * CHUNK))

    def _chunk(self, sequence: int, fetching: Future[bytes] | None = None) -> bytes:
        """Return a chunk's bytes, even if another database has moved it to another pack."""
        fetch = fetching.result if fetching else self._locate(sequence)
        try:
            return fetch()
        except IntegrityError:
            if not self._home.find_moved(self._session, [self._digest(sequence)]):
                raise
        return self._locate(sequence)()

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        found = []
        while offset < end:
            sequence, within = divmod(offset, CHUNK)
            if self._last[0] != sequence:
                self._last = sequence, self._chunk(sequence)
            found.append(self._last[1][within : within + end - offset])
            offset += len(found[-1])
        return b"".join(found)

    def pieces(self) -> Iterator[bytes]:
        if self.size <= CHUNK:
            if self.size:
                yield self._chunk(0)
            return
        working: deque[tuple[int, Future[bytes]]] = deque()
        pool = threads.pool(self._home.readers)
        for sequence in range(-(-self.size // CHUNK)):
            working.append((sequence, pool.submit(self._locate(sequence))))
            if len(working) > (1 if self._session.allowance else threads.IN_FLIGHT):
                yield self._chunk(*working.popleft())
        while working:
            yield self._chunk(*working.popleft())
