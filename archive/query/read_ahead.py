"""This module reads the rows of a batch of small files together, before they are gone through."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

from archive.errors import IntegrityError, InternalError
from archive.store.catalogue import damaged_reads, files
from archive.store.catalogue.files import Version
from archive.store.content.documents import read_contents_ahead, read_spans_ahead
from archive.store.db.lookups import forget_rows_ahead
from archive.store.db.session import Session
from archive.store.maintain import index_checks, integrity
from archive.store.workers.batches import BATCH_BYTES, SMALL_FILE_BYTES


def _choose_small_contents(versions: Iterable[Version]) -> list[int]:
    """Return the ids of as many small contents as a batch may hold."""
    chosen, room = [], BATCH_BYTES + SMALL_FILE_BYTES
    for content_id, size in {version.content_id: version.size for version in versions}.items():
        if 0 <= size <= min(room, SMALL_FILE_BYTES):
            chosen.append(content_id)
            room -= size
    return chosen


@contextmanager
def _trying(session: Session) -> Iterator[None]:
    # Damage is left for the file that it belongs to.
    with suppress(IntegrityError, InternalError), damaged_reads.contain_damage(session):
        with session.using_indexes(), session.strict_text():
            yield


@contextmanager
def reading_contents(session: Session, versions: Sequence[Version]) -> Iterator[None]:
    """Make these versions quick to load and to regenerate during the block.

    A damaged key may make a sound neighbour seem damaged here, so check a failure after the block.
    """
    if len(versions) > 1:
        with _trying(session):
            label_keys = (version.label_key for version in versions if version.label_key)
            read_contents_ahead(session, _choose_small_contents(versions), label_keys)
    try:
        yield
    finally:
        forget_rows_ahead(session)


@contextmanager
def reading_files(session: Session, file_ids: Sequence[int], *, index: bool) -> Iterator[None]:
    """Do what `reading_contents` does for whole files, with their entries and their index."""
    versions: list[Version] = []
    with _trying(session):
        versions = files.read_entries_ahead(session, file_ids)
        integrity.read_histories_ahead(session, file_ids)
        read_spans_ahead(session, content_ids := _choose_small_contents(versions))
        if index:
            index_checks.read_index_ahead(session, content_ids)
    with reading_contents(session, versions):
        yield
