"""This module defines the bytes of a pack, which are part of the database format.

A pack is a series of records: a chunk's digest, the chunk's length in four bytes, and the chunk. A
trailer follows, by which any database can find the chunks without reading them. It repeats the
digest and length of each record, and ends with the size of that list, its CRC-32 and `_MAGIC`.
Packs of revision 0002 have no trailer.
"""

from __future__ import annotations

import re
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from archive.store.chunks.object_store import ObjectStore

_RECORD_HEADER = struct.Struct(">32sI")  # The fields are a chunk's digest and its length.
_TRAILER_END = struct.Struct(">II8s")
_MAGIC = b"SKYLPACK"
_PACK_NAME = re.compile(r"([0-7][0-9a-f])/(\1[0-9a-f]{14})\.pack")
RECORD_HEADER_BYTES = _RECORD_HEADER.size


class ChunkPlace(NamedTuple):
    """A place says where a chunk's record lies in a pack."""

    digest: bytes
    pack_id: int
    start: int
    length: int


class NewPack(NamedTuple):
    """A new pack is laid out in memory, and ready to be written."""

    id: int
    pieces: list[bytes]
    places: list[ChunkPlace]
    size: int  # This counts the bytes of the records.
    trailer: int  # This counts the bytes that follow them.


def pack_name(pack_id: int) -> str:
    """Return the path of a pack. Packs are spread over 128 folders, so that none grows huge."""
    digits = f"{pack_id:016x}"
    return f"{digits[:2]}/{digits}.pack"


def list_packs(object_store: ObjectStore) -> dict[int, int]:
    """Return the size of each pack in an object store, by its id."""
    named = ((_PACK_NAME.fullmatch(name), size) for name, size in object_store.list_files())
    return {int(match[2], 16): size for match, size in named if match}


def has_pack_of_size(object_store: ObjectStore, pack_id: int, size: int) -> bool:
    """Return whether a pack exists and has exactly `size` bytes. Only its last byte is read."""
    return len(object_store.read(pack_name(pack_id), max(size - 1, 0), 2) or b"") == 1


def _compute_places(pack_id: int, headers: Iterable[tuple[bytes, int]]) -> list[ChunkPlace]:
    places, start = [], 0
    for digest, length in headers:
        places.append(ChunkPlace(digest, pack_id, start, RECORD_HEADER_BYTES + length))
        start += RECORD_HEADER_BYTES + length
    return places


def build_pack(pack_id: int, chunks: Mapping[bytes, bytes]) -> NewPack:
    """Lay out a pack of compressed chunks, which are given by their digests."""
    headers = [_RECORD_HEADER.pack(digest, len(chunk)) for digest, chunk in chunks.items()]
    records = [piece for record in zip(headers, chunks.values(), strict=True) for piece in record]
    listing = b"".join(headers)
    trailer = listing + _TRAILER_END.pack(len(listing), zlib.crc32(listing), _MAGIC)
    places = _compute_places(pack_id, _RECORD_HEADER.iter_unpack(listing))
    return NewPack(pack_id, [*records, trailer], places, sum(map(len, records)), len(trailer))


def extract_chunk(place: ChunkPlace, record: bytes) -> bytes | None:
    """Return the chunk in a record, or None if the record is not the one that its place names."""
    is_whole = RECORD_HEADER_BYTES < len(record) == place.length
    if is_whole and _RECORD_HEADER.unpack_from(record) == (
        place.digest,
        place.length - RECORD_HEADER_BYTES,
    ):
        return record[RECORD_HEADER_BYTES:]
    return None


def read_trailer(
    object_store: ObjectStore, pack_id: int, file_size: int
) -> list[ChunkPlace] | None:
    """Return the places that a pack's trailer lists, or None if it has no sound trailer."""
    name, end = pack_name(pack_id), file_size - _TRAILER_END.size
    foot = object_store.read(name, end, _TRAILER_END.size) if end > 0 else None
    if foot is None or len(foot) < _TRAILER_END.size:
        return None
    size, checksum, magic = _TRAILER_END.unpack(foot)
    listing = (
        object_store.read(name, end - size, size) if magic == _MAGIC and 0 < size < end else None
    )
    if listing is None or zlib.crc32(listing) != checksum:
        return None
    return _compute_places(pack_id, _RECORD_HEADER.iter_unpack(listing))


def _walk_records(pack_bytes: bytes) -> Iterator[tuple[bytes, int]]:
    start = 0
    while start + RECORD_HEADER_BYTES < len(pack_bytes):
        digest, length = _RECORD_HEADER.unpack_from(pack_bytes, start)
        start += RECORD_HEADER_BYTES + length
        if start <= len(pack_bytes):
            yield digest, length


def read_places(object_store: ObjectStore, pack_id: int, file_size: int) -> list[ChunkPlace]:
    """Return the places of the chunks in a pack. Without a trailer, the whole pack is read."""
    if places := read_trailer(object_store, pack_id, file_size):
        return places
    pack_bytes = object_store.read(pack_name(pack_id), 0, file_size) if file_size else None
    return _compute_places(pack_id, _walk_records(pack_bytes or b""))
