"""`verify --heal-from`: mend what failed from a copy, which is only read."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from archive import formats
from archive.errors import ArchiveError, IntegrityError, Message, NotFoundError, UsageError
from archive.formats import read
from archive.maintain import backup_diff
from archive.maintain.backup_diff import Doubt
from archive.maintain.transfer import Supplier
from archive.maintain.verify_versions import Checker
from archive.model.results import Problem
from archive.store.catalogue import alias_checksum, damaged_reads, portable_entries
from archive.store.catalogue.files import entry as file_entry
from archive.store.catalogue.portable_entries import Entry
from archive.store.chunks.configure import for_reading, of
from archive.store.content import documents
from archive.store.db.database import Database
from archive.store.db.driver_errors import CorruptError
from archive.store.db.session import Session
from archive.store.index import observations
from archive.store.maintain import copy_tables, integrity
from archive.store.maintain.delete import free_chunks
from archive.store.names import aliases
from archive.store.schema import files, versions

log = logging.getLogger("archive")


def check_source(database: Database, copy: Database) -> None:
    """Before a check that may take hours."""
    if copy.url == database.url:
        raise UsageError("--heal-from names the archive itself; name a copy of it")
    if copy.revision() is None:
        raise NotFoundError(f"there is no archive at {copy.name} to heal from")
    of(copy).check()
    with database.read() as session:
        home = for_reading(session)
    home.require_ownership()


def _renew_index(database: Database, content_id: int, label: str) -> None:
    """From the rows, since the copy's index may follow other rules."""
    with suppress(ArchiveError), database.write(alone=True) as session:
        document = documents.load(session, content_id)
        if formats.find(document.kind):
            observations.delete(session, content_id)
            observations.write_all(session, content_id, read.observations(document, label))


def _restorable(session: Session, copy: Session, file_id: int) -> Entry | None:
    """The copy's entry of this very file, without the versions that were forgotten since."""
    for entry in portable_entries.some(copy, [file_id]):
        own = {(row.version, row.created) for row in integrity.history(session, file_id)}
        is_same_file = any(version.key in own for version in entry.versions)
        if is_same_file or (not own and backup_diff.is_backup(session, copy)):
            gone = portable_entries.forgotten(session, file_id)
            kept = tuple(version for version in entry.versions if version.key not in gone)
            return entry._replace(versions=kept)
    return None


def _restore_versions(session: Session, entry: Entry, content_ids: Mapping[str, int]) -> bool:
    """Returns whether the copy knows all the versions that the file has."""
    history = {row.version: row for row in integrity.history(session, entry.id)}
    known = {version.key for version in entry.versions}
    newer = [row for row in history.values() if (row.version, row.created) not in known]
    for version in entry.versions:
        own = history.get(version.version)
        if own and (own.created != version.created or (own.complete and not version.complete)):
            continue  # its number was used again, or it has since got its arrays
        row = portable_entries.version_row(entry.id, version, content_ids[version.digest])
        if any(later.lineage == version.lineage for later in newer):
            row["findable"] = False
        session.execute(versions.delete().filter_by(file_id=entry.id, version=version.version))
        session.execute(versions.insert(), **row)
    return not newer


def _is_consistent(session: Session, file_id: int) -> bool:
    with suppress(IntegrityError, NotFoundError), damaged_reads.contained(session):
        history = integrity.history(session, file_id)
        return not integrity.entry_fault(file_entry(session, file_id), history)
    return False


def _restore_entry(database: Database, copy: Session, supplier: Supplier, file_id: int) -> None:
    with suppress(IntegrityError, CorruptError):
        with (
            database.read() as session,
            damaged_reads.contained(session),
            damaged_reads.contained(copy),
        ):
            entry = _restorable(session, copy, file_id)
        digests = [version.digest for version in entry.versions] if entry else []
        if entry is None or supplier.add(digests):
            return
        with database.write(alone=True) as session, session.lenient():
            with damaged_reads.contained(session, writing=True):
                content_ids = documents.find(session, digests)
                is_up_to_date = _restore_versions(session, entry, content_ids)
                if is_up_to_date and not _is_consistent(session, file_id):
                    session.execute(files.delete().filter_by(id=file_id))
                    # Without a ctime, the next crawl reads what is on disk.
                    row = portable_entries.file_row(entry, content_ids) | {"ctime_ns": None}
                    session.execute(files.insert(), **row)
                if not _is_consistent(session, file_id):
                    raise IntegrityError("the copy's entry does not fit")
                copy_tables.catch_up_counters(copy, session)


