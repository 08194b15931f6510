"""This module goes through the files that are to be verified, and keeps the verdicts."""

from __future__ import annotations

import logging
import math
import random
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import (
    DatabaseError,
    IntegrityError,
    InternalError,
    Message,
    NotFoundError,
    UsageError,
)
from archive.export.selection import ENTRY_DAMAGED
from archive.maintain.version_checks import check_labels, check_version
from archive.model.counts import format_count
from archive.model.filters import Filters
from archive.model.results import Problem
from archive.query import soundness
from archive.query.read_ahead import reading_files
from archive.query.search.files import find_files
from archive.store.catalogue import alias_checksum, damaged_reads, files, labels
from archive.store.content.documents import save_spans
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.maintain import integrity
from archive.store.workers.batches import (
    BATCH_BYTES,
    SMALL_FILE_BYTES,
    count_useful_workers,
    group_small_files,
    run_batches,
)

log = logging.getLogger("archive")

_SPANS_PER_COMMIT = 500


def parse_sample_share(given: object) -> float:
    """Return the fraction that `--sample` gives, as in "5%" or 0.05. None means everything."""
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", "1" if given is None else str(given))
    share = float(match[1]) / (100 if match[2] else 1) if match else 0
    if not 0 < share <= 1:
        raise UsageError(f"takes a share such as 5%, not {given!r}", option="--sample")
    return share


def warn_of_indexed(count: int) -> None:
    if count:
        log.warning(
            "%s only indexed: the arrays are in the originals alone.", format_count(count, "file")
        )


class _ChosenFile(NamedTuple):
    id: int
    size: int = BATCH_BYTES  # A file of unknown size gets a batch to itself.
    path: bytes | None = None  # This is given if the catalogue is damaged, as its entry may be.


class _CheckedFile(NamedTuple):
    content_ids: Sequence[int]  # There is one for each version.
    is_indexed: bool


class _BatchVerdict(NamedTuple):
    sound_files: dict[int, _CheckedFile]  # The keys are file ids.
    new_spans: dict[str, bytes]


def _select_files(session: Session, filters: Filters) -> list[_ChosenFile]:
    """Return the matching files, even out of a damaged catalogue."""
    with suppress(IntegrityError), damaged_reads.contain_damage(session):
        if filters != Filters() or integrity.is_catalogue_whole(session):
            return [_ChosenFile(one.id, int(one.size or 0)) for one in find_files(session, filters)]
    chosen = []
    for file_id, path in damaged_reads.salvage_paths(session).items():
        with suppress(IntegrityError, NotFoundError), damaged_reads.contain_damage(session):
            files.get_file_row(session, file_id)
            if not list(find_files(session, replace(filters, file_ids=(file_id,)))):
                continue
        if file_id in (filters.file_ids or [file_id]):
            chosen.append(_ChosenFile(file_id, path=path))
    return chosen


class BatchChecker:
    """A batch checker finds which of some files are sound. It may run in a worker.

    Its checks are those of `VersionChecker`, which looks at the other files again, one by one.
    """

    def __init__(self, database: Database, index: bool) -> None:
        self._database, self._index = database, index
        database.accept_unfinished()  # The revision has been checked, unless this is a new copy.

    def run(self, batch: Sequence[_ChosenFile]) -> _BatchVerdict:
        small = [file.id for file in batch if file.size <= SMALL_FILE_BYTES]
        if not small:
            return _BatchVerdict({}, {})
        return VersionChecker(self._database, index=self._index).find_sound(small)


