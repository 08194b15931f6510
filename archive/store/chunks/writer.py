"""Writing chunks, ahead of the commit that refers to them or with it."""

from __future__ import annotations

import hashlib
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait

from archive.errors import IntegrityError, StoppedError
from archive.store.chunks import codec, in_database, threads
from archive.store.chunks.backend import Home
from archive.store.chunks.configure import of_session
from archive.store.db.session import Session
from archive.system import processes

Prepared = tuple[bytes, bytes] | None  # a digest and its compressed chunk


def _prepare(raw: bytes, item_size: int) -> Prepared:
    return hashlib.sha256(raw).digest(), codec.pack(raw, item_size)


class ChunkWriter:
    """Collects the chunks of the files of one commit.

    When they grow large, they are committed ahead under a claim, which `forget` respects.
    """

    def __init__(self, home: Home) -> None:
        self._home, self._database = home, home.database
        self._ended = threading.Event()
        self._used: set[bytes] = set()
        self.owner = processes.new_owner()
        self._working: deque[tuple[list[bytes], Future[Prepared]]] = deque()
        self._held: dict[bytes, bytes] = {}
        self._weight = 0
        self._claimed: set[bytes] = set()
        self._new: set[bytes] = set()
        self._committer = ThreadPoolExecutor(1, "commit")
        self._committing: Future[set[bytes]] | None = None

    def add(self, digests: list[bytes], raw: bytes, item_size: int) -> None:
        """Take a chunk. Its digest is appended to `digests` by the time `settle` returns."""
        self.take(digests, lambda: _prepare(raw, item_size), small=len(raw) < codec.CHUNK)

    def take(self, digests: list[bytes], prepare: Callable[[], Prepared], *, small: bool) -> None:
        """As `add`. Unless the chunk is `small`, another thread prepares it."""
        if self._database.stop and self._database.stop.is_set():
            raise StoppedError("it was stopped")
        if small and not self._working:
            self._hold(digests, prepare())
            return
        self._working.append((digests, threads.pool().submit(prepare)))
        if len(self._working) > threads.IN_FLIGHT:
            self._collect()

    def _collect(self) -> None:
        digests, work = self._working.popleft()
        self._hold(digests, work.result())

    def _hold(self, digests: list[bytes], prepared: Prepared) -> None:
        if prepared is None:
            return
        digest, data = prepared
        digests.append(digest)
        if digest not in self._claimed and digest not in self._held:
            self._held[digest] = data
            self._weight += len(data)
        if self._weight > self._home.put_bytes:
            self._commit_ahead()

    def _commit_ahead(self) -> None:
        self._wait()
        self._claimed.update(self._held)
        put = self._home.put
        self._committing = self._committer.submit(put, self._held, self.owner, self._ended)
        self._held, self._weight = {}, 0

    def _wait(self) -> None:
        committing, self._committing = self._committing, None
        if committing:
            while not wait([committing], timeout=0.2).done:
                if self._database.stop and self._database.stop.is_set():
                    self._ended.set()
            self._new |= committing.result()

    def settle(self, *, all_ahead: bool = False) -> None:
        """Only chunks that lie in the database can wait for the commit of their files."""
        while self._working:
            self._collect()
        if self._held and (all_ahead or self._home.location):
            self._commit_ahead()
        self._wait()

    def write(self, session: Session, needed: set[bytes]) -> None:
        """Store the rest, in the transaction that refers to them."""
        early = list(needed & self._claimed)
        self._used = needed
        home = of_session(session)
        if home.location != self._home.location or len(home.held(session, early)) < len(early):
            raise IntegrityError("chunks were deleted or moved during the ingest; run it again")
        in_database.store(
            session, {digest: self._held[digest] for digest in needed & self._held.keys()}
        )

    @property
    def weight(self) -> int:
        """The bytes that `write` may add."""
        return self._weight

    @property
    def has_claims(self) -> bool:
        return bool(self._claimed)

    @property
    def has_unused(self) -> bool:
        """Whether new chunks were committed ahead that the last `write` did not need."""
        return not self._new <= self._used

    def close(self) -> None:
        self._ended.set()
        self._committer.shutdown()
