"""This module sends chunks from one archive to another, and checks each against its digest."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.chunks import codec
from archive.store.chunks.configure import for_reading, of_session
from archive.store.chunks.writer import ChunkWriter, Prepared
from archive.store.db.session import Session

Fetch = Callable[[], bytes]


def _unpacked(digest: bytes, fetch: Fetch) -> tuple[bytes, bytes] | None:
    """Return a chunk both compressed and decompressed, or None if it is damaged."""
    with suppress(IntegrityError, TypeError):
        raw = codec.unpack(data := fetch())
        if hashlib.sha256(raw).digest() == digest:
            return data, raw
    return None


def _renewed(digest: bytes, fetch: Fetch) -> Prepared:
    verified = _unpacked(digest, fetch)
    return (digest, codec.repack(*verified)) if verified else None


def _located(session: Session, digests: Iterable[bytes]) -> Iterator[tuple[bytes, Fetch]]:
    chunk_store = for_reading(session)
    for digest in digests:
        fetch = None
        with suppress(IntegrityError), damaged_reads.contained(session):
            fetch = chunk_store.locate(session, digest)
        if fetch:
            yield digest, fetch


def lacking(session: Session, digests: Iterable[bytes], *, distrust: bool = False) -> list[bytes]:
    """Return the digests of the chunks that the archive lacks, once each and in the given order.

    If `distrust` is true, each chunk is read, and a damaged one counts as lacking too.
    """
    wanted = [digest for digest in dict.fromkeys(digests) if isinstance(digest, bytes)]
    if distrust:
        present = {
            digest for digest, fetch in _located(session, wanted) if _unpacked(digest, fetch)
        }
    else:
        present = of_session(session).find_present(session, wanted)
    return [digest for digest in wanted if digest not in present]


def _write(writer: ChunkWriter, chunks: Iterable[tuple[bytes, Fetch]]) -> set[bytes]:
    sent: list[bytes] = []
    for digest, fetch in chunks:
        writer.add_prepared(sent, partial(_renewed, digest, fetch), small=False)
    writer.settle(commit_all=True)
    return set(sent)


def send(source: Session, writer: ChunkWriter, digests: Sequence[bytes]) -> set[bytes]:
    """Commit the sound chunks to the target under the writer's claim, and return their digests."""
    sent = _write(writer, _located(source, digests))
    unsent, has_moved = [digest for digest in digests if digest not in sent], False
    with suppress(IntegrityError), damaged_reads.contained(source):
        has_moved = for_reading(source).find_moved(source, unsent)
    return sent | _write(writer, _located(source, unsent)) if has_moved else sent


def send_salvaged(source: Session, writer: ChunkWriter, digests: Collection[bytes]) -> None:
    """Send chunks that a damaged index hides. This reads every chunk of the source."""
    chunks = for_reading(source).salvage(source)
    _write(writer, ((key, partial(bytes, data)) for key, data in chunks if key in digests))
