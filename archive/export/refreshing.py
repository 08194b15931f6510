"""`copy` to an earlier backup.

New contents go in first, where no file refers to them yet. One last commit changes the entries.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable, Sequence
from contextlib import suppress

import sqlalchemy as sa

from archive import formats
from archive.errors import DatabaseError, IntegrityError
from archive.export import comparing
from archive.export.comparing import Change, Difference, Doubt
from archive.export.supplying import Supplier
from archive.export.verify import warn_of_indexed
from archive.store import (
    alias_seal,
    contents,
    copying,
    entries,
    forgetting,
    grafting,
    integrity,
    salvage,
    schema,
    settings,
    views,
)
from archive.store.chunks import homes
from archive.store.database import Database
from archive.store.schema import files, versions
from archive.store.session import MEMBERS, Session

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


def _paths(session: Session, content_ids: Iterable[int]) -> list[str]:
    return sorted({row.path for row in session.among(_PATHS, list(content_ids))})


def _announce(changes: Sequence[Change], target: Database) -> None:
    if losing := [change for change in changes if change.dropped]:
        count = sum(change.dropped for change in losing)
        log.warning(
            "Versions that were forgotten will be dropped from %s too: %d.", target.name, count
        )
        for change in losing[:_NAMED]:
            log.warning("  %s%s", change.path, " (old versions)" if change.digests else "")
        if len(losing) > _NAMED:
            log.warning("  and those of %d more files", len(losing) - _NAMED)


def _mend_suspects(supplier: Supplier, target: Database, suspects: set[int]) -> list[str]:
    """What a `verify` of the backup found, or what came damaged with the first copy."""
    mended = [content_id for content_id in sorted(suspects) if supplier.mend(content_id, suspects)]
    integrity.clear_suspects(target, mended)
    with target.read() as session:
        for path in _paths(session, mended):
            log.info("Healed in the copy: %s", path)
        return [
            f"{path}: damaged in the copy, and the archive cannot mend it"
            for path in _paths(session, suspects.difference(mended))
        ]


def _copy_index(ours: Session, source_id: int, session: Session, content_id: int) -> None:
    """If they cannot be read, it keeps the observations that it has."""
    with suppress(IntegrityError), salvage.contained(session, writing=True):
        with salvage.contained(ours):
            grafting.Graft(ours, session, source_id).copy_index(content_id)


def _follow_reindex(ours: Session, target: Database) -> None:
    with target.read() as session:
        if settings.get(session, settings.REINDEXED) == settings.get(ours, settings.REINDEXED):
            return
        held = session.all(sa.select(*schema.contents.c["id", "digest"]))
    for start in range(0, len(held), _INDEXED_AT_ONCE):
        some = held[start : start + _INDEXED_AT_ONCE]
        source_ids = contents.find(ours, [content.digest for content in some])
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
    entries.delete(session, file_ids)
    for start in range(0, len(file_ids), _AT_ONCE):
        new = entries.some(ours, file_ids[start : start + _AT_ONCE])
        digests = list({version.digest for entry in new for version in entry.versions})
        content_ids = contents.find(session, digests)
        if len(content_ids) < len(digests):
            raise DatabaseError(f"{session.database.name} was changed during the copy")
        entries.insert(session, new, content_ids)
        added += sum(entry.seal for entry in new)
    return added - sum(change.old_seal for change in changes)


def _replace_aliases(ours: Session, session: Session) -> int:
    """Returns what that adds to the seal."""
    new, old = alias_seal.rows(ours), alias_seal.rows(session)
    if new != old:
        kept = {row.name_key for row in new}
        if removed := [row.name for row in old if row.name_key not in kept]:
            named = ", ".join(removed[:_NAMED]) + ", ..." * (len(removed) > _NAMED)
            log.warning("Aliases that were removed will be dropped from the copy too: %s", named)
        copying.replace_table(ours, session, schema.aliases)
        alias_seal.renew(session)
    return alias_seal.of(new) - alias_seal.of(old)


def _commit(ours: Session, target: Database, found: Difference, seal: str | None) -> None:
    with target.write(alone=True) as session:
        if settings.get(session, entries.SEAL) != seal:
            raise DatabaseError(f"another copy into {target.name} has run meanwhile")
        found.changes = _with_room(session, found.changes, found.doubts)
        total = found.seal + _replace_entries(ours, session, found.changes)
        if alias_seal.holds(ours):
            total += _replace_aliases(ours, session)
        else:
            found.doubts[_NO_FILE] = Doubt(ours.database.name, alias_seal.DAMAGED)
        if ours.count(schema.forgotten) != session.count(schema.forgotten):
            copying.replace_table(ours, session, schema.forgotten)
        copying.catch_up_counters(ours, session)
        copying.copy_settings(ours, session)
        entries.mark_as_copy(session, settings.identity(ours), total)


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
    elif not found.doubts:
        log.info("%s already holds the same files.", target.name)
    with target.read() as session:
        warn_of_indexed(session.count(files.select().filter_by(status="indexed").subquery()))


def refresh(source: Database, target: Database) -> list[str]:
    """Returns what could not be copied."""
    with source.read() as ours, ours.lenient():
        ours.hold_tables()
        with target.read() as theirs:
            found = comparing.compare(ours, theirs)
            comparing.require_own_backup(found, ours, theirs)
            seal, untidy = settings.get(theirs, entries.SEAL), settings.get(theirs, _UNTIDY)
            suspects = integrity.suspects(theirs)
        _announce(found.changes, target)
        with target.write() as session:
            settings.put(session, _UNTIDY, "yes")
        supplier = Supplier(ours, target)
        problems = _mend_suspects(supplier, target, suspects)
        _follow_reindex(ours, target)
        failures = supplier.add({digest for one in found.changes for digest in one.digests})
        failed = [one for one in found.changes if failures.keys() & one.digests]
        for change in failed:
            cause = next(failures[digest] for digest in change.digests if digest in failures)
            found.doubts[change.file_id] = Doubt(change.path, cause, bool(change.old_seal))
        found.changes = [one for one in found.changes if not failures.keys() & one.digests]
        _commit(ours, target, found, seal)
    views.ensure(target, formats.public_tables())
    if untidy or found.doubts or suspects or any(change.frees for change in found.changes):
        forgetting.purge(target)
    else:
        homes.of(target).tidy()
    with target.write() as session:
        settings.remove(session, _UNTIDY)
    _report(target, found)
    return problems + [_explained(doubt, target) for doubt in found.doubts.values()]
