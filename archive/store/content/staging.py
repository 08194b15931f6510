"""This module stages a document: it hashes and chunks it for storing, before any lock is taken."""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

from archive.errors import DamagedFileError
from archive.model.blobs import Blob, BytesBlob, Window, regroup_pieces
from archive.model.documents import SOURCE_TYPE, Document, Part
from archive.model.spans import FileHasher
from archive.store.chunks.blob import (
    CELLS_STREAM,
    DATA_STREAM,
    HEAP_STREAM,
    SOURCE_STREAM,
    ChunkBorders,
)
from archive.store.chunks.codec import CHUNK_BYTES, TEXT_ITEM_SIZE
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import headers, rows

WriteDocument = Callable[[Document], Iterator[bytes]]


@dataclass
class StagedPart:
    number: int
    part: Part
    template: headers.HeaderTemplate | None
    cards: list[headers.CardRow]
    plan: rows.RowPlan | None
    # These are the digests of the chunks of each stream.
    streams: dict[int, list[bytes]] = field(default_factory=dict)
    origin: int | None = None  # If the array is left out, this is its offset in the original.
    # If the part reuses the data of an earlier version, these are its data id and layout id.
    shared: tuple[int, int | None] | None = None


@dataclass
class StagedDocument:
    document: Document
    parts: list[StagedPart]
    digest: str
    size: int
    spans: bytes | None  # A file whose arrays were left out has none.

    @property
    def complete(self) -> bool:
        return self.spans is not None

    @property
    def chunk_digests(self) -> set[bytes]:
        return {
            digest for part in self.parts for digests in part.streams.values() for digest in digests
        }


class _ChunkingBlob(Blob):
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
        for piece in regroup_pieces(self._source.pieces(), CHUNK_BYTES):
            self._chunks.add(self._digests, piece, self._item_size)
            yield piece


class _UnchangingBlob(Blob):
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
            index, within = divmod(offset, CHUNK_BYTES)
            if self._last_chunk[0] != index:
                self._last_chunk = index, self._source.read(index * CHUNK_BYTES, CHUNK_BYTES)
                checksum = zlib.crc32(self._last_chunk[1])
                if self._checksums.setdefault(index, checksum) != checksum:
                    raise DamagedFileError("the file changed while it was being read")
            pieces.append(self._last_chunk[1][within : within + end - offset])
            offset += len(pieces[-1])
        if end == self.size:
            self._last_chunk = -1, b""
        return b"".join(pieces)


class LeftOutArray(Blob):
    """This blob stands in for an array that stays in the original, while the rest is hashed."""

    archived = False

    def __init__(self, size: int) -> None:
        self.size = size

    def read(self, offset: int, count: int) -> bytes:
        raise AssertionError("an array that is left out is never read")

    def pieces(self) -> Iterator[bytes]:
        return iter(())


def stage_parts(document: Document, templates: headers.TemplateLearner) -> list[StagedPart]:
    """Return a document's parts and summaries, with their cards split and their rows planned."""
    numbered = [*enumerate(document.parts), *((-n, p) for n, p in enumerate(document.summaries, 1))]
    return [
        StagedPart(
            n, part, *templates.split(part.cards), part.layout and rows.plan_rows(part.layout)
        )
        for n, part in numbered
    ]


def can_leave_out(part: Part) -> bool:
    """Return whether a part's data are an array that an index-only ingest does not store."""
    is_array = part.layout is None and part.type != SOURCE_TYPE
    return is_array and part.data.size > 0 and bool(part.cards)


