"""This module stages a document: it hashes and chunks it for storing, before any lock is taken."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from archive.errors import DamagedFileError
from archive.model.blobs import Blob, Bytes, Window, regroup
from archive.model.documents import Document, Part
from archive.store.chunks.blob import CELLS, DATA, HEAP
from archive.store.chunks.codec import CHUNK
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import headers, rows

Write = Callable[[Document], Iterator[bytes]]


@dataclass
class StagedPart:
    number: int
    part: Part
    template: headers.Template | None
    cards: list[headers.Row]
    plan: rows.Plan | None
    # These are the digests of the chunks of each stream.
    streams: dict[int, list[bytes]] = field(default_factory=dict)
    origin: int | None = None  # If the array is left out, this is its offset in the original.
    # If the part reuses the data of an earlier version, these are its data id and layout id.
    shared: tuple[int, int | None] | None = None


@dataclass
class Staged:
    document: Document
    parts: list[StagedPart]
    digest: str
    size: int
    complete: bool

    @property
    def chunk_digests(self) -> set[bytes]:
        return {
            digest for part in self.parts for digests in part.streams.values() for digest in digests
        }


class _Tap(Blob):
    """This blob hands its bytes to the chunk writer while they are being read for the hash."""

    def __init__(
        self, source: Blob, chunks: ChunkWriter, digests: list[bytes], item_size: int
    ) -> None:
        self._source, self._chunks = source, chunks
        self._digests, self._item_size = digests, item_size
        self.size = source.size

    def read(self, offset: int, count: int) -> bytes:
        return self._source.read(offset, count)

    def pieces(self) -> Iterator[bytes]:
        for piece in regroup(self._source.pieces(), CHUNK):
            self._chunks.add(self._digests, piece, self._item_size)
            yield piece


class _Pinned(Blob):
    """This blob raises an error if a second read gives other bytes than the first.

    A table is read once for the hash and again for its rows, and the two must agree.
    """

    def __init__(self, source: Blob) -> None:
        self._source = source
        self._checksums: dict[int, int] = {}
        self._last_chunk = -1, b""
        self.size = source.size

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        pieces = []
        while offset < end:
            index, within = divmod(offset, CHUNK)
            if self._last_chunk[0] != index:
                self._last_chunk = index, self._source.read(index * CHUNK, CHUNK)
                checksum = zlib.crc32(self._last_chunk[1])
                if self._checksums.setdefault(index, checksum) != checksum:
                    raise DamagedFileError("the file changed while it was being read")
            pieces.append(self._last_chunk[1][within : within + end - offset])
            offset += len(pieces[-1])
        if end == self.size:
            self._last_chunk = -1, b""
        return b"".join(pieces)


class LeftOut(Blob):
    """This blob stands in for an array that stays in the original, while the rest is hashed."""

    archived = False

    def __init__(self, size: int) -> None:
        self.size = size

    def read(self, offset: int, count: int) -> bytes:
        raise AssertionError("an array that is left out is never read")

    def pieces(self) -> Iterator[bytes]:
        return iter(())


def describe(document: Document, templates: headers.Templates) -> list[StagedPart]:
    """Return a document's parts and summaries, with their cards split and their rows planned."""
    numbered = [*enumerate(document.parts), *((-n, p) for n, p in enumerate(document.summaries, 1))]
    return [
        StagedPart(
            n, part, *templates.split(part.cards), part.layout and rows.plan_for(part.layout)
        )
        for n, part in numbered
    ]


def can_leave_out(part: Part) -> bool:
    """Return whether a part's data are an array that an index-only ingest does not store."""
    return part.layout is None and part.data.size > 0 and bool(part.cards)


def stage(
    document: Document,
    write: Write,
    source: Blob,
    chunks: ChunkWriter,
    templates: headers.Templates,
    *,
    index_only: bool = False,
) -> Staged:
    """Hash the file as `write` will regenerate it, and pass its arrays to `chunks` on the way.

    The hash is therefore that of what is stored, even if the file changes meanwhile.
    """
    parts = describe(document, templates)
    left_out_bytes = 0
    for staged in parts[: len(document.parts)]:
        part = staged.part
        if index_only and can_leave_out(part) and isinstance(part.data, Window):
            staged.origin = part.data.offset
            part.data = LeftOut(part.data.size)
            left_out_bytes += part.data.size
        elif part.layout is None and part.data.size:
            part.data = _Tap(part.data, chunks, staged.streams.setdefault(DATA, []), part.item_size)
        elif part.layout and not isinstance(source, Bytes):
            part.data = _Pinned(part.data)
        if part.heap.size:
            part.heap = _Tap(part.heap, chunks, staged.streams.setdefault(HEAP, []), 1)
    digest, size = hashlib.sha256(), left_out_bytes
    for piece in write(document):
        digest.update(piece)
        size += len(piece)
    is_exact = size == source.size
    if is_exact and isinstance(source, Bytes) and not left_out_bytes and size < CHUNK:
        is_exact = digest.digest() == hashlib.sha256(source.content).digest()
    if not is_exact:
        raise DamagedFileError("it changed while it was being read, or cannot be rebuilt exactly")
    for staged in parts:
        if staged.plan and staged.plan.wide_width:
            _take_wide_cells(staged, staged.plan, chunks)
    return Staged(document, parts, digest.hexdigest(), size, not left_out_bytes)


def take_chunks(staged: StagedPart, chunks: ChunkWriter) -> None:
    """Chunk the arrays, heap and wide cells of a part that `stage` did not see."""
    part = staged.part
    arrays = {HEAP: (part.heap, 1)} | ({} if part.layout else {DATA: (part.data, part.item_size)})
    for stream, (blob, item_size) in arrays.items():
        for piece in regroup(blob.pieces(), CHUNK):
            chunks.add(staged.streams.setdefault(stream, []), piece, item_size)
    if staged.plan and staged.plan.wide_width:
        _take_wide_cells(staged, staged.plan, chunks)


def size_in_sql(parts: Iterable[StagedPart]) -> int:
    """Return the least number of bytes that the rows of these parts will take in SQL."""
    return sum(part.plan.narrow_width * part.part.rows for part in parts if part.plan)


def _take_wide_cells(staged: StagedPart, plan: rows.Plan, chunks: ChunkWriter) -> None:
    assert staged.part.layout is not None
    widest = max(staged.part.layout.columns, key=lambda column: column.width)
    item_size = {"2": 2, "4": 4, "8": 8}.get(widest.dtype[-1], 1) if widest.kind == "number" else 1
    digests = staged.streams.setdefault(CELLS, [])
    for piece in regroup(plan.read_bytes(staged.part.data, 0, staged.part.rows, wide=True), CHUNK):
        chunks.add(digests, piece, item_size)


def fingerprint(digest: str, mtime_ns: int | None) -> str:
    """Return what identifies an indexed file: the hash of all but its arrays, and its time."""
    return f"{digest}@{mtime_ns}"


def outline_digest(document: Document, write: Write) -> str:
    """Return the digest that `stage` gives when it leaves the arrays out.

    The document loses its arrays, so it is of no use afterwards.
    """
    for part in filter(can_leave_out, document.parts):
        part.data = LeftOut(part.data.size)
    digest = hashlib.sha256()
    for piece in write(document):
        digest.update(piece)
    return digest.hexdigest()
