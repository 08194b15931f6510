"""This module defines the interface of the places that can hold packs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence


class ObjectStore(ABC):
    """An object store is a place outside the database that holds named files, such as packs.

    A failure that is not about one file raises LocationError or NoRoomError.
    """

    location: str
    folder: str | None = None
    readers: int | None = None

    @abstractmethod
    def write(self, name: str, pieces: Sequence[bytes]) -> None:
        """Write a file, which appears whole or not at all.

        Once this returns, the file survives a power cut.
        """

    @abstractmethod
    def create(self, name: str, content: bytes) -> None:
        """Write a file as `write` does, unless it exists."""

    @abstractmethod
    def list_files(self) -> Iterator[tuple[str, int]]:
        """Yield the name and size of each file in the store's subfolders, and perhaps of others."""

    @abstractmethod
    def read(self, name: str, start: int, count: int) -> bytes | None:
        """Return a range of a file's bytes, or None if there is no such file.

        The result is shorter than `count` if the file ends or cannot be read.
        """

    @abstractmethod
    def remove(self, name: str) -> None:
        """Delete a file if it exists, and whatever an interrupted `write` left of it."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """Return whether the store is empty, or has yet to be made."""

    def make(self) -> None:  # noqa: B027
        """Make the store if it does not exist. This must precede the first `write`."""
