"""`copy` to an earlier backup.

New contents go in first, where no file refers to them yet. One last commit changes the entries.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress
from enum import Enum, auto

import sqlalchemy as sa

from archive import formats
from archive.errors import DatabaseError, IntegrityError
from archive.maintain import backup_diff, backup_retention
from archive.maintain.backup_diff import Change, Difference, Doubt
from archive.maintain.transfer import Supplier
from archive.maintain.verify_versions import warn_of_indexed
from archive.store import schema
from archive.store.catalogue import alias_checksum, damaged_reads, portable_entries
from archive.store.chunks.configure import for_writing, of
from archive.store.content import documents, views
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.maintain import copy_content, copy_tables, integrity
from archive.store.maintain.delete import purge
from archive.store.names import aliases
from archive.store.schema import files, versions

log = logging.getLogger("archive")

_UNTIDY = "the copy may hold what no file uses"  # a setting, which outlives a kill
_NAMED = 10  # files or aliases that are dropped
_NO_FILE = 0  # ids start at 1
_AT_ONCE = 900  # entries
_INDEXED_AT_ONCE = 200  # contents
_AT_PLACE = sa.select(files.c.id).filter_by(
    folder=sa.bindparam("place"), name=sa.bindparam("called")
)
_PATHS = (
    sa.select(files.c.path)
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(versions.c.content_id.in_(MEMBERS))
)


class Deletion(Enum):
    """When a backup loses what its archive has forgotten."""

    NEVER = auto()
    UNLESS_MOST = auto()  # But not if over half of its files would go.
    ALWAYS = auto()


def _paths(session: Session, content_ids: Iterable[int]) -> list[str]:
    return sorted({row.path for row in session.among(_PATHS, list(content_ids))})


def _announce(changes: Sequence[Change], target: Database) -> None:
    if losing := [change for change in changes if change.dropped]:
        count = sum(change.dropped for change in losing)
        log.warning(
            "Versions that were forgotten will be dropped from %s too: %d.", target.name, count
        )
        for change in losing[:_NAMED]:
            log.warning("  %s%s", change.path, " (old versions)" if change.place else "")
        if len(losing) > _NAMED:
            log.warning("  and those of %d more files", len(losing) - _NAMED)


def _mend_suspects(supplier: Supplier, target: Database, suspects: set[int]) -> set[int]:
    """Heal what a `verify` or the first copy found damaged. Returns the contents that stay so."""
    mended = [content_id for content_id in sorted(suspects) if supplier.mend(content_id, suspects)]
    integrity.clear_suspects(target, mended)
    with target.read() as session:
        for path in _paths(session, mended):
            log.info("Healed in the copy: %s", path)
    return suspects.difference(mended)


def _copy_index(ours: Session, source_id: int, session: Session, content_id: int) -> None:
    """If they cannot be read, it keeps the observations that it has."""
    with suppress(IntegrityError), damaged_reads.contained(session, writing=True):
        with damaged_reads.contained(ours):
            copy_content.Graft(ours, session, source_id).copy_index(content_id)


def _follow_reindex(ours: Session, target: Database) -> None:
    with target.read() as session:
        if settings.get(session, settings.REINDEXED) == settings.get(ours, settings.REINDEXED):
            return
        held = session.all(sa.select(*schema.contents.c["id", "digest"]))
    for start in range(0, len(held), _INDEXED_AT_ONCE):
        some = held[start : start + _INDEXED_AT_ONCE]
        source_ids = documents.find(ours, [content.digest for content in some])
        with target.write(alone=True) as session:
            for content in some:
                if source_id := source_ids.get(content.digest):
                    _copy_index(ours, source_id, session, content.id)


def _with_room(session: Session, changes: list[Change], doubts: dict[int, Doubt]) -> list[Change]:
    """Without those whose path is taken by an entry that stays."""
    while doubts:
        going, free = {change.file_id for change in changes}, []
        for change in changes:
            folder, name = change.place or (None, None)
            holder = session.value(_AT_PLACE, place=folder, called=name)
            if holder is None or holder in going:
                free.append(change)
            else:
                doubts[change.file_id] = Doubt(
                    change.path, "the copy keeps another file there", False
                )
        if len(free) == len(changes):
            break
        changes = free
    return changes


def _replace_entries(ours: Session, session: Session, changes: Sequence[Change]) -> int:
    """Returns what that adds to the seal."""
    file_ids, added = [change.file_id for change in changes], 0
    portable_entries.delete(session, file_ids)
    for start in range(0, len(file_ids), _AT_ONCE):
        some = changes[start : start + _AT_ONCE]
        new = portable_entries.some(ours, [change.file_id for change in some if not change.entry])
        new += [change.entry for change in some if change.entry]
        digests = list({version.digest for entry in new for version in entry.versions})
        content_ids = documents.find(session, digests)
        if len(content_ids) < len(digests):
            raise DatabaseError(f"{session.database.name} was changed during the copy")
        portable_entries.insert(session, new, content_ids)
        added += sum(entry.seal for entry in new)
    return added - sum(change.old_seal for change in changes)


def _some_names(rows: Sequence[sa.Row]) -> str:
    return ", ".join(row.name for row in rows[:_NAMED]) + ", ..." * (len(rows) > _NAMED)


def _doubt_of_aliases(ours: Session, session: Session) -> Doubt | None:
    if not alias_checksum.holds(ours):
        return Doubt(ours.database.name, alias_checksum.DAMAGED)
    if newer := aliases.newer_in_copy(ours, session):
        cause = f"its aliases are older than those of the copy, which has {_some_names(newer)}"
        return Doubt(ours.database.name, cause)
    return None


def _replace_aliases(ours: Session, session: Session, *, keep_removed: bool) -> int:
    """Returns what that adds to the seal."""
    new, old = alias_checksum.rows(ours), alias_checksum.rows(session)
    if new == old:
        return 0
    present = {row.name_key for row in new}
    removed = [row for row in old if row.name_key not in present]
    copy_tables.replace_table(ours, session, schema.aliases)
    if keep_removed:
        session.each(schema.aliases.insert(), [row._asdict() for row in removed])
    elif removed:
        named = _some_names(removed)
        log.warning("Aliases that were removed will be dropped from the copy too: %s", named)
    alias_checksum.renew(session)
    return alias_checksum.of(alias_checksum.rows(session)) - alias_checksum.of(old)


def _commit(
    ours: Session, target: Database, found: Difference, seal: str | None, keep_removed: bool
) -> None:
    with target.write(alone=True) as session:
        if settings.get(session, portable_entries.SEAL) != seal:
            raise DatabaseError(f"another copy into {target.name} has run meanwhile")
        found.changes = _with_room(session, found.changes, found.doubts)
        total = found.seal + _replace_entries(ours, session, found.changes)
        if doubt := _doubt_of_aliases(ours, session):
            found.doubts[_NO_FILE] = doubt
        else:
            total += _replace_aliases(ours, session, keep_removed=keep_removed)
        for record in (schema.forgotten, schema.removed_aliases):
            if ours.count(record) != session.count(record):
                copy_tables.replace_table(ours, session, record)
        copy_tables.catch_up_counters(ours, session)
        copy_tables.copy_settings(ours, session)
        portable_entries.mark_as_copy(session, settings.identity(ours), total)


def _explained(doubt: Doubt, target: Database) -> str:
    if not doubt.can_be_healed:
        return f"{doubt.path}: {doubt.cause}. The copy is left as it was for this file"
    healing = f"archive verify --heal-from {target.name}"
    return f"{doubt.path}: {doubt.cause}. That is left as it was in the copy. Try `{healing}`"


def _report(target: Database, found: Difference) -> None:
    changes = found.changes
    new = sum(not change.old_seal for change in changes)
    gone = sum(change.place is None for change in changes)
    if changes:
        changed = len(changes) - new - gone
        log.info("Files in %s: %d added, %d changed, %d dropped.", target.name, new, changed, gone)
    elif not (found.doubts or found.versions_kept):
        log.info("%s already holds the same files.", target.name)
    if found.versions_kept:
        log.info("Forgotten versions that %s keeps: %d.", target.name, found.versions_kept)
    with target.read() as session:
        warn_of_indexed(session.count(files.select().filter_by(status="indexed").subquery()))


def _explain_mass_deletion(found: Difference, target: Database) -> str:
    return (
        f"{target.name}: over half of its files ({found.files_to_drop:,} of {found.files:,}) were "
        "forgotten in the archive, so it keeps them. If that was meant, add --prune to delete them "
        "or --keep-forgotten to keep them. If not, export them from the copy"
    )


def _send_contents(supplier: Supplier, found: Difference) -> None:
    """Verify every new version in the backup. A change whose version fails becomes a doubt."""
    digests = {digest for change in found.changes for digest in change.digests}
    failures = supplier.check_held(digests) | supplier.add(digests)
    for change in found.changes:
        if causes := [failures[digest] for digest in change.digests if digest in failures]:
            found.doubts[change.file_id] = Doubt(change.path, causes[0], bool(change.old_seal))
    found.changes = [change for change in found.changes if change.file_id not in found.doubts]


def _contents_in_lost_packs(target: Database) -> set[int]:
    lost = set(of(target).find_lost())
    part, piece = schema.parts.c, schema.pieces.c
    users = sa.select(part.content_id, piece.digest).where(part.data_id == piece.data_id)
    with target.read() as session:
        return {row.content_id for row in session.stream(users) if row.digest in lost}


def _explain_damage(target: Database, content_ids: set[int], deletion: Deletion) -> list[str]:
    hint = ". If you forgot this file, `copy --prune` drops it and every other forgotten one"
    with target.read() as session:
        return [
            f"{path}: damaged in the copy, and the archive cannot mend it"
            + (hint if deletion is Deletion.NEVER else "")
            for path in _paths(session, content_ids)
        ]


def refresh(source: Database, target: Database, deletion: Deletion) -> list[str]:
    """Returns what could not be copied."""
    problems = []
    with source.read() as ours, ours.lenient():
        ours.hold_tables()
        with target.read() as theirs:
            found = backup_diff.compare(ours, theirs)
            backup_diff.require_own_backup(found, ours, theirs)
            seal, untidy = (
                settings.get(theirs, portable_entries.SEAL),
                settings.get(theirs, _UNTIDY),
            )
            suspects = integrity.suspects(theirs)
            if deletion is Deletion.UNLESS_MOST and backup_retention.would_lose_most_files(found):
                problems.append(_explain_mass_deletion(found, target))
                deletion = Deletion.NEVER
            if deletion is Deletion.NEVER:
                backup_retention.keep_forgotten(ours, theirs, found)
        home = for_writing(target)
        _announce(found.changes, target)
        with target.write() as session:
            settings.put(session, _UNTIDY, "yes")
        supplier = Supplier(ours, target)
        if lost := home.find_lost():
            log.warning("Packs in %s are missing or cut short. Sending them again.", home.location)
            supplier.send_again(lost)
        damaged = _mend_suspects(supplier, target, suspects)
        _follow_reindex(ours, target)
        _send_contents(supplier, found)
        _commit(ours, target, found, seal, deletion is Deletion.NEVER)
    views.ensure(target, formats.public_tables())
    if untidy or found.doubts or suspects or any(change.frees for change in found.changes):
        purge(target)
    else:
        home.tidy()
    with target.write() as session:
        settings.remove(session, _UNTIDY)
    _report(target, found)
    if lost:
        damaged |= _contents_in_lost_packs(target)
    problems += _explain_damage(target, damaged, deletion)
    return problems + [_explained(doubt, target) for doubt in found.doubts.values()]
