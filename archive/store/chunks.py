"""Arrays and heaps as compressed chunks, each kept once under the hash of its bytes."""

from __future__ import annotations

import hashlib
import os
import threading
import time
from collections import deque
from collections.abc import Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache

import sqlalchemy as sa

from archive.errors import IntegrityError, StoppedError
from archive.model.blobs import Blob
from archive.store import owners, schema
from archive.store.codec import CHUNK, pack, unpack
from archive.store.database import Database
from archive.store.session import MEMBERS, Session

DATA, HEAP, CELLS = range(3)  # the streams that a part may have
_IN_FLIGHT = 8
_COMMIT_AHEAD = 16 << 20

_PRESENT = sa.select(schema.chunks.c.digest).where(schema.chunks.c.digest.in_(MEMBERS))
_PIECE = (
    sa.select(schema.chunks.c.data)
    .join_from(schema.pieces, schema.chunks, schema.chunks.c.digest == schema.pieces.c.digest)
    .where(*(key == sa.bindparam(key.name) for key in schema.pieces.primary_key))
)


@cache
def _threads(pid: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(min(os.cpu_count() or 1, 4), "chunks")


def _prepare(raw: bytes, item_size: int) -> tuple[bytes, bytes]:
    return hashlib.sha256(raw).digest(), pack(raw, item_size)


def store(session: Session, packed: Mapping[bytes, bytes]) -> None:
    """Writing over a chunk that differs heals it, for every file that shares it."""
    insert = session.upsert(schema.chunks)
    healing = insert.on_conflict_do_update(
        index_elements=["digest"],
        set_={"data": insert.excluded.data},
        where=schema.chunks.c.data != insert.excluded.data,
    )
    # In one order, so that PostgreSQL writers that share chunks do not deadlock.
    session.each(healing, [{"digest": key, "data": packed[key]} for key in sorted(packed)])


def release_claims(session: Session, owner: str) -> None:
    session.execute(schema.claims.delete().where(schema.claims.c.owner == owner))


class ChunkWriter:
    """Collects the chunks of the files of one commit.

    When they grow large, they are committed ahead under a claim, which `forget` respects.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._ended = threading.Event()
        self._used: set[bytes] = set()
        self.owner = owners.new_owner()
        self._working: deque[tuple[list[bytes], Future[tuple[bytes, bytes]]]] = deque()
        self._held: dict[bytes, bytes] = {}
        self._weight = 0
        self._claimed: set[bytes] = set()
        self._committer = ThreadPoolExecutor(1, "commit")
        self._committing: Future[None] | None = None

    def add(self, digests: list[bytes], raw: bytes, item_size: int) -> None:
        """Take a chunk. Its digest is appended to `digests` by the time `settle` returns."""
        if self._database.stop and self._database.stop.is_set():
            raise StoppedError("it was stopped")
        if len(raw) < CHUNK and not self._working:
            self._hold(digests, *_prepare(raw, item_size))
            return
        self._working.append((digests, _threads(os.getpid()).submit(_prepare, raw, item_size)))
        if len(self._working) > _IN_FLIGHT:
            self._collect()

    def _collect(self) -> None:
        digests, work = self._working.popleft()
        self._hold(digests, *work.result())

    def _hold(self, digests: list[bytes], digest: bytes, data: bytes) -> None:
        digests.append(digest)
        if digest not in self._claimed:
            self._held[digest] = data
            self._weight += len(data)
        if self._weight > _COMMIT_AHEAD:
            self._wait()
            self._claimed.update(self._held)
            self._committing = self._committer.submit(self._commit_ahead, self._held)
            self._held, self._weight = {}, 0

    def _commit_ahead(self, held: dict[bytes, bytes]) -> None:
        self._database.require_room(sum(map(len, held.values())))
        with self._database.write(stop=self._ended) as session:
            store(session, held)
            claim = {"owner": self.owner, "created": time.time()}
            session.each(schema.claims.insert(), [claim | {"digest": digest} for digest in held])

    def _wait(self) -> None:
        committing, self._committing = self._committing, None
        if committing:
            while not wait([committing], timeout=0.2).done:
                if self._database.stop and self._database.stop.is_set():
                    self._ended.set()
            committing.result()

    def settle(self) -> None:
        while self._working:
            self._collect()
        self._wait()

    def write(self, session: Session, needed: set[bytes]) -> None:
        """Store the rest, in the transaction that refers to them."""
        early = list(needed & self._claimed)
        self._used = needed
        if len(session.among(_PRESENT, early)) < len(early):
            raise IntegrityError("chunks were deleted during the ingest; run it again")
        store(session, {digest: self._held[digest] for digest in needed & self._held.keys()})

    @property
    def weight(self) -> int:
        """The bytes that `write` may add."""
        return self._weight

    @property
    def has_claims(self) -> bool:
        return bool(self._claimed)

    @property
    def has_unused(self) -> bool:
        """Whether chunks were committed ahead that the last `write` did not need."""
        return not self._claimed <= self._used

    def close(self) -> None:
        self._ended.set()
        self._committer.shutdown()


class StoredBlob(Blob):
    def __init__(self, session: Session, data_id: int, stream: int, size: int) -> None:
        self._session = session
        self._key = {"data_id": data_id, "stream": stream}
        self.size = size
        self._last = -1, b""

    def _fetch(self, sequence: int) -> tuple[bytes, int]:
        data = self._session.value(_PIECE, sequence=sequence, **self._key)
        if data is None:
            raise IntegrityError("a stored chunk is missing")
        return data, min(CHUNK, self.size - sequence * CHUNK)

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        found = []
        while offset < end:
            sequence, within = divmod(offset, CHUNK)
            if self._last[0] != sequence:
                self._last = sequence, unpack(*self._fetch(sequence))
            found.append(self._last[1][within : within + end - offset])
            offset += len(found[-1])
        return b"".join(found)

    def pieces(self) -> Iterator[bytes]:
        if self.size <= CHUNK:
            if self.size:
                yield unpack(*self._fetch(0))
            return
        working: deque[Future[bytes]] = deque()
        for sequence in range(-(-self.size // CHUNK)):
            working.append(_threads(os.getpid()).submit(unpack, *self._fetch(sequence)))
            if len(working) > (1 if self._session.allowance else _IN_FLIGHT):
                yield working.popleft().result()
        while working:
            yield working.popleft().result()
