"""The bytes of a pack, which are part of the database format.

A pack is a run of records: a chunk's digest, the chunk's length in four bytes, and the chunk. A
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

from archive.store.chunks.object_store import Shelf

_HEAD = struct.Struct(">32sI")  # The digest and the length of a chunk.
_FOOT = struct.Struct(">II8s")
_MAGIC = b"SKYLPACK"
_NAME = re.compile(r"([0-7][0-9a-f])/(\1[0-9a-f]{14})\.pack")
HEAD_BYTES = _HEAD.size


class Place(NamedTuple):
    """Where a chunk's record lies."""

    digest: bytes
    pack_id: int
    start: int
    length: int


class NewPack(NamedTuple):
    """A pack that is ready to be written."""

    id: int
    pieces: list[bytes]
    places: list[Place]
    size: int  # The bytes of its records.
    trailer: int  # The bytes that follow them.


def pack_name(pack_id: int) -> str:
    """Return the path of a pack. Packs are spread over 128 folders, so that none grows huge."""
    digits = f"{pack_id:016x}"
    return f"{digits[:2]}/{digits}.pack"


def list_packs(shelf: Shelf) -> dict[int, int]:
    """Return the size of each pack that lies on a shelf, by its id."""
    named = ((_NAME.fullmatch(name), size) for name, size in shelf.list_files())
    return {int(match[2], 16): size for match, size in named if match}


def pack_has_size(shelf: Shelf, pack_id: int, size: int) -> bool:
    return len(shelf.read(pack_name(pack_id), max(size - 1, 0), 2) or b"") == 1


def _places(pack_id: int, heads: Iterable[tuple[bytes, int]]) -> list[Place]:
    places, start = [], 0
    for digest, length in heads:
        places.append(Place(digest, pack_id, start, HEAD_BYTES + length))
        start += HEAD_BYTES + length
    return places


def build_pack(pack_id: int, chunks: Mapping[bytes, bytes]) -> NewPack:
    """Lay out a pack of compressed chunks, which are given by their digests."""
    heads = [_HEAD.pack(digest, len(chunk)) for digest, chunk in chunks.items()]
    records = [piece for record in zip(heads, chunks.values(), strict=True) for piece in record]
    listed = b"".join(heads)
    trailer = listed + _FOOT.pack(len(listed), zlib.crc32(listed), _MAGIC)
    places = _places(pack_id, _HEAD.iter_unpack(listed))
    return NewPack(pack_id, [*records, trailer], places, sum(map(len, records)), len(trailer))


def chunk_of_record(place: Place, record: bytes) -> bytes | None:
    """Return the chunk in a record, or None if the record is not the one that its place names."""
    is_whole = HEAD_BYTES < len(record) == place.length
    if is_whole and _HEAD.unpack_from(record) == (place.digest, place.length - HEAD_BYTES):
        return record[HEAD_BYTES:]
    return None


def read_trailer(shelf: Shelf, pack_id: int, file_size: int) -> list[Place] | None:
    """Return the places that a pack's trailer lists, or None if it has no sound trailer."""
    name, end = pack_name(pack_id), file_size - _FOOT.size
    foot = shelf.read(name, end, _FOOT.size) if end > 0 else None
    if foot is None or len(foot) < _FOOT.size:
        return None
    size, checksum, magic = _FOOT.unpack(foot)
    listed = shelf.read(name, end - size, size) if magic == _MAGIC and 0 < size < end else None
    if listed is None or zlib.crc32(listed) != checksum:
        return None
    return _places(pack_id, _HEAD.iter_unpack(listed))


def _walk_records(whole: bytes) -> Iterator[tuple[bytes, int]]:
    start = 0
    while start + HEAD_BYTES < len(whole):
        digest, length = _HEAD.unpack_from(whole, start)
        start += HEAD_BYTES + length
        if start <= len(whole):
            yield digest, length


def read_places(shelf: Shelf, pack_id: int, file_size: int) -> list[Place]:
    """Return the places of the chunks in a pack. Without a trailer, the whole pack is read."""
    if listed := read_trailer(shelf, pack_id, file_size):
        return listed
    whole = shelf.read(pack_name(pack_id), 0, file_size) if file_size else None
    return _places(pack_id, _walk_records(whole or b""))
