"""Skyledger: an archive database for astronomy files.

Only the names in `__all__` are public. Every submodule is private.
"""

from typing import TYPE_CHECKING

from archive.errors import (
    ArchiveError,
    DamagedFileError,
    DatabaseError,
    IncompleteError,
    IntegrityError,
    NotFoundError,
    UsageError,
)

if TYPE_CHECKING:
    from archive.api import Archive

__version__ = "0.1.0"
__all__ = [
    "Archive",
    "ArchiveError",
    "DamagedFileError",
    "DatabaseError",
    "IncompleteError",
    "IntegrityError",
    "NotFoundError",
    "UsageError",
]


def __getattr__(name: str) -> object:
    """`Archive` is imported on first use, so that the command can prepare for the imports."""
    if name != "Archive":
        raise AttributeError(f"module 'archive' has no attribute {name!r}")
    from archive.api import Archive

    return Archive


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
