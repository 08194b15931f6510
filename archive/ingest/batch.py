"""Read some files and commit them. Every worker, local or on a cluster, runs this."""

from __future__ import annotations

import os
import stat
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field

import sqlalchemy as sa

from archive import formats
from archive.errors import (
    MALFORMED_DATA,
    ArchiveError,
    DamagedFileError,
    DatabaseError,
    IntegrityError,
    InternalError,
    UnrecognisedFileError,
)
from archive.formats import read
from archive.ingest import truncated
from archive.ingest.options import Options
from archive.ingest.scan import signature
from archive.model.blobs import Blob, Bytes, OpenFile
from archive.model.ingest_report import Outcome
from archive.model.observations import Observation
from archive.query import documents
from archive.store.catalogue import add_versions
from archive.store.catalogue.add_versions import Arrival
from archive.store.catalogue.files import is_gone, readable
from archive.store.chunks.configure import of_session
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import headers, staging
from archive.store.content.documents import (
    clear_for_healing,
    delete_if_unused,
    ensure_layouts,
    find,
    insert,
    load,
    write_parts,
)
from archive.store.db.database import Database
from archive.store.db.driver_errors import ConflictError, NoRoomError, RejectedError
from archive.store.db.session import Session
from archive.store.index import observations
from archive.store.maintain import integrity
from archive.store.maintain.delete import let_go, tidy

_READ_WHOLE = 8 << 20
_KEPT_AND_CHANGED = "it has changed, and only --keep-others stores a file of no known kind"
_MOST_HELD = 32 << 20  # bytes of content in one commit, unless one file or a pack has more
_MOST_OPEN = 100  # files that stay open until their commit, as indexed ones do
_OBSERVATION_SIZE = 800  # bytes in memory; a card takes about as much
_ANY_NUMBER = 1 << 32  # of ids, for observations that were not counted
_ATTEMPTS = 8
_CHANGING = "it changed while it was being read. Ingest it again when it is complete"


@dataclass
class _File:
    arrival: Arrival
    staged: staging.Staged | None = None
    found: list[Observation] | None = None  # None where there are too many to hold
    entries: list[observations.Entry] = field(default_factory=list)
    heal: bool = False

    @property
    def weight(self) -> int:
        if self.staged is None:
            return 0
        items = len(self.found or ()) + sum(len(part.cards) + 4 for part in self.staged.parts)
        return self.staged.size + _OBSERVATION_SIZE * items


def _outlast_clock_tick(status: os.stat_result) -> None:
    """A write in the same tick as the last would leave the times alone, and never be noticed."""
    tick = 0.02 if status.st_ctime_ns % 10**7 else 2.0  # FAT and some shares count in seconds
    age = time.time() - status.st_ctime
    if -tick < age < tick:
        time.sleep(tick - max(age, 0))


def _vanished(arrival: Arrival) -> _File:
    return _File(Arrival(arrival.path, status="absent", action="changing"))


def _as_fault(arrival: Arrival, error: Exception) -> _File:
    failed = Arrival(
        arrival.path, arrival.size, arrival.mtime_ns, arrival.ctime_ns, "damaged", str(error)
    )
    if isinstance(error, FileNotFoundError) and is_gone(arrival.path):
        return _vanished(arrival)
    if isinstance(error, UnrecognisedFileError):
        failed.status = "unrecognised"
    elif not isinstance(error, DamagedFileError):
        failed.ctime_ns = None  # the cause may pass, so the next crawl tries again
        if isinstance(error, OSError):
            failed.reason = f"it cannot be read: {error.strerror}"
        elif not isinstance(error, ArchiveError):
            failed.reason = str(InternalError.from_exception(error))
    failed.reason = ascii(failed.reason)[1:-1] if "\0" in str(failed.reason) else failed.reason
    return _File(failed)


