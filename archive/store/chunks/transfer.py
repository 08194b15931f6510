"""Chunks from one archive to another. Each is checked against its digest on the way."""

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
    """The chunk as it is stored and as it was, if it is sound."""
    with suppress(IntegrityError, TypeError):
        raw = codec.unpack(data := fetch())
        if hashlib.sha256(raw).digest() == digest:
            return data, raw
    return None


def _renewed(digest: bytes, fetch: Fetch) -> Prepared:
    sound = _unpacked(digest, fetch)
    return (digest, codec.repack(*sound)) if sound else None


def _located(session: Session, digests: Iterable[bytes]) -> Iterator[tuple[bytes, Fetch]]:
    home = for_reading(session)
    for digest in digests:
        fetch = None
        with suppress(IntegrityError), damaged_reads.contained(session):
            fetch = home.locate(session, digest)
        if fetch:
            yield digest, fetch


def lacking(session: Session, digests: Iterable[bytes], *, distrust: bool = False) -> list[bytes]:
    """In their order, once each. With `distrust`, damaged chunks count as lacking too."""
    wanted = [digest for digest in dict.fromkeys(digests) if isinstance(digest, bytes)]
    if distrust:
        held = {digest for digest, fetch in _located(session, wanted) if _unpacked(digest, fetch)}
    else:
        held = of_session(session).held(session, wanted)
    return [digest for digest in wanted if digest not in held]


def _write(writer: ChunkWriter, found: Iterable[tuple[bytes, Fetch]]) -> set[bytes]:
    sent: list[bytes] = []
    for digest, fetch in found:
        writer.take(sent, partial(_renewed, digest, fetch), small=False)
    writer.settle(all_ahead=True)
    return set(sent)


def send(source: Session, writer: ChunkWriter, digests: Sequence[bytes]) -> set[bytes]:
    """Commit those that are sound, under the writer's claim. Returns them."""
    sent = _write(writer, _located(source, digests))
    unsent, has_moved = [digest for digest in digests if digest not in sent], False
    with suppress(IntegrityError), damaged_reads.contained(source):
        has_moved = for_reading(source).find_moved(source, unsent)
    return sent | _write(writer, _located(source, unsent)) if has_moved else sent


def send_salvaged(source: Session, writer: ChunkWriter, digests: Collection[bytes]) -> None:
    """As `send`, past a damaged index. It reads every chunk."""
    found = for_reading(source).salvage(source)
    _write(writer, ((key, partial(bytes, data)) for key, data in found if key in digests))
