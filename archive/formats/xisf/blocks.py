"""This module decodes an XISF data block, which may be text, compressed, or byte-shuffled."""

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
_MAX_EXPANSION_RATIO = 40_000  # This ratio is a little more than zstd reaches on zeros.
_CODECS: dict[str, Callable[[bytes, int], bytes]] = {
    "zlib": lambda raw, size: zlib.decompressobj().decompress(raw, size + 1),
    "lz4": lambda raw, size: lz4.block.decompress(raw, uncompressed_size=size),
    "lz4hc": lambda raw, size: lz4.block.decompress(raw, uncompressed_size=size),
    "zstd": lambda raw, size: zstandard.ZstdDecompressor().stream_reader(raw).read(size + 1),
}
_CODEC_ERRORS = (
    ValueError,
    OverflowError,
    zlib.error,
    lz4.block.LZ4BlockError,
    zstandard.ZstdError,
)


def decode_text_block(text: bytes, encoding: str) -> bytes:
    """Return the bytes of a block that is written in hex or in base64."""
    try:
        return bytes.fromhex(text.decode()) if encoding == "hex" else base64.b64decode(text)
    except ValueError:
        raise DamagedFileError(f"a data block is not valid {encoding}") from None


def stated_block_size(compression: str) -> int | None:
    """Return the decompressed size that a compression attribute states.

    An unknown method gives None.
    """
    match = _COMPRESSION.fullmatch(compression.strip().lower())
    return int(match["size"]) if match and match["codec"] in _CODECS else None


def _unshuffle_bytes(raw: bytes, item_bytes: int) -> bytes:
    """Undo byte shuffling, which groups the bytes of all items by their place in an item."""
    whole = len(raw) // item_bytes * item_bytes
    return np.frombuffer(raw, np.uint8, whole).reshape(item_bytes, -1).T.tobytes() + raw[whole:]


def decompress_block(raw: bytes, compression: str, subblocks: str = "") -> bytes:
    """Decompress a block, given its attributes `compression` and `subblocks`.

    A very large block is compressed in pieces, whose sizes `subblocks` lists.
    """
    match, size = (
        _COMPRESSION.fullmatch(compression.strip().lower()),
        stated_block_size(compression),
    )
    if match is None or size is None:
        raise DamagedFileError(f"its compression {compression!r} is not zlib, LZ4 or zstd")
    stated = re.findall(r"(\d+),(\d+)", subblocks) or [(len(raw), size)]
    sizes, pieces, start = (
        [(int(compressed_bytes), int(plain_bytes)) for compressed_bytes, plain_bytes in stated],
        [],
        0,
    )
    try:
        if sum(
            plain_bytes for _, plain_bytes in sizes
        ) != size or size > _MAX_EXPANSION_RATIO * len(raw):
            raise ValueError("its stated sizes do not agree with each other or with its data")
        for compressed_bytes, plain_bytes in sizes:
            piece = raw[start : (start := start + compressed_bytes)]
            # A piece that would not shrink is left as it is.
            is_plain = len(sizes) > 1 and compressed_bytes == plain_bytes
            pieces.append(piece if is_plain else _CODECS[match["codec"]](piece, plain_bytes))
            if len(pieces[-1]) != plain_bytes:
                raise ValueError(f"it does not give {plain_bytes} bytes")
    except _CODEC_ERRORS as error:
        raise DamagedFileError(f"a block cannot be decompressed: {error}") from None
    item_bytes = int(match["item"] or 1) if match["shuffled"] else 1
    return (
        _unshuffle_bytes(b"".join(pieces), item_bytes)
        if 1 < item_bytes <= size
        else b"".join(pieces)
    )
