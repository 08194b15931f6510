"""This module implements `ingest`, which goes through its folders once, and `init`."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

from archive import formats
from archive.errors import DatabaseError, IntegrityError, UsageError
from archive.ingest.include_exclude import PathPatterns
from archive.ingest.options import IngestOptions
from archive.ingest.progress import ProgressMeter
from archive.ingest.scan import Candidate, FolderScanner, resolve_distinct_roots
from archive.ingest.workers import Batch, WorkerPool
from archive.model.ingest_report import IngestReport, Outcome, Progress
from archive.query import missing_formats
from archive.store.chunks.backend import ChunkStore
from archive.store.chunks.configure import open_chunk_store, open_writable_chunk_store
from archive.store.chunks.location import normalise_location
from archive.store.content import views
from archive.store.db import format_packages
from archive.store.db.database import Database
from archive.store.workers.process import choose_worker_count

log = logging.getLogger("archive")

MAX_BATCH_FILES = 400


def group_into_batches(candidates: Iterable[Candidate], chunk_store: ChunkStore) -> Iterator[Batch]:
    """Yield batches of paths. Small files share a commit, since each commit waits for the disk."""
    batch: Batch = []
    batch_bytes = 0
    for path, size in candidates:
        if batch and (
            len(batch) == MAX_BATCH_FILES or batch_bytes + size > chunk_store.batch_bytes
        ):
            yield batch
            batch, batch_bytes = [], 0
        batch.append(path)
        batch_bytes += size
    if batch:
        yield batch


def init_archive(
    database: Database, arrays: str | os.PathLike[str] | None, *, take_over: bool
) -> None:
    """Do the work of `init`. An archive that exists keeps what it holds."""
    from archive.store.chunks import init_arrays

    lacking = 0
    if arrays is not None:
        location = normalise_location(database, arrays)
        if database.revision() is None:
            init_arrays.require_vacant_location(database, location)
            database.create(lambda session: init_arrays.assign_location(session, location))
        lacking = init_arrays.point_to_arrays(database, location, take_over=take_over)
    if take_over:
        init_arrays.take_over_arrays(database)
    chunk_store = open_for_ingest(database)
    if lacking:
        raise IntegrityError(
            f"{database.name} now has its arrays in {chunk_store.location}, but some of its packs "
            f"are missing there or cut short: {lacking:,}",
            remedy="`archive verify` names the files that need them",
        )


def _open_without_views(database: Database) -> ChunkStore:
    database.open(create=True)
    chunk_store = open_writable_chunk_store(database)
    with database.read() as session:
        missing_formats.warn_of_missing(session)
    format_packages.record_packages(database, formats.usable_packages())
    return chunk_store


def _create_missing_views(database: Database) -> None:
    with database.read() as session:
        has_views = views.has_views(session)
    if not has_views:
        views.update_views(database, formats.public_tables())


def open_for_ingest(database: Database) -> ChunkStore:
    """Open the archive for writing, and return its chunk store.

    The archive and its public SQL views are created if need be.
    """
    chunk_store = _open_without_views(database)
    _create_missing_views(database)
    return chunk_store


def renew_views(database: Database, *, quiet: bool = False) -> None:
    """Rebuild the public SQL views if they lack a new layout of rows.

    This is done once for many files, since each renewal rewrites a whole view.
    """
    with database.read() as session:
        layouts = views.describe_layouts(session, formats.usable_packages())
        if views.are_known_to_cover(session, layouts):
            return  # This spares a rescan the import of every format.
        stale = views.find_stale_views(session, formats.public_tables())
    if stale:
        views.update_views(database, formats.public_tables(), quiet=quiet)
    else:
        views.note_covered(database, layouts)


def ingest_paths(
    database: Database,
    paths: Sequence[str | os.PathLike[str]],
    patterns: PathPatterns,
    options: IngestOptions,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[Outcome], None] | None = None,
    meter: Callable[[Progress], None] | None = None,
) -> IngestReport:
    if not paths:
        raise UsageError("name at least one file or folder to ingest")
    if workers is not None and workers < 1:
        raise UsageError("must be 1 or more", option="--workers")
    roots = resolve_distinct_roots(paths)
    report, counter = IngestReport(), ProgressMeter(meter) if meter else None

    def notify(outcome: Outcome) -> None:
        report._add(outcome)
        if progress:
            progress(outcome)
        if counter:
            counter.add(outcome)

    def batches(chunk_store: ChunkStore) -> Iterator[Batch]:
        scanner = FolderScanner(database, patterns, report, notify, options)
        candidates = scanner.scan(roots)
        return group_into_batches(
            counter.count_candidates(candidates) if counter else candidates, chunk_store
        )

    if scheduler is None:
        pool = WorkerPool(database, workers or choose_worker_count(database), options)
        # A new archive's views need every format, so the workers import theirs meanwhile.
        pool.run(
            batches(_open_without_views(database)), notify, partial(_create_missing_views, database)
        )
    else:
        from archive.ingest import cluster

        with cluster.connect_to_cluster(scheduler, database, roots) as client:
            chunk_store = open_for_ingest(database)
            cluster.ingest_on_cluster(client, database, batches(chunk_store), notify, options)
    renew_views(database)
    try:
        open_chunk_store(database).tidy()
    except DatabaseError as error:  # Every file is stored all the same.
        log.warning("Small packs could not be joined: %s", error)
    database.flush_wal()
    report.absent = max(0, report.absent - report.actions["moved"])
    return report
