"""How an archive differs from its backup, and whether that is its backup at all."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

from archive.errors import IntegrityError, NotFoundError, UsageError
from archive.export.selection import ENTRY_DAMAGED
from archive.store.catalogue import alias_checksum, damaged_reads, files, portable_entries
from archive.store.catalogue.portable_entries import Entry, Version
from archive.store.db import settings
from archive.store.db.session import Session
from archive.store.maintain import integrity

_NEVER_FORGOTTEN = "version {} is missing from the archive, though it was never forgotten"
_DIVERGED = (
    "{}, so the archive's cannot be copied. Was the archive put back to an earlier state? Keep "
    "this copy, and begin a new one"
)


class Doubt(NamedTuple):
    """Why a backup's entry stays as it is."""

    path: str
    cause: str
    can_be_healed: bool = True  # from the backup


class Change(NamedTuple):
    """An entry that the backup is to get, lose, or have replaced."""

    file_id: int
    path: str
    place: tuple[bytes, bytes] | None  # None if it goes
    digests: tuple[str, ...]  # of the versions that are new to the backup
    old_seal: int
    dropped: int  # versions
    frees: bool  # whether a content may be left unused
    entry: Entry | None = None  # what the backup is to get, unless that is the archive's entry


@dataclass
class Difference:
    changes: list[Change] = field(default_factory=list)
    doubts: dict[int, Doubt] = field(default_factory=dict)  # by file id
    seal: int = 0  # of the backup as it is
    shared: int = 0  # versions that both have, or that were forgotten
    strange: str | None = None  # a file in the backup, of which the archive lacks a version
    files: int = 0  # in the backup, without those that were never stored or indexed
    versions_kept: int = 0  # in the backup, though they were forgotten

    @property
    def files_to_drop(self) -> int:
        return sum(bool(change.dropped and not change.place) for change in self.changes)


def _pairs(ours: Session, theirs: Session) -> Iterator[tuple[Entry | None, Entry | None]]:
    """The entries of each file id, in the archive and in the backup."""
    new_ones, old_ones = portable_entries.every(ours), portable_entries.every(theirs)
    new, old = next(new_ones, None), next(old_ones, None)
    while new or old:
        if new and old and new.id == old.id:
            yield new, old
            new, old = next(new_ones, None), next(old_ones, None)
        elif new and (old is None or new.id < old.id):
            yield new, None
            new = next(new_ones, None)
        else:
            yield None, old
            old = next(old_ones, None)


def _follows(new: Version, old: Version) -> bool:
    """A version never changes, except that an indexed one gets its arrays."""
    if (new.compression, new.mtime_ns, new.change) != (old.compression, old.mtime_ns, old.change):
        return False
    return new.digest == old.digest or (bool(new.complete) and not old.complete)


def _fault(session: Session, entry: Entry) -> str | None:
    try:
        with damaged_reads.contained(session):
            history = integrity.history(session, entry.id)
            if not all(files.index_agrees(session, row) for row in history):
                return ENTRY_DAMAGED
            return integrity.entry_fault(files.entry(session, entry.id), history)
    except (IntegrityError, NotFoundError):
        return ENTRY_DAMAGED


def _note(found: Difference, ours: Session, new: Entry | None, old: Entry | None) -> None:
    either = old or new
    assert either is not None
    now = {one.key: one for one in (new.versions if new else ())}
    before = {one.key: one for one in (old.versions if old else ())}
    gone = before.keys() - now.keys()
    lost = gone - portable_entries.forgotten(ours, either.id) if gone else set()
    found.shared += len(before) - len(lost)
    if lost:
        found.strange = found.strange or either.path
        if new and (reused := {number for number, _ in lost} & {number for number, _ in now}):
            clash = f"the copy and the archive each have their own version {min(reused)} of it"
            if new.path != either.path:
                clash = f"the copy has it under the id that the archive gives to {new.path}"
            found.doubts[either.id] = Doubt(either.path, _DIVERGED.format(clash), False)
            return
    doubt = _NEVER_FORGOTTEN.format(min(lost)[0]) if lost else new and _fault(ours, new)
    if not all(_follows(now[key], before[key]) for key in before.keys() & now.keys()):
        doubt = doubt or ENTRY_DAMAGED
    if doubt:
        found.doubts[either.id] = Doubt(either.path, doubt, old is not None)
        return
    held = {(one.key, one.digest) for one in before.values()}
    digests = tuple(one.digest for one in now.values() if (one.key, one.digest) not in held)
    frees = not {one.digest for one in before.values()} <= {one.digest for one in now.values()}
    path, place, old_seal = (new or either).path, new and new.place, old.seal if old else 0
    found.changes.append(Change(either.id, path, place, digests, old_seal, len(gone), frees))


def is_backup(ours: Session, theirs: Session) -> bool:
    return settings.get(theirs, portable_entries.ORIGIN) == settings.identity(ours)


def _would_lose(found: Difference, ours: Session, theirs: Session) -> str | None:
    paths = (change.path for change in found.changes if change.dropped or not change.place)
    extra = set(alias_checksum.rows(theirs)) - set(alias_checksum.rows(ours))
    return next(chain(paths, (f"the alias {row.name}" for row in extra)), None)


def require_own_backup(found: Difference, ours: Session, theirs: Session) -> None:
    """Raise UsageError unless `theirs` is an untouched backup of `ours`.

    A copy of a copy, or one made by an earlier release, is known by the versions in it.
    """
    name, seal = theirs.database.name, settings.get(theirs, portable_entries.SEAL)
    is_own = is_backup(ours, theirs)
    if seal not in (None, str(found.seal)) and (is_own or found.shared):
        raise UsageError(
            f"{name} already holds an archive that was changed after it was copied, and those "
            "changes would be lost. Copy to a new target"
        )
    if is_own:
        return
    if seal is None and is_backup(theirs, ours):
        raise UsageError(
            f"{name} already holds an archive: the one that {ours.database.name} is a copy of. "
            "--db names the source, and TARGET the copy"
        )
    if (found.changes or found.strange) and not found.shared:
        raise UsageError(
            f"{name} already holds an archive, which is no copy of this one. Copy to a new file or "
            "an empty database"
        )
    if lost := found.strange or (seal is None and _would_lose(found, ours, theirs)):
        raise UsageError(
            f"{name} already holds an archive with {lost}, which {ours.database.name} lacks and is "
            "not known to have forgotten. Copy to a new target"
        )


def compare(ours: Session, theirs: Session) -> Difference:
    found = Difference(seal=alias_checksum.of(alias_checksum.rows(theirs)))
    for new, old in _pairs(ours, theirs):
        found.seal += old.seal if old else 0
        found.files += bool(old and old.versions)
        if old and new == old:
            found.shared += len(old.versions)
        else:
            _note(found, ours, new, old)
    return found