class VersionChecker:
    """A version checker verifies files, and remembers which failed.

    A content that several files share is read once, and reported for each.
    """

    def __init__(self, database: Database, *, index: bool = True) -> None:
        self._database, self._index = database, index
        self._verdicts: dict[int, str | None] = {}  # The keys are content ids.
        self._unjudged: set[int] = set()  # Our own code failed on these contents.
        self._seen: set[int] = set()
        self._new_spans: dict[str, bytes] = {}  # The keys are the digests of contents.
        # This maps file ids to the paths that were given.
        self.failed: dict[int, bytes | None] = {}
        # This maps content ids to the path of one of their files.
        self.damaged: dict[int, str] = {}
        self.alias_problem: Problem | None = None
        self.files = self.versions = self.indexed = 0

    def _get_verdict(self, session: Session, file_id: int, row: sa.Row) -> str | None:
        if row.content_id not in self._verdicts:
            try:
                with soundness.diagnose_failures(session, file_id, row.content_id):
                    version = files.find_version(session, file_id, row.version)
                    verdict = (
                        check_version(session, version, self._new_spans, index=self._index)
                        if version
                        else ENTRY_DAMAGED
                    )
            except IntegrityError as error:
                verdict = Message(error.message, remedy=soundness.HEAL_REMEDY)
            except InternalError as error:
                verdict = error.message
                self._unjudged.add(row.content_id)
            self._verdicts[row.content_id] = verdict
        return self._verdicts[row.content_id]

    def check_file(self, file_id: int, path: bytes | None = None) -> list[Problem]:
        """Return the problems of a file's entry and versions, unless it was checked before."""
        if file_id in self._seen:
            return []
        with self._database.read() as session, session.lenient_text():
            problems, file = self._check_entry_and_versions(session, file_id, path)
        if problems:
            self.failed[file_id] = path
        self._count(file_id, file or _CheckedFile((), is_indexed=False))
        return problems

    def _count(self, file_id: int, file: _CheckedFile) -> None:
        self._seen.add(file_id)
        self.files += bool(file.content_ids)
        self.versions += len(file.content_ids)
        self.indexed += file.is_indexed
        if len(self._new_spans) >= _SPANS_PER_COMMIT:
            self.save_spans()

    def find_sound(self, file_ids: Sequence[int]) -> _BatchVerdict:
        """Check a batch of files in one transaction, and return those without a problem."""
        sound = {}
        with self._database.read() as session, session.lenient_text():
            with reading_files(session, file_ids, index=self._index):
                for file_id in file_ids:
                    problems, file = self._check_entry_and_versions(session, file_id, None)
                    if file and not problems:
                        sound[file_id] = file
        return _BatchVerdict(sound, self._new_spans)

    def _check_in_batches(self, chosen: Sequence[_ChosenFile]) -> Iterator[Problem]:
        batches = group_small_files(chosen, attrgetter("size"))
        workers = count_useful_workers(self._database, (file.size for file in chosen))
        here = BatchChecker(self._database, self._index).run
        task = f"{__name__}:BatchChecker", self._index
        for batch, verdict in run_batches(self._database, batches, here, workers, *task):
            self._new_spans |= verdict.new_spans
            for file in batch:
                if sound := verdict.sound_files.get(file.id):
                    self._verdicts |= {one: self._verdicts.get(one) for one in sound.content_ids}
                    self._count(file.id, sound)
                else:
                    yield from self.check_file(file.id, file.path)

    def save_spans(self) -> None:
        """Store the checksums of spans that were missing, so that ranges can be read at once."""
        save_spans(self._database, self._new_spans)
        self._new_spans.clear()

    def _check_entry_and_versions(
        self, session: Session, file_id: int, path: bytes | None
    ) -> tuple[list[Problem], _CheckedFile | None]:
        """Return a file's problems, and what it holds if its entry can be read."""
        history: Sequence[sa.Row] = ()
        try:
            with damaged_reads.contain_damage(session):
                history = integrity.read_version_history(session, file_id)
                entry = files.get_file_row(session, file_id)
                fault = integrity.explain_entry_fault(entry, history)
        except (IntegrityError, NotFoundError) as error:
            if isinstance(error, NotFoundError) and not (history or path):
                return [], None  # The file was forgotten meanwhile.
            label = self._label(session, file_id, path)
            return [Problem(label, None, ENTRY_DAMAGED)], None
        problems = [Problem(str(entry.path), entry.version, fault)] if fault else []
        for row in history:
            if problem := self._get_verdict(session, file_id, row):
                problems.append(Problem(str(entry.path), row.version, problem))
                if row.content_id not in self._unjudged:
                    self.damaged.setdefault(row.content_id, str(entry.path))
            elif labels.LabelState.of_version(row) != labels.LabelState():
                if problem := check_labels(session, row, str(entry.path), index=self._index):
                    problems.append(Problem(str(entry.path), row.version, problem))
        return problems, _CheckedFile(
            [row.content_id for row in history], entry.status == "indexed"
        )

    def _label(self, session: Session, file_id: int, path: bytes | None) -> str:
        with suppress(IntegrityError, NotFoundError), damaged_reads.contain_damage(session):
            return str(files.get_file_row(session, file_id).path)
        return damaged_reads.describe_file(file_id, path)

    def check_selection(self, filters: Filters, share: float = 1) -> Iterator[Problem]:
        """Yield the problems of the matching files, or of a random `share` of them."""
        with self._database.read() as session, session.lenient_text():
            chosen = _select_files(session, filters)
            whole = filters == Filters() and share == 1
            pages = integrity.find_broken_pages(session) if whole else []
            are_aliases_damaged = whole and not alias_checksum.aliases_match_checksum(session)
        if are_aliases_damaged:
            self.alias_problem = Problem(self._database.name, None, alias_checksum.ALIASES_DAMAGED)
            yield self.alias_problem
        for page in pages:
            damage = Message(
                f"the database file is damaged: {page}",
                remedy="`archive copy` rescues what is sound",
            )
            yield Problem(self._database.name, None, damage)
        if share < 1:
            chosen = sorted(random.sample(chosen, math.ceil(share * len(chosen))))
        yield from self._check_in_batches([file for file in chosen if file.id not in self._seen])

    def adopt_verdicts(self, later: VersionChecker) -> None:
        """Take over the verdicts of a check that was run after healing."""
        self._verdicts |= dict.fromkeys(self.damaged) | later._verdicts
        self._unjudged |= later._unjudged

    def update_suspects(self) -> None:
        """Mark the contents that failed as suspect, and clear those that passed.

        The next ingest reads the originals of suspect contents again.
        """
        verdicts = {
            content_id: verdict
            for content_id, verdict in self._verdicts.items()
            if content_id not in self._unjudged
        }
        integrity.mark_suspect(
            self._database, (content_id for content_id, problem in verdicts.items() if problem)
        )
        with suppress(DatabaseError):
            with self._database.read() as session:
                suspects = integrity.list_suspects(session)
            cleared = [
                content_id
                for content_id in suspects
                if content_id in verdicts and not verdicts[content_id]
            ]
            integrity.clear_suspects(self._database, cleared)

    def log_totals(self) -> None:
        versions = format_count(self.versions, "version")
        log.info("Checked %s of %s.", versions, format_count(self.files, "file"))
        warn_of_indexed(self.indexed)