class Intake:
    def __init__(self, database: Database, options: Options) -> None:
        self._database = database
        self._options = options
        self._templates = headers.Templates()

    def run(self, paths: Sequence[bytes]) -> list[Outcome]:
        """A file that fails is recorded with its reason. Only the database's failure raises."""
        outcomes: list[Outcome] = []
        while rest := paths[len(outcomes) :]:
            try:
                outcomes += self._some(rest)
            except NoRoomError as error:
                if len(rest) == 1:
                    return [*outcomes, self.refuse(rest[0], f"it does not fit: {error}")]
                middle = len(rest) // 2
                outcomes += self.run(rest[:middle]) + self.run(rest[middle:])
        return outcomes

    def _some(self, paths: Sequence[bytes]) -> list[Outcome]:
        """The first files, as many as make one commit."""
        with self._database.read() as session:
            before = add_versions.last_read(session, paths)
            home = of_session(session)
        chunks, most = ChunkWriter(home), max(_MOST_HELD, home.batch_bytes)
        try:
            with closing(chunks), ExitStack() as stack:
                files = list(self._read_some(iter(paths), before, stack, chunks, most))
                chunks.settle()
                self._commit_or_isolate(files, chunks)
        except NoRoomError:
            with suppress(NoRoomError):
                tidy(self._database, chunks.owner)
            raise
        arrivals = [file.arrival for file in files]
        failed = any(arrival.content_id is None for arrival in arrivals)
        let_go(self._database, chunks, failed=failed)
        return [Outcome(readable(a.path), a.status, a.kind, a.action, a.reason) for a in arrivals]

    def refuse(self, path: bytes, reason: str) -> Outcome:
        """Record a file that could not be read at all."""
        with self._database.write() as session:
            add_versions.record(session, [Arrival(path, status="damaged", reason=reason)])
        return Outcome(readable(path), "damaged", None, "new", reason)

    def _read_some(
        self,
        paths: Iterator[bytes],
        before: Mapping[bytes, sa.Row],
        stack: ExitStack,
        chunks: ChunkWriter,
        most: int,
    ) -> Iterator[_File]:
        held = 0
        for path in paths:
            # A file that is stored stays so.
            index_only = self._options.index_only and not (
                path in before and before[path].status == "stored"
            )
            arrival = Arrival(path)
            try:
                file = self._read(arrival, before.get(path), stack, chunks, index_only)
                if file.staged and path in before:
                    self._refuse_if_cut_off(file.staged, before[path])
            except DatabaseError:
                raise
            except Exception as error:  # one bad file never stops the rest
                file = _as_fault(arrival, error)
            yield file
            held += file.weight + (most // _MOST_OPEN if index_only else 0)
            if held > most:
                return

    def _open(self, arrival: Arrival, stack: ExitStack, index_only: bool) -> Blob:
        descriptor = os.open(arrival.path, os.O_RDONLY | os.O_NONBLOCK)
        with ExitStack() as closer:
            closer.callback(os.close, descriptor)
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode):
                raise UnrecognisedFileError("it is not a regular file")
            arrival.size, arrival.mtime_ns, arrival.ctime_ns = signature(status)
            _outlast_clock_tick(status)
            source = OpenFile(descriptor, status.st_size)
            if source.size <= _READ_WHOLE and not index_only:
                return Bytes(source.read(0, source.size))
            stack.push(closer.pop_all())
            return source

    def _keeps_as_other(self, arrival: Arrival, before: sa.Row | None) -> bool:
        """Zeros in place of a frame are damage. A file that was kept may be read again."""
        if before is None or before.kind is None:
            return self._options.keep_others
        is_the_same = (before.size, before.mtime_ns) == (arrival.size, arrival.mtime_ns)
        return before.kind == formats.OTHER and (self._options.keep_others or is_the_same)

    def _read(
        self,
        arrival: Arrival,
        before: sa.Row | None,
        stack: ExitStack,
        chunks: ChunkWriter,
        index_only: bool,
    ) -> _File:
        opened, trusted = self._open(arrival, stack, index_only), self._options.trust_compressed
        try:
            source, arrival.compression = read.unwrap(opened, stack, trusted=trusted)
            document = read.read(source)
        except UnrecognisedFileError:
            if not self._keeps_as_other(arrival, before):
                if before is not None and before.kind == formats.OTHER:
                    raise UnrecognisedFileError(_KEPT_AND_CHANGED) from None
                raise
            source, arrival.compression = opened, None
            document = formats.named(formats.OTHER).read(source)
        reader = formats.of(document)
        staged = staging.stage(
            document, reader.write, source, chunks, self._templates, index_only=index_only
        )
        if not staged.complete:
            arrival.status = "indexed"
            staged.digest = staging.fingerprint(staged.digest, arrival.mtime_ns)
        arrival.kind = document.kind
        arrival.pixel = reader.healpix(document, os.fsdecode(os.path.basename(arrival.path)))
        return _File(arrival, staged, observations.if_few(_observed(staged, arrival)))

    def _refuse_if_cut_off(self, staged: staging.Staged, before: sa.Row) -> None:
        """A foreign file, such as a log, may well be emptied."""
        if staged.size < (before.size or 0) and before.kind != formats.OTHER:
            with self._database.read() as session:
                if truncated.is_start_of(
                    session, staged, before.unedited_id, complete=before.complete
                ):
                    raise DamagedFileError(
                        f"it is the first {staged.size} of the {before.size} bytes that it had. Is "
                        "it still being copied? If you cut it, give it another name"
                    )

    def _commit_or_isolate(self, files: list[_File], chunks: ChunkWriter) -> None:
        try:
            self._commit(files, chunks)
        except Exception as error:
            if isinstance(error, DatabaseError) and not isinstance(error, RejectedError):
                raise
            if len(files) > 1:
                for n in range(len(files)):
                    alone = files[n : n + 1]
                    self._commit_or_isolate(alone, chunks)
                    files[n] = alone[0]
            else:
                files[0] = _as_fault(files[0].arrival, error)
                with suppress(RejectedError):  # The database may refuse even its path.
                    self._commit(files, chunks)

    def _commit(self, files: list[_File], chunks: ChunkWriter) -> None:
        self._check_known(files)
        entries = iter(observations.entries([o for file in files for o in file.found or ()]))
        for file in files:
            file.entries = [next(entries) for _ in file.found or ()]
        parts = [part for file in files if file.staged for part in file.staged.parts]
        self._database.require_room(chunks.weight + staging.size_in_sql(parts) if parts else 0)
        counts = (
            _ANY_NUMBER if file.found is None else len(file.found) for file in files if file.staged
        )
        ids = {"item": len(files) + 2 * len(parts), "observation": sum(counts)}
        for attempt in range(_ATTEMPTS):
            try:
                ensure_layouts(self._database, parts)
                with self._database.write(ids=ids) as session:
                    _write(session, files, chunks)
                return
            except ConflictError:
                if attempt == _ATTEMPTS - 1:
                    raise
                time.sleep(0.02 * attempt * (1 + os.urandom(1)[0] / 64))

    def _check_known(self, files: Sequence[_File]) -> None:
        """Before a stored content answers for one more file, make sure that it is sound."""
        digests = list(
            {file.staged.digest for file in files if file.staged and file.staged.complete}
        )
        broken = set()
        with self._database.read() as session:
            known = find(session, digests)
            suspects = integrity.suspects(session) if known else set()
            for digest, content_id in known.items():
                if content_id in suspects or not _regenerates(session, content_id, digest):
                    broken.add(digest)
        for file in files:
            file.heal = file.staged is not None and file.staged.digest in broken


