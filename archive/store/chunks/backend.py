"""What a home of chunks does. `tests/store/test_chunk_stores.py` holds each one to it.

1. A chunk that `put` has returned from survives a power cut.
2. A chunk stays while a file or a claim refers to it, and for any snapshot that could see it.
3. Putting a chunk again heals it.
4. Only one database changes it, and that one deletes no chunk that it has never known.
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

MISSING = "a stored chunk is missing"
Packed = Mapping[bytes, bytes]  # compressed chunks, by digest


class LocationError(DatabaseError):
    """The place of the arrays cannot be used. That says nothing about any file in it."""


def claim(session: Session, owner: str, digests: Iterable[bytes]) -> None:
    rows = [{"owner": owner, "created": time.time(), "digest": digest} for digest in digests]
    session.each(session.upsert(schema.claims).on_conflict_do_nothing(), rows)


def release_claims(session: Session, owner: str) -> None:
    session.execute(schema.claims.delete().where(schema.claims.c.owner == owner))


class Home(ABC):
    index: ClassVar[sa.Table]  # has a row for each chunk, under its `digest`
    put_bytes: ClassVar[int]  # of chunks, that are best put at once
    batch_bytes: ClassVar[int]  # of small files, that are best stored at once
    location: str | None = None  # None for the database
    folder: str | None = None  # the same, if it is on a file system
    readers: int | None = None  # threads that fetch chunks; by default they follow the cores

    def __init__(self, database: Database) -> None:
        self.database = database

    def held(self, session: Session, digests: Sequence[bytes]) -> set[bytes]:
        digest = self.index.c.digest
        return {
            row.digest
            for row in session.among(sa.select(digest).where(digest.in_(MEMBERS)), digests)
        }

    @abstractmethod
    def check(self) -> None:
        """Raise LocationError unless it is there, and is this archive's."""

    def require_ownership(self) -> None:
        """As `check`, and raise DatabaseError unless this database may add and delete chunks."""
        self.check()

    def explain_if_twin(self, session: Session) -> str | None:
        """Return what to tell the user if another database owns the chunks."""
        self.check()
        return None

    @abstractmethod
    def put(self, packed: Packed, owner: str, stop: threading.Event) -> set[bytes]:
        """Store chunks under a claim, in commits of their own. Returns those that may be new."""

    @abstractmethod
    def locate(self, session: Session, digest: bytes) -> Callable[[], bytes]:
        """A function that gives the chunk, in any thread. Both may raise IntegrityError."""

    def find_moved(self, session: Session, digests: Sequence[bytes]) -> bool:
        """Seek chunks that could not be read. Return whether `locate` now knows another place."""
        return False

    def find_lost(self) -> list[bytes]:
        """Return the chunks whose packs are missing or cut short. No chunk is read."""
        return []

    @abstractmethod
    def delete(self, session: Session, digests: sa.CompoundSelect) -> int:
        """Returns how many went. No other writer may be at work."""

    @abstractmethod
    def tidy(self, deleted: int = 0) -> None:
        """Give back the room of chunks that were deleted, as far as readers allow."""

    def size(self, session: Session) -> int:
        """The bytes that it takes outside the database."""
        return 0

    def explain_leftovers(self, session: Session) -> list[str]:
        """Return a sentence for each reason why deleted chunks still take room."""
        return []

    def salvage(self, session: Session) -> Iterator[tuple[bytes, bytes]]:
        """Digests and chunks that a damaged index may hide from `locate`."""
        return iter(())
