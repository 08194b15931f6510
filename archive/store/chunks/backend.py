"""This module defines the interface of a chunk store.

Every chunk store keeps these promises, which `tests/store/test_chunk_stores.py` checks:

1. Once `put` has returned, its chunks survive a power cut.
2. A chunk stays while a file or a claim refers to it, and while any snapshot could see it.
3. Putting a chunk again repairs a damaged copy of it.
4. Only one database changes the store, and that one deletes no chunk that it has never known.

A claim is a row that protects a chunk between its own commit and the commit of its file.
"""

from __future__ import annotations

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import ClassVar

import sqlalchemy as sa

from archive.errors import DatabaseError
from archive.store import schema
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session

MISSING_CHUNK = "a stored chunk is missing"
CORRUPT_CHUNK = "a stored chunk is corrupt"
CompressedChunks = Mapping[bytes, bytes]  # The keys are the chunks' digests.


class LocationError(DatabaseError):
    """The folder or bucket of the arrays cannot be used.

    This says nothing about any stored file.
    """


def claim_chunks(session: Session, owner: str, digests: Iterable[bytes]) -> None:
    """Protect chunks from deletion until `owner` releases its claims or is found to be dead."""
    rows = [{"owner": owner, "created": time.time(), "digest": digest} for digest in digests]
    session.execute_many(session.upsert(schema.claims).on_conflict_do_nothing(), rows)


def release_claims(session: Session, owner: str) -> None:
    session.execute(schema.claims.delete().where(schema.claims.c.owner == owner))


class ChunkStore(ABC):
    """A chunk store keeps an archive's compressed chunks, in its database or outside it."""

    index: ClassVar[sa.Table]  # This table has a row for each chunk, keyed by `digest`.
    put_bytes: ClassVar[int]  # One `put` is most efficient with about this much.
    batch_bytes: ClassVar[int]  # Small files are best committed in batches of this size.
    location: str | None = None  # This is None if the chunks are in the database.
    folder: str | None = None  # This repeats `location` if that is on a file system.
    # So many threads fetch chunks. None lets the number of cores decide.
    readers: int | None = None

    def __init__(self, database: Database) -> None:
        self.database = database

    def find_present(self, session: Session, digests: Sequence[bytes]) -> set[bytes]:
        """Return the digests that the index lists, out of those given. No chunk is read."""
        digest = self.index.c.digest
        return {
            row.digest
            for row in session.execute_for_members(
                sa.select(digest).where(digest.in_(MEMBERS)), digests
            )
        }

    @abstractmethod
    def check(self) -> None:
        """Raise LocationError unless the store can be reached and belongs to this archive."""

    def require_ownership(self) -> None:
        """Do what `check` does, and raise DatabaseError unless this database may change chunks."""
        self.check()

    def explain_if_twin(self, session: Session) -> str | None:
        """Return what to tell the user if another database owns the chunks."""
        self.check()
        return None

    @abstractmethod
    def put(self, compressed: CompressedChunks, owner: str, stop: threading.Event) -> set[bytes]:
        """Store and claim chunks, in commits of their own. Return the digests that may be new."""

    @abstractmethod
    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        """Return a function that fetches a compressed chunk, and that any thread may call.

        Both this method and that function may raise IntegrityError.
        """

    @abstractmethod
    def read_ahead(self, session: Session, digests: Sequence[bytes]) -> None:
        """Read in one statement the rows that it will take to locate these chunks."""

    def locate_several(
        self, session: Session, digests: Sequence[bytes]
    ) -> Iterator[Callable[[], bytes]]:
        """Yield what `locate` gives for each chunk. A store may fetch neighbours together."""
        return (self.locate(session, digest) for digest in digests)

    def find_moved(self, session: Session, digests: Sequence[bytes]) -> bool:
        """Look for unreadable chunks elsewhere. Return whether `locate` now knows another place."""
        return False

    def find_lost(self) -> list[bytes]:
        """Return the chunks whose packs are missing or cut short. No chunk is read."""
        return []

    @abstractmethod
    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        """Delete the selected chunks, and return how many. No other writer may be at work."""

    @abstractmethod
    def tidy(self, deleted: int = 0) -> None:
        """Free the disk space of deleted chunks, as far as open readers allow.

        `deleted` is the number of chunks that the caller has just deleted.
        """

    def size(self, session: Session) -> int:
        """Return the number of bytes that the store takes outside the database."""
        return 0

    def explain_leftovers(self, session: Session) -> list[str]:
        """Return a message for each reason why deleted chunks still take disk space."""
        return []

    def salvage(self, session: Session) -> Iterator[tuple[bytes, bytes]]:
        """Yield the digest and bytes of chunks that a damaged index may hide from `locate`."""
        return iter(())
