"""This module sends chunks from one archive to another, and checks each against its digest."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks import codec
from archive.store.chunks.configure import get_chunk_store, get_readable_chunk_store
from archive.store.chunks.writer import ChunkWriter, PreparedChunk
from archive.store.db.session import Session

FetchChunk = Callable[[], bytes]

_CHUNKS_PER_STATEMENT = 16


def _fetch_verified(digest: bytes, fetch: FetchChunk) -> tuple[bytes, bytes] | None:
    """Return a chunk both compressed and decompressed, or None if it is damaged."""
    with suppress(IntegrityError, TypeError):
        raw = codec.decompress_chunk(data := fetch())
        if hashlib.sha256(raw).digest() == digest:
            return data, raw
    return None


def _prepare_for_target(digest: bytes, fetch: FetchChunk) -> PreparedChunk:
    verified = _fetch_verified(digest, fetch)
    return (digest, codec.recompress_chunk(*verified)) if verified else None


def _locate_chunks(
    session: Session, digests: Iterable[bytes]
) -> Iterator[tuple[bytes, FetchChunk]]:
    chunk_store = get_readable_chunk_store(session)
    remaining = iter(digests)
    while group := list(islice(remaining, _CHUNKS_PER_STATEMENT)):
        located = []
        with suppress(IntegrityError), damaged_reads.contain_damage(session):
            located = list(chunk_store.locate_several(session, group))
        yield from zip(group, located, strict=False)
        for digest in () if located else group:  # A damaged chunk must cost no other.
            fetch = None
            with suppress(IntegrityError), damaged_reads.contain_damage(session):
                fetch = chunk_store.locate(session, digest)
            if fetch:
                yield digest, fetch


def find_lacking_chunks(
    session: Session, digests: Iterable[bytes], *, distrust: bool = False
) -> list[bytes]:
    """Return the digests of the chunks that the archive lacks, once each and in the given order.

    If `distrust` is true, each chunk is read, and a damaged one counts as lacking too.
    """
    wanted = [digest for digest in dict.fromkeys(digests) if isinstance(digest, bytes)]
    if distrust:
        present = {
            digest
            for digest, fetch in _locate_chunks(session, wanted)
            if _fetch_verified(digest, fetch)
        }
    else:
        present = get_chunk_store(session).find_present(session, wanted)
    return [digest for digest in wanted if digest not in present]


def _write_chunks(writer: ChunkWriter, chunks: Iterable[tuple[bytes, FetchChunk]]) -> set[bytes]:
    sent: list[bytes] = []
    for digest, fetch in chunks:
        writer.add_prepared(sent, partial(_prepare_for_target, digest, fetch), small=False)
    writer.settle(commit_all=True)
    return set(sent)


def send_chunks(source: Session, writer: ChunkWriter, digests: Sequence[bytes]) -> set[bytes]:
    """Commit the sound chunks to the target under the writer's claim, and return their digests."""
    sent = _write_chunks(writer, _locate_chunks(source, digests))
    unsent, has_moved = [digest for digest in digests if digest not in sent], False
    with suppress(IntegrityError), damaged_reads.contain_damage(source):
        has_moved = get_readable_chunk_store(source).find_moved(source, unsent)
    return sent | _write_chunks(writer, _locate_chunks(source, unsent)) if has_moved else sent


def send_salvaged_chunks(source: Session, writer: ChunkWriter, digests: Collection[bytes]) -> None:
    """Send chunks that a damaged index hides. This reads every chunk of the source."""
    chunks = get_readable_chunk_store(source).salvage(source)
    _write_chunks(writer, ((key, partial(bytes, data)) for key, data in chunks if key in digests))
