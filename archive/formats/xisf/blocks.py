"""The bytes of an XISF data block: spelled or attached, compressed and shuffled or not."""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Callable

import lz4.block
import numpy as np
import zstandard

from archive.errors import DamagedFileError

_COMPRESSION = re.compile(r"(?P<codec>\w+)(?P<shuffled>\+sh)?:(?P<size>\d+)(:(?P<item>\d+))?")
_MOST_EXPANSION = 40_000  # a little more than zstd reaches on zeros
_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "zlib": lambda raw, size: zlib.decompressobj().decompress(raw, size + 1),
    "lz4": lambda raw, size: lz4.block.decompress(raw, uncompressed_size=size),
    "lz4hc": lambda raw, size: lz4.block.decompress(raw, uncompressed_size=size),
    "zstd": lambda raw, size: zstandard.ZstdDecompressor().stream_reader(raw).read(size + 1),
}
_FAILURES = (ValueError, OverflowError, zlib.error, lz4.block.LZ4BlockError, zstandard.ZstdError)


def unspelled(text: bytes, encoding: str) -> bytes:
    try:
        return bytes.fromhex(text.decode()) if encoding == "hex" else base64.b64decode(text)
    except ValueError:
        raise DamagedFileError(f"a block is not in {encoding}") from None


def stated_size(compression: str) -> int | None:
    """Of the block once it is decompressed. None if the method is not known."""
    found = _COMPRESSION.fullmatch(compression.strip().lower())
    return int(found["size"]) if found and found["codec"] in _CODECS else None


def _unshuffled(raw: bytes, item: int) -> bytes:
    """The first bytes of all elements were put together, and so on."""
    whole = len(raw) // item * item
    return np.frombuffer(raw, np.uint8, whole).reshape(item, -1).T.tobytes() + raw[whole:]


def decompressed(raw: bytes, compression: str, subblocks: str = "") -> bytes:
    """The arguments are the block's attributes. A very large block is compressed in pieces."""
    found, size = _COMPRESSION.fullmatch(compression.strip().lower()), stated_size(compression)
    if found is None or size is None:
        raise DamagedFileError(f"its compression {compression!r} is not zlib, LZ4 or zstd")
    stated = re.findall(r"(\d+),(\d+)", subblocks) or [(len(raw), size)]
    sizes, pieces, start = [(int(packed), int(whole)) for packed, whole in stated], [], 0
    try:
        if sum(whole for _, whole in sizes) != size or size > _MOST_EXPANSION * len(raw):
            raise ValueError("its sizes disagree")
        for packed, whole in sizes:
            piece = raw[start : (start := start + packed)]
            # A piece that would not shrink is left as it is.
            is_plain = len(sizes) > 1 and packed == whole
            pieces.append(piece if is_plain else _CODECS[found["codec"]](piece, whole))
            if len(pieces[-1]) != whole:
                raise ValueError(f"it does not give {whole} bytes")
    except _FAILURES as error:
        raise DamagedFileError(f"a block cannot be decompressed: {error}") from None
    item = int(found["item"] or 1) if found["shuffled"] else 1
    return _unshuffled(b"".join(pieces), item) if 1 < item <= size else b"".join(pieces)
