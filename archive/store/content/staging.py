"""A document made ready to be stored, before any lock is taken."""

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
    streams: dict[int, list[bytes]] = field(default_factory=dict)  # chunk digests
    origin: int | None = None
    shared: tuple[int, int | None] | None = None  # the data and layout ids of an earlier version


@dataclass
class Staged:
    document: Document
    parts: list[StagedPart]
    digest: str
    size: int
    complete: bool

    @property
    def chunk_digests(self) -> set[bytes]:
        return {one for part in self.parts for digests in part.streams.values() for one in digests}


class _Tap(Blob):
    """Passes a blob on to the file's hash, and to the chunks."""

    def __init__(self, source: Blob, chunks: ChunkWriter, digests: list[bytes], item: int) -> None:
        self._source, self._chunks, self._digests, self._item = source, chunks, digests, item
        self.size = source.size

    def read(self, offset: int, count: int) -> bytes:
        return self._source.read(offset, count)

    def pieces(self) -> Iterator[bytes]:
        for piece in regroup(self._source.pieces(), CHUNK):
            self._chunks.add(self._digests, piece, self._item)
            yield piece


class _Pinned(Blob):
    """A table that is read once for the hash and again for its rows, and must be the same."""

    def __init__(self, source: Blob) -> None:
        self._source = source
        self._checks: dict[int, int] = {}
        self._last = -1, b""
        self.size = source.size

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        found = []
        while offset < end:
            index, within = divmod(offset, CHUNK)
            if self._last[0] != index:
                self._last = index, self._source.read(index * CHUNK, CHUNK)
                check = zlib.crc32(self._last[1])
                if self._checks.setdefault(index, check) != check:
                    raise DamagedFileError("the file changed while it was being read")
            found.append(self._last[1][within : within + end - offset])
            offset += len(found[-1])
        if end == self.size:
            self._last = -1, b""
        return b"".join(found)


class LeftOut(Blob):
    """Stands in for an array that stays in the original, when the rest is hashed."""

    archived = False

    def __init__(self, size: int) -> None:
        self.size = size

    def read(self, offset: int, count: int) -> bytes:
        raise AssertionError("an array that is left out is never read")

    def pieces(self) -> Iterator[bytes]:
        return iter(())


def describe(document: Document, templates: headers.Templates) -> list[StagedPart]:
    numbered = [*enumerate(document.parts), *((-n, p) for n, p in enumerate(document.summaries, 1))]
    return [
        StagedPart(
            n, part, *templates.split(part.cards), part.layout and rows.plan_for(part.layout)
        )
        for n, part in numbered
    ]


def can_leave_out(part: Part) -> bool:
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
    """Hash the file as `write` will give it back, taking the chunks as they pass.

    So the hash is of what is stored, even if the file changes underneath.
    """
    parts = describe(document, templates)
    left_out = 0
    for staged in parts[: len(document.parts)]:
        part = staged.part
        if index_only and can_leave_out(part) and isinstance(part.data, Window):
            staged.origin = part.data.offset
            part.data = LeftOut(part.data.size)
            left_out += part.data.size
        elif part.layout is None and part.data.size:
            part.data = _Tap(part.data, chunks, staged.streams.setdefault(DATA, []), part.item_size)
        elif part.layout and not isinstance(source, Bytes):
            part.data = _Pinned(part.data)
        if part.heap.size:
            part.heap = _Tap(part.heap, chunks, staged.streams.setdefault(HEAP, []), 1)
    digest, size = hashlib.sha256(), left_out
    for piece in write(document):
        digest.update(piece)
        size += len(piece)
    exact = size == source.size
    if exact and isinstance(source, Bytes) and not left_out and size < CHUNK:
        exact = digest.digest() == hashlib.sha256(source.content).digest()
    if not exact:
        raise DamagedFileError("it changed while it was being read, or cannot be rebuilt exactly")
    for staged in parts:
        if staged.plan and staged.plan.wide_width:
            _take_wide_cells(staged, staged.plan, chunks)
    return Staged(document, parts, digest.hexdigest(), size, not left_out)


def take_chunks(staged: StagedPart, chunks: ChunkWriter) -> None:
    """For a part that `stage` did not see."""
    part = staged.part
    arrays = {HEAP: (part.heap, 1)} | ({} if part.layout else {DATA: (part.data, part.item_size)})
    for stream, (blob, item) in arrays.items():
        for piece in regroup(blob.pieces(), CHUNK):
            chunks.add(staged.streams.setdefault(stream, []), piece, item)
    if staged.plan and staged.plan.wide_width:
        _take_wide_cells(staged, staged.plan, chunks)


def size_in_sql(parts: Iterable[StagedPart]) -> int:
    """The least that their tables will take."""
    return sum(part.plan.narrow_width * part.part.rows for part in parts if part.plan)


def _take_wide_cells(staged: StagedPart, plan: rows.Plan, chunks: ChunkWriter) -> None:
    assert staged.part.layout is not None
    widest = max(staged.part.layout.columns, key=lambda column: column.width)
    item = {"2": 2, "4": 4, "8": 8}.get(widest.dtype[-1], 1) if widest.kind == "number" else 1
    digests = staged.streams.setdefault(CELLS, [])
    for piece in regroup(plan.take(staged.part.data, 0, staged.part.rows, wide=True), CHUNK):
        chunks.add(digests, piece, item)


def fingerprint(digest: str, mtime_ns: int | None) -> str:
    """What identifies an indexed file: the hash of all but its arrays, and its time."""
    return f"{digest}@{mtime_ns}"


def outline_digest(document: Document, write: Write) -> str:
    """The digest that `stage` gives when it leaves the arrays out. It spends the document."""
    for part in filter(can_leave_out, document.parts):
        part.data = LeftOut(part.data.size)
    digest = hashlib.sha256()
    for piece in write(document):
        digest.update(piece)
    return digest.hexdigest()
