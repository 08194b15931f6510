"""Regenerate stored versions in memory, and compare them with what was archived."""

from __future__ import annotations

import logging
import math
import random
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    DatabaseError,
    IntegrityError,
    InternalError,
    Message,
    NotFoundError,
    UsageError,
)
from archive.export.selection import ENTRY_DAMAGED
from archive.formats import compression
from archive.formats.read import observations
from archive.model.blobs import Bytes
from archive.model.documents import Document
from archive.model.filters import Filters
from archive.model.results import Problem
from archive.query import soundness
from archive.query.search.files import entries
from archive.store.catalogue import alias_checksum, damaged_reads, files
from archive.store.content.documents import load
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.maintain import integrity

log = logging.getLogger("archive")

_STALE = "its observations disagree with its rows. `archive reindex` rebuilds them"
_HELD_BYTES = 96 << 20  # of one file's tables


def parse_share(given: object) -> float:
    """From "5%", or from a fraction."""
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", "1" if given is None else str(given))
    share = float(match[1]) / (100 if match[2] else 1) if match else 0
    if not 0 < share <= 1:
        raise UsageError(f"takes a share such as 5%, not {given!r}", option="--sample")
    return share


def _hold_tables(document: Document) -> None:
    """The index and the hash each need every row. Tables that fit are read from SQL just once."""
    room = _HELD_BYTES
    for part in document.parts:
        if part.layout and part.data.archived and part.data.size <= room:
            part.data = Bytes(part.data.read(0, part.data.size))
            room -= part.data.size


def warn_of_indexed(count: int) -> None:
    if count:
        log.warning(
            "%s files are only indexed: their arrays are in the originals alone.", f"{count:,}"
        )


def _examine(session: Session, version: files.Version, *, index: bool) -> str | None:
    if version.compression not in (None, *compression.METHODS):
        return ENTRY_DAMAGED
    document = load(session, version.content_id)
    index = index and formats.find(document.kind) is not None
    index = index and not integrity.is_outdated(session, version.content_id)
    agrees, failures = True, list[Exception]()
    if index:
        _hold_tables(document)
        found = observations(document, version.label, failures)
        agrees = integrity.observations_agree(session, version.content_id, found)
    soundness.check_document(document, version.digest, complete=version.complete)
    if failures and not agrees:
        # The bytes are those from which ingest could read the observations.
        raise InternalError.from_exception(failures[0])
    return None if agrees else _STALE


def _selected(session: Session, filters: Filters) -> dict[int, bytes | None]:
    """The files' ids; with their paths, where damage may keep their entries from being read."""
    with suppress(IntegrityError), damaged_reads.contained(session):
        if filters != Filters() or integrity.catalogue_is_whole(session):
            return dict.fromkeys(file.id for file in entries(session, filters))
    found = {}
    for file_id, path in damaged_reads.paths(session).items():
        with suppress(IntegrityError, NotFoundError), damaged_reads.contained(session):
            files.entry(session, file_id)
            if not list(entries(session, replace(filters, file_ids=(file_id,)))):
                continue
        if file_id in (filters.file_ids or [file_id]):
            found[file_id] = path
    return found


class Checker:
    """A content that several files share is read once, and named for each."""

    def __init__(self, database: Database, *, index: bool = True) -> None:
        self._database, self._index = database, index
        self._verdicts: dict[int, str | None] = {}  # by content
        self._unjudged: set[int] = set()  # Our own code failed on these contents.
        self._seen: set[int] = set()
        self.failed: dict[int, bytes | None] = {}  # the files' ids, with the paths that were given
        self.damaged: dict[int, str] = {}  # the contents' ids, each with the path of a file
        self.aliases_failed = False
        self.files = self.versions = self.indexed = 0

    def _verdict(self, session: Session, file_id: int, row: sa.Row) -> str | None:
        if row.content_id not in self._verdicts:
            try:
                with soundness.diagnose_failures(session, file_id, row.content_id):
                    version = files.find_version(session, file_id, row.version)
                    found = (
                        _examine(session, version, index=self._index) if version else ENTRY_DAMAGED
                    )
            except IntegrityError as error:
                found = Message(error.message, remedy=soundness.HEAL)
            except InternalError as error:
                found = error.message
                self._unjudged.add(row.content_id)
            self._verdicts[row.content_id] = found
        return self._verdicts[row.content_id]

    def file(self, file_id: int, path: bytes | None = None) -> list[Problem]:
        """What is wrong with a file's entry and its versions, unless that was asked before."""
        if file_id in self._seen:
            return []
        self._seen.add(file_id)
        problems = self._file(file_id, path)
        if problems:
            self.failed[file_id] = path
        return problems

    def _file(self, file_id: int, path: bytes | None) -> list[Problem]:
        with self._database.read() as session, session.lenient():
            history: Sequence[sa.Row] = ()
            try:
                with damaged_reads.contained(session):
                    history = integrity.history(session, file_id)
                    entry = files.entry(session, file_id)
                    fault = integrity.entry_fault(entry, history)
            except (IntegrityError, NotFoundError) as error:
                if isinstance(error, NotFoundError) and not (history or path):
                    return []  # it was forgotten meanwhile
                return [Problem(self._label(session, file_id, path), None, ENTRY_DAMAGED)]
            problems = [Problem(str(entry.path), entry.version, fault)] if fault else []
            for row in history:
                if problem := self._verdict(session, file_id, row):
                    problems.append(Problem(str(entry.path), row.version, problem))
                    if row.content_id not in self._unjudged:
                        self.damaged.setdefault(row.content_id, str(entry.path))
        self.files += bool(history)
        self.versions += len(history)
        self.indexed += entry.status == "indexed"
        return problems

    def _label(self, session: Session, file_id: int, path: bytes | None) -> str:
        with suppress(IntegrityError, NotFoundError), damaged_reads.contained(session):
            return str(files.entry(session, file_id).path)
        return damaged_reads.label(file_id, path)

    def select(self, filters: Filters, share: float = 1) -> Iterator[Problem]:
        with self._database.read() as session, session.lenient():
            chosen = _selected(session, filters)
            whole = filters == Filters() and share == 1
            pages = integrity.broken_pages(session) if whole else []
            self.aliases_failed = whole and not alias_checksum.holds(session)
        if self.aliases_failed:
            yield Problem(self._database.name, None, alias_checksum.DAMAGED)
        for page in pages:
            damage = f"the database file is damaged: {page}. `archive copy` rescues what is sound"
            yield Problem(self._database.name, None, damage)
        ids = list(chosen)
        if share < 1:
            ids = sorted(random.sample(ids, math.ceil(share * len(ids))))
        for file_id in ids:
            yield from self.file(file_id, chosen[file_id])

    def adopt(self, later: Checker) -> None:
        """Take the verdicts of a check that followed a healing."""
        self._verdicts |= dict.fromkeys(self.damaged) | later._verdicts
        self._unjudged |= later._unjudged

    def conclude(self) -> None:
        """Note what failed, so that the next ingest reads those originals again."""
        verdicts = {n: found for n, found in self._verdicts.items() if n not in self._unjudged}
        integrity.mark_suspect(self._database, (n for n, problem in verdicts.items() if problem))
        with suppress(DatabaseError):
            with self._database.read() as session:
                suspects = integrity.suspects(session)
            cleared = [n for n in suspects if n in verdicts and not verdicts[n]]
            integrity.clear_suspects(self._database, cleared)

    def report(self) -> None:
        log.info("Checked %s versions of %s files.", f"{self.versions:,}", f"{self.files:,}")
        warn_of_indexed(self.indexed)