def stage_document(
    document: Document,
    write: WriteDocument,
    source: Blob,
    chunks: ChunkWriter,
    templates: headers.TemplateLearner,
    *,
    index_only: bool = False,
) -> StagedDocument:
    """Hash the file as `write` will regenerate it, and pass its arrays to `chunks` on the way.

    The hash is therefore that of what is stored, even if the file changes meanwhile.
    """
    parts = stage_parts(document, templates)
    left_out_bytes = 0
    for staged in parts[: len(document.parts)]:
        part = staged.part
        if index_only and can_leave_out(part) and isinstance(part.data, Window):
            staged.origin = part.data.offset
            part.data = LeftOutArray(part.data.size)
            left_out_bytes += part.data.size
        elif part.layout is None and part.data.size:
            part.data = _ChunkingBlob(
                part.data, chunks, staged.streams.setdefault(DATA_STREAM, []), part.item_size
            )
        elif part.layout and not isinstance(source, BytesBlob):
            part.data = _UnchangingBlob(part.data)
        if part.heap.size:
            part.heap = _ChunkingBlob(
                part.heap, chunks, staged.streams.setdefault(HEAP_STREAM, []), 1
            )
    original = source.content if isinstance(source, BytesBlob) and not left_out_bytes else None
    hasher, is_exact = FileHasher(), True
    for piece in write(document):
        is_exact &= original is None or original.startswith(piece, hasher.size)
        hasher.add(piece)
    size = hasher.size + left_out_bytes
    if size != source.size or not is_exact:
        raise DamagedFileError("it changed while it was being read, or cannot be rebuilt exactly")
    for staged in parts:
        if staged.plan and staged.plan.wide_width:
            _chunk_wide_cells(staged, staged.plan, chunks)
    spans = None if left_out_bytes else hasher.packed_spans
    return StagedDocument(document, parts, hasher.sha256, size, spans)


def stage_source(
    document: Document, chunks: ChunkWriter, templates: headers.TemplateLearner
) -> StagedDocument:
    """Hash and chunk a file whose tables were read from its bytes."""
    assert document.source is not None
    parts, hasher = stage_parts(document, templates), FileHasher()
    borders = ChunkBorders(document.source.size, SOURCE_STREAM)
    digests = parts[0].streams[SOURCE_STREAM] = []
    for sequence in range(borders.count):
        piece = document.source.read(borders.start(sequence), borders.size(sequence))
        hasher.add(piece)
        chunks.add(digests, piece, TEXT_ITEM_SIZE)
    for staged in parts[1:]:
        write_part_chunks(staged, chunks)
    return StagedDocument(document, parts, hasher.sha256, hasher.size, hasher.packed_spans)


def write_part_chunks(staged: StagedPart, chunks: ChunkWriter) -> None:
    """Chunk the arrays, heap and wide cells of a part that `stage_document` did not see."""
    part = staged.part
    arrays = {HEAP_STREAM: (part.heap, 1)} | (
        {} if part.layout else {DATA_STREAM: (part.data, part.item_size)}
    )
    for stream, (blob, item_size) in arrays.items():
        for piece in regroup_pieces(blob.pieces(), CHUNK_BYTES):
            chunks.add(staged.streams.setdefault(stream, []), piece, item_size)
    if staged.plan and staged.plan.wide_width:
        _chunk_wide_cells(staged, staged.plan, chunks)


def min_sql_bytes(parts: Iterable[StagedPart]) -> int:
    """Return the least number of bytes that the rows of these parts will take in SQL."""
    return sum(part.plan.narrow_width * part.part.rows for part in parts if part.plan)


def _chunk_wide_cells(staged: StagedPart, plan: rows.RowPlan, chunks: ChunkWriter) -> None:
    assert staged.part.layout is not None
    widest = max(staged.part.layout.columns, key=lambda column: column.width)
    item_size = {"2": 2, "4": 4, "8": 8}.get(widest.dtype[-1], 1) if widest.kind == "number" else 1
    digests = staged.streams.setdefault(CELLS_STREAM, [])
    for piece in regroup_pieces(
        plan.read_bytes(staged.part.data, 0, staged.part.rows, wide=True), CHUNK_BYTES
    ):
        chunks.add(digests, piece, item_size)


def indexed_fingerprint(digest: str, mtime_ns: int | None) -> str:
    """Return what identifies an indexed file: the hash of all but its arrays, and its time."""
    return f"{digest}@{mtime_ns}"


def hash_without_arrays(document: Document, write: WriteDocument) -> str:
    """Return the digest that `stage_document` gives when it leaves the arrays out.

    The document loses its arrays, so it is of no use afterwards.
    """
    for part in filter(can_leave_out, document.parts):
        part.data = LeftOutArray(part.data.size)
    digest = hashlib.sha256()
    for piece in write(document):
        digest.update(piece)
    return digest.hexdigest()