def _regenerates(session: Session, content_id: int, digest: str) -> bool:
    try:
        documents.check(load(session, content_id), digest)
    except (IntegrityError, *MALFORMED_DATA):
        return False
    return True


def _observed(staged: staging.Staged, arrival: Arrival) -> observations.Found:
    return read.observations(staged.document, readable(arrival.path))


def _drop_changed(files: list[_File]) -> None:
    """Under the write lock, so that a slow reader cannot bury a newer version under an older."""
    for n, file in enumerate(files):
        arrival = file.arrival
        if arrival.ctime_ns is not None:
            try:
                now = signature(os.stat(arrival.path))
            except OSError:
                # If it was whole, it is kept, and the next crawl finds where it went.
                files[n] = file if file.staged else _vanished(arrival)
                continue
            if now != (arrival.size, arrival.mtime_ns, arrival.ctime_ns):
                files[n] = _File(
                    Arrival(arrival.path, status="damaged", reason=_CHANGING, action="changing")
                )


def _write(session: Session, files: list[_File], chunks: ChunkWriter) -> None:
    _drop_changed(files)
    first_with = {
        file.staged.digest: (file, file.staged) for file in reversed(files) if file.staged
    }
    known = find(session, list(first_with))
    work = [
        (file, staged)
        for file, staged in reversed(first_with.values())
        if staged.digest not in known or file.heal
    ]
    chunks.write(session, {digest for _, staged in work for digest in staged.chunk_digests})
    ids = known | insert(session, [staged for _, staged in work if staged.digest not in known])
    for _, staged in work:
        for part in staged.parts:
            part.shared = None
        if staged.digest in known:
            clear_for_healing(session, known[staged.digest], staged)
    parts = [(ids[s.digest], s.document, part) for _, s in work for part in s.parts]
    write_parts(session, parts, read.derive)
    observations.write(
        session,
        [ids[staged.digest] for file, staged in work for _ in file.entries],
        [entry for file, _ in work for entry in file.entries],
    )
    for file, staged in work:
        if file.found is None:
            observations.write_all(session, ids[staged.digest], _observed(staged, file.arrival))
    for file in files:
        if file.staged:
            file.arrival.action, file.arrival.digest = "new", file.staged.digest
            file.arrival.content_id = ids[file.staged.digest]
            file.arrival.seen_before = file.staged.digest in known
    arrivals = [file.arrival for file in files if file.arrival.action != "changing"]
    for replaced in add_versions.record(session, arrivals):
        delete_if_unused(session, replaced)
    for file in files:
        if file.heal and file.arrival.action == "unchanged":
            file.arrival.action = "healed"