def _restore_aliases(database: Database, copy: Session) -> bool:
    with suppress(CorruptError), database.write(alone=True) as session:
        is_related = backup_diff.is_backup(session, copy) or backup_diff.is_backup(copy, session)
        if is_related and alias_checksum.holds(copy):
            alias_checksum.restore(session, copy)
            copy_tables.catch_up_counters(copy, session)
            log.info("Healed the aliases")
            return True
    return False


def _restore_newer_aliases(database: Database, copy: Session) -> None:
    """Add the aliases that an archive lost when it was put back to an earlier state."""
    with suppress(CorruptError), database.write(alone=True) as session:
        is_sound = alias_checksum.holds(session) and alias_checksum.holds(copy)
        if is_sound and backup_diff.is_backup(session, copy):
            if keys := [row.name_key for row in aliases.newer_in_copy(session, copy)]:
                copy_tables.catch_up_counters(copy, session)
                with alias_checksum.changing(session):
                    aliases.add(session, list(aliases.with_keys(copy, keys)))
                log.info("Aliases that only the copy had were added: %d.", len(keys))


def _doubts(database: Database, copy: Session) -> dict[int, Doubt]:
    """What only a backup can show, such as an old version that was lost without a trace."""
    with suppress(IntegrityError), database.read() as session, session.lenient():
        with damaged_reads.contained(session), damaged_reads.contained(copy):
            if backup_diff.is_backup(session, copy):
                return backup_diff.compare(session, copy).doubts
    return {}


def _recheck(
    database: Database, failed: Mapping[int, bytes | None]
) -> tuple[Checker, list[Problem]]:
    checker = Checker(database)
    left = [problem for file_id, path in failed.items() for problem in checker.file(file_id, path)]
    return checker, left


def _drop_replaced(database: Database, content_ids: Iterable[int]) -> None:
    """The damaged contents and packs that sound ones have taken the place of."""
    with suppress(IntegrityError, CorruptError):
        for content_id in content_ids:
            with (
                database.write(alone=True) as session,
                damaged_reads.contained(session, writing=True),
            ):
                documents.delete_if_unused(session, content_id)
        free_chunks(database)


def heal(
    database: Database,
    copy: Database,
    checker: Checker,
    problems: Sequence[Problem],
    *,
    whole: bool,
) -> Iterator[Problem]:
    """What is left of the problems that the checker found, in the `whole` archive or not."""
    general = [problem for problem in problems if problem.path == database.name]
    with copy.read() as source, source.lenient():
        source.hold_tables()
        if checker.aliases_failed and _restore_aliases(database, source):
            general = [problem for problem in general if problem.problem != alias_checksum.DAMAGED]
        if whole:
            _restore_newer_aliases(database, source)
        supplier = Supplier(source, database)
        for content_id, label in checker.damaged.items():
            if supplier.mend(content_id, checker.damaged):
                _renew_index(database, content_id, label)
        again, left = _recheck(database, checker.failed)
        doubts = _doubts(database, source) if whole else {}
        failed = dict.fromkeys(doubts) | checker.failed
        if again.failed or doubts:
            for file_id in sorted(again.failed.keys() | doubts.keys()):
                _restore_entry(database, source, supplier, file_id)
            again, left = _recheck(database, failed)
            doubts = _doubts(database, source) if doubts else {}
    checker.adopt(again)
    for file_id in sorted(failed.keys() - again.failed.keys()):
        if file_id in doubts:
            left.append(Problem(doubts[file_id].path, None, doubts[file_id].cause))
        else:
            with suppress(NotFoundError), database.read() as session:
                log.info("Healed %s", file_entry(session, file_id).path)
    if checker.damaged and whole and not left:  # other damage may hide that a chunk is in use
        _drop_replaced(database, checker.damaged)
    yield from general
    for problem in left:
        message = Message(problem.problem)
        message = message.reworded(f"{copy.name} cannot mend it: {message.cause}")
        if problem.path in checker.damaged.values():
            message = Message(message, remedy="Ingest the original again, or try another copy")
        yield replace(problem, problem=message)
