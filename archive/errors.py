"""Everything that Skyledger raises on purpose."""

from collections.abc import Sequence


class ArchiveError(Exception):
    """A failure whose message is meant for the user."""


class UsageError(ArchiveError, ValueError):
    """An argument that cannot be understood, or a request that cannot be met."""


class NotFoundError(ArchiveError, LookupError):
    """No such archive, file, part or version."""


class DatabaseError(ArchiveError):
    """The database cannot be opened, read or written."""


class StoppedError(UsageError, DatabaseError):
    """A query passed its time, or was abandoned. Like a lost database, it ends a whole command."""


class IntegrityError(ArchiveError):
    """The stored rows no longer give the file that was archived."""


class DamagedFileError(ArchiveError):
    """A file of a known format that is incomplete or contradicts its own structure."""


class UnrecognisedFileError(ArchiveError):
    """A file of no known format."""


class MissingFormatError(ArchiveError):
    """A file's kind comes from a package that is not installed."""


class PackageError(ArchiveError):
    """Another package's format failed, or gave what the contract does not allow."""


class IncompleteError(ArchiveError):
    """Some files of a selection failed. The others were done."""

    def __init__(self, failures: Sequence[str], done: Sequence[object] = ()) -> None:
        more = f" (and {len(failures) - 1} more)" if len(failures) > 1 else ""
        super().__init__(f"{failures[0]}{more}")
        self.failures = list(failures)
        self.done = list(done)

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self.failures, self.done)
