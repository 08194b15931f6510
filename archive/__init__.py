"""Skyledger: an archive database for astronomy files.

Only the names in `__all__` are public. Every submodule is private.
"""

from archive.api import Archive
from archive.errors import (
    ArchiveError,
    DamagedFileError,
    DatabaseError,
    IncompleteError,
    IntegrityError,
    NotFoundError,
    UsageError,
)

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
