"""This module writes chunks, either ahead of the commit that refers to them or within it."""

from __future__ import annotations

import hashlib
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from archive.errors import IntegrityError, StoppedError
from archive.store.chunks import codec, in_database, threads
from archive.store.chunks.backend import ChunkStore
from archive.store.chunks.configure import get_chunk_store
from archive.store.db.session import Session
from archive.system import processes

PreparedChunk = tuple[bytes, bytes] | None  # The pair is a digest and its compressed chunk.


def _hash_and_compress(raw: bytes, item_size: int) -> PreparedChunk:
    return hashlib.sha256(raw).digest(), codec.compress_chunk(raw, item_size)


class ChunkWriter:
    """A chunk writer collects the chunks of the files of one commit.

    When they grow large, they are committed ahead under a claim, which `forget` respects.
    """

    def __init__(self, chunk_store: ChunkStore) -> None:
        self._chunk_store, self._database = chunk_store, chunk_store.database
        self._cancelled = threading.Event()
        self._needed: set[bytes] = set()
        self.owner = processes.new_process_token()
        self._preparing: deque[tuple[list[bytes], Future[PreparedChunk]]] = deque()
        self._buffered: dict[bytes, bytes] = {}
        self._buffered_bytes = 0
        self._claimed: set[bytes] = set()
        self._new: set[bytes] = set()
        self._committer = ThreadPoolExecutor(1, "commit")
        self._committing: Future[set[bytes]] | None = None

    def add(self, digests: list[bytes], raw: bytes, item_size: int) -> None:
        """Add a chunk. Its digest is appended to `digests`, by the time `settle` returns."""
        self.add_prepared(
            digests, lambda: _hash_and_compress(raw, item_size), small=len(raw) < codec.CHUNK_BYTES
        )

    def add_prepared(
        self, digests: list[bytes], prepare: Callable[[], PreparedChunk], *, small: bool
    ) -> None:
        """Add the chunk that `prepare` returns, if it returns one.

        Another thread calls `prepare`, unless the chunk is `small` and no other is waiting.
        """
        if self._database.stop and self._database.stop.is_set():
            raise StoppedError("it was stopped")
        if small and not self._preparing:
            self._buffer(digests, prepare())
            return
        self._preparing.append((digests, threads.get_thread_pool().submit(prepare)))
        if len(self._preparing) > threads.MAX_CHUNKS_IN_FLIGHT:
            self._collect_oldest()

    def _collect_oldest(self) -> None:
        digests, future = self._preparing.popleft()
        self._buffer(digests, future.result())

    def _buffer(self, digests: list[bytes], prepared: PreparedChunk) -> None:
        if prepared is None:
            return
        digest, data = prepared
        digests.append(digest)
        if digest not in self._claimed and digest not in self._buffered:
            self._buffered[digest] = data
            self._buffered_bytes += len(data)
        if self._buffered_bytes > self._chunk_store.put_bytes:
            self._commit_ahead()

    def _commit_ahead(self) -> None:
        self._wait_for_commit()
        self._claimed.update(self._buffered)
        put = self._chunk_store.put
        self._committing = self._committer.submit(put, self._buffered, self.owner, self._cancelled)
        self._buffered, self._buffered_bytes = {}, 0

    def _wait_for_commit(self) -> None:
        committing, self._committing = self._committing, None
        if committing:
            while not wait([committing], timeout=0.2).done:
                if self._database.stop and self._database.stop.is_set():
                    self._cancelled.set()
            self._new |= committing.result()

    def settle(self, *, commit_all: bool = False) -> None:
        """Finish preparing the chunks, and wait until those that must go ahead are committed.

        Only chunks that lie in the database can wait for the commit of their files. If `commit_all`
        is true, they are committed ahead too.
        """
        while self._preparing:
            self._collect_oldest()
        if self._buffered and (commit_all or self._chunk_store.location):
            self._commit_ahead()
        self._wait_for_commit()

    def write(self, session: Session, needed: set[bytes]) -> None:
        """Store the `needed` chunks that are left, in the transaction that refers to them.

        Raise IntegrityError if any that were committed ahead have gone.
        """
        committed_ahead = list(needed & self._claimed)
        self._needed = needed
        chunk_store = get_chunk_store(session)
        if chunk_store.location != self._chunk_store.location or len(
            chunk_store.find_present(session, committed_ahead)
        ) < len(committed_ahead):
            raise IntegrityError(
                "chunks were deleted or moved during the ingest", remedy="Run it again"
            )
        in_database.insert_chunks(
            session, {digest: self._buffered[digest] for digest in needed & self._buffered.keys()}
        )

    @property
    def buffered_bytes(self) -> int:
        """Return the number of bytes that `write` may add to the database."""
        return self._buffered_bytes

    @property
    def has_claims(self) -> bool:
        return bool(self._claimed)

    @property
    def has_unused(self) -> bool:
        """Return whether new chunks were committed ahead that the last `write` did not need."""
        return not self._new <= self._needed

    def close(self) -> None:
        self._cancelled.set()
        self._committer.shutdown()
