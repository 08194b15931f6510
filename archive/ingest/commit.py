"""This module writes files that have been read into the archive, within one transaction."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from archive.formats import read
from archive.ingest import label_index, labels
from archive.ingest.scan import get_file_signature
from archive.model.documents import Document
from archive.model.observations import Observation
from archive.store.catalogue import add_versions, command_queue
from archive.store.catalogue.add_versions import Arrival
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import staging
from archive.store.content.documents import (
    clear_for_healing,
    delete_if_unused,
    drop_superseded_tables,
    find_content_ids,
    insert_contents,
    lock_contents,
    write_parts,
)
from archive.store.db.session import Session
from archive.store.index import observations
from archive.system import disk
from archive.system.paths import is_within, path_as_text

_OBSERVATION_BYTES = 800  # An observation takes about this much memory, and so does a card.
_CHANGED_WHILE_READ = "it changed while it was being read. Ingest it again when it is complete"
_STORING_ACTIONS = ("new", "updated", "completed")


@dataclass
class PendingFile:
    """A pending file has been read, or has failed, and waits for its commit."""

    arrival: Arrival
    staged: staging.StagedDocument | None = None
    # This is None if there are too many to hold in memory.
    cached_observations: list[Observation] | None = None
    entries: list[observations.IndexEntry] = field(default_factory=list)
    needs_healing: bool = False
    needs_tables: bool = False  # Its bytes are stored, but without these tables.

    @property
    def memory_bytes(self) -> int:
        if self.staged is None:
            return 0
        items = len(self.cached_observations or ()) + sum(
            len(part.cards) + 4 for part in self.staged.parts
        )
        parts = self.staged.document.parts
        size = max(self.staged.size, sum(part.data.size for part in parts))
        return size + _OBSERVATION_BYTES * items


def make_vanished_file(arrival: Arrival) -> PendingFile:
    return PendingFile(Arrival(arrival.path, status="absent", action="changing"))


def make_changing_file(arrival: Arrival, reason: str) -> PendingFile:
    """Return a file that is reported but not recorded, and that a watcher tries again."""
    return PendingFile(Arrival(arrival.path, status="damaged", reason=reason, action="changing"))


def read_observations(
    staged: staging.StagedDocument, arrival: Arrival
) -> observations.ObservationStream:
    return read.index_observations(staged.document, path_as_text(arrival.path))


def _drop_changed_files(files: list[PendingFile]) -> None:
    """Replace each file that has changed since it was read by a note that it is changing.

    This runs under the write lock, so that a slow reader cannot store an older version on top of a
    newer one.
    """
    for n, file in enumerate(files):
        arrival = file.arrival
        if arrival.ctime_ns is not None:
            try:
                current = get_file_signature(disk.read_status(arrival.path))
            except OSError:
                # A file that was read whole is kept, and the next crawl finds where it went.
                files[n] = file if file.staged else make_vanished_file(arrival)
                continue
            if current != (arrival.size, arrival.mtime_ns, arrival.ctime_ns):
                files[n] = make_changing_file(arrival, _CHANGED_WHILE_READ)


def _compare_with_stored(
    session: Session,
    distinct: Iterable[tuple[PendingFile, staging.StagedDocument]],
    known: Mapping[str, int],
) -> dict[str, str]:
    """Flag each file whose bytes are stored without its tables, as those of a superseded version.

    Return the kind, by digest, of each stored content that stays as it is. Its files have that kind
    however they were read this time.
    """
    stored, kinds = lock_contents(session, known.values()), {}
    for file, staged in distinct:
        if content := stored.get(known.get(staged.digest, 0)):
            is_same_kind = content.kind == staged.document.kind
            file.needs_tables = (
                is_same_kind and content.tables_digest != staged.document.tables_digest
            )
            if not (is_same_kind or file.needs_healing):
                kinds[staged.digest] = content.kind
    return kinds


def write_files(session: Session, files: list[PendingFile], chunks: ChunkWriter) -> None:
    _drop_changed_files(files)
    first_by_digest = {
        file.staged.digest: (file, file.staged) for file in reversed(files) if file.staged
    }
    known = find_content_ids(session, list(first_by_digest))
    kinds = _compare_with_stored(session, first_by_digest.values(), known)
    to_write = [
        (file, staged)
        for file, staged in reversed(first_by_digest.values())
        if staged.digest not in known or file.needs_healing or file.needs_tables
    ]
    chunks.write(session, {digest for _, staged in to_write for digest in staged.chunk_digests})
    ids = known | insert_contents(
        session, [staged for _, staged in to_write if staged.digest not in known]
    )
    for _, staged in to_write:
        for part in staged.parts:
            part.shared = None
        if staged.digest in known:
            clear_for_healing(session, known[staged.digest], staged)
    parts = [(ids[s.digest], s.document, part) for _, s in to_write for part in s.parts]
    write_parts(session, parts, read.derive_columns)
    observations.insert_index_entries(
        session,
        [(ids[staged.digest], 0) for file, staged in to_write for _ in file.entries],
        [entry for file, _ in to_write for entry in file.entries],
    )
    for file, staged in to_write:
        if file.cached_observations is None:
            observations.index_observations(
                session, ids[staged.digest], read_observations(staged, file.arrival)
            )
    for file in files:
        if file.staged:
            file.arrival.action, file.arrival.digest = "new", file.staged.digest
            file.arrival.content_id = ids[file.staged.digest]
            file.arrival.kind = kinds.get(file.staged.digest, file.arrival.kind)
            file.arrival.seen_before = file.staged.digest in known
    arrivals = [file.arrival for file in files if file.arrival.action != "changing"]
    for replaced in add_versions.record_arrivals(session, arrivals):
        delete_if_unused(session, replaced)
        drop_superseded_tables(session, replaced)
    for file in files:
        if file.needs_healing and file.arrival.action == "unchanged":
            file.arrival.action = "healed"


def write_labels(
    session: Session, files: Sequence[PendingFile], template: labels.LabelTemplate | None
) -> None:
    """Label the new versions, and index those that have labels, whether given or inherited."""
    new, loaded = {}, dict[int, Document | None]()
    for file in files:
        arrival = file.arrival
        if file.staged and arrival.content_id:
            is_as_stored = arrival.kind == file.staged.document.kind
            loaded[arrival.content_id] = file.staged.document if is_as_stored else None
            if arrival.action in _STORING_ACTIONS:
                new[arrival.path] = arrival.content_id
    if template:
        labels.label_new_versions(session, template.fill, new)
    labels.label_dates_in_names(session, new)
    label_index.index_labelled_versions(session, loaded.keys(), loaded)


def queue_commands(
    session: Session, files: Sequence[PendingFile], folders: Sequence[bytes]
) -> None:
    """Make the watcher's command due for each content that is new to the archive."""
    new = (file.arrival for file in files if file.arrival.action in _STORING_ACTIONS)
    due = {
        arrival.content_id: (folder, arrival.ctime_ns or 0)
        for arrival in new
        for folder in folders
        if arrival.content_id and not arrival.seen_before and is_within(arrival.path, folder)
    }
    command_queue.add_due_commands(session, due)
