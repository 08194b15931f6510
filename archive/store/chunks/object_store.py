"""A place outside the database that holds named files, such as packs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence


class Shelf(ABC):
    """A failure that is not about one file raises LocationError, or NoRoomError."""

    location: str
    folder: str | None = None
    readers: int | None = None

    @abstractmethod
    def write(self, name: str, pieces: Sequence[bytes]) -> None:
        """The file appears whole or not at all, and survives a power cut once this returns."""

    @abstractmethod
    def create(self, name: str, content: bytes) -> None:
        """Write a file as `write` does, unless it exists."""

    @abstractmethod
    def list_files(self) -> Iterator[tuple[str, int]]:
        """Yield the name and size of each file in the shelf's own subfolders, and perhaps more."""

    @abstractmethod
    def read(self, name: str, start: int, count: int) -> bytes | None:
        """Fewer bytes if the file ends or cannot be read; None if there is no such file."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """With whatever an interrupted `write` left of it. It need not exist."""

    @abstractmethod
    def is_vacant(self) -> bool:
        """Whether it holds nothing, or could be made."""

    def make(self) -> None:  # noqa: B027
        """Before the first `write`."""
