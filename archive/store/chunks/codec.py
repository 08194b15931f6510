"""Compressing a chunk, by whichever codec suits the numbers in it.

Both encodings are part of the database format:

- The size of an element, from 1 up, and a zstd frame of the first bytes of all elements, then the
  second, and so on.
- A zero, a CRC-32 of the rest, a numpy type such as `>u2`, and the numbers as pcodec writes them.

The type is told from the bytes, so no format need give it. A wrong guess costs only room.
"""

from __future__ import annotations

import threading
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import zstandard

from archive.errors import MALFORMED_DATA, ArchiveError, IntegrityError

if TYPE_CHECKING:
    from pcodec import DeltaSpec

CHUNK = 1 << 20  # part of the database format: a blob is cut at multiples of it
CORRUPT = "a stored chunk is corrupt"
_NUMBERS = b"\0"
_CRC, _TYPE = slice(1, 5), slice(5, 8)
_SMALLEST = 1 << 15  # bytes; below it, pcodec spends most of its time in setting up
_STRETCH = 128  # elements in a row, of a sample
_SPREAD = np.sort(np.arange(32) * (5**0.5 - 1) / 2 % 1)  # where those start, as shares of a chunk
_NEARLY_EMPTY = 0.03  # of its size under zstd, as masks are; nothing is left to gain
_COMPRESSED = 0.97  # already, as tiles are
_CLEAR_BITS = 0.1  # for each pixel; a sample cannot tell less
_SIGN_BYTES = [0x00, 0xFF, 0x7F, 0x80]  # how small integers start, also under FITS's BZERO
# Arrays have few short repeats, and looking for them took a third of the time.
_FOR_ARRAYS = zstandard.ZstdCompressionParameters.from_level(
    1, write_checksum=True, min_match=7, hash_log=8
)
_local = threading.local()


class NewerCodecError(ArchiveError):
    """A chunk is sound, but the installed pcodec is too old to read it."""


def shuffled(raw: bytes, item_size: int = 1) -> bytes:
    """The first encoding. Like bytes lie together, and so compress better."""
    if not hasattr(_local, "for_bytes"):
        _local.for_bytes = zstandard.ZstdCompressor(level=1, write_checksum=True)
        _local.for_arrays = zstandard.ZstdCompressor(compression_params=_FOR_ARRAYS)
    if item_size == 1 or len(raw) % item_size:
        return b"\1" + _local.for_bytes.compress(raw)
    planes = np.frombuffer(raw, np.uint8).reshape(-1, item_size).T.copy()
    return bytes([item_size]) + _local.for_arrays.compress(planes)


def _differences(values: np.ndarray) -> DeltaSpec:
    """pcodec's own search takes a fifth of its time, so the two usual answers are tried first."""
    from pcodec import DeltaSpec

    if values.itemsize != 2:
        return DeltaSpec.auto()
    pixels = values.astype("f4")
    residuals = (
        pixels - np.median(pixels),  # noise alone
        np.diff(pixels),  # noise on a gradient
        pixels[2:] - pixels[:-2],  # a colour mosaic
        np.diff(pixels, 2),  # a smooth picture
    )
    alone, on_gradient, *others = (np.log2(1 + np.abs(one)).mean() for one in residuals)
    best = min(alone, on_gradient)
    if min(others) < best - _CLEAR_BITS or max(alone, on_gradient) < best + _CLEAR_BITS:
        return DeltaSpec.auto()
    return DeltaSpec.no_op() if alone < on_gradient else DeltaSpec.try_consecutive(1)


def _as_numbers(raw: bytes, dtype: np.dtype, sample: np.ndarray) -> bytes:
    from pcodec import ChunkConfig, standalone

    numbers = np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
    config = ChunkConfig(delta_spec=_differences(sample.view(dtype).ravel()), enable_8_bit=True)
    rest = dtype.str.encode() + standalone.simple_compress(numbers, config)
    return _NUMBERS + zlib.crc32(rest).to_bytes(4) + rest


def _sample(raw: bytes, item_size: int) -> np.ndarray:
    """A row of bytes for each element. Even steps could keep to some columns of an image."""
    elements = np.frombuffer(raw, f"u{item_size}")
    starts = (_SPREAD * (len(elements) - _STRETCH)).astype(int)
    chosen = elements[np.add.outer(starts, np.arange(_STRETCH))]
    return chosen.view(np.uint8).reshape(-1, item_size)


def _likely_type(sample: np.ndarray) -> np.dtype:
    """The most significant byte is the one that changes least between neighbours."""
    size = sample.shape[1]
    first, last = (np.count_nonzero(np.diff(sample[:, end])) for end in (0, -1))
    # Floats that were made from integers end in zeros.
    order, top = (">", 0) if first <= last or (size > 2 and not last) else ("<", -1)
    tops = np.bincount(sample[sample.view(f"u{size}").ravel() != 0, top], minlength=256)
    if size > 2 and tops[_SIGN_BYTES].sum() < 0.9 * tops.sum():
        return np.dtype(f"{order}f{size}")
    return np.dtype(f"{order}{'i' if order == '>' and size > 1 else 'u'}{size}")  # as in FITS


def _is_quantised(sample: np.ndarray) -> bool:
    """Whether many of its values occur again, and not just a few that fill gaps."""
    _, counts = np.unique(sample.view("u4"), return_counts=True)
    return bool(3 * np.count_nonzero(counts > 1) > len(counts))


def pack(raw: bytes, item_size: int = 1) -> bytes:
    if item_size not in (1, 2, 4, 8) or len(raw) % item_size or len(raw) < _SMALLEST:
        return shuffled(raw, item_size)
    sample = _sample(raw, item_size)
    dtype = _likely_type(sample)
    # On most single-precision data pcodec gains 3%, in seven times as long. Not so on floats that
    # were made from a camera's integers.
    if (dtype.kind, item_size) == ("f", 4) and not _is_quantised(sample):
        return shuffled(raw, item_size)
    share = len(shuffled(sample.tobytes(), item_size)) / sample.size
    if share < _NEARLY_EMPTY or (item_size == 1 and share > _COMPRESSED):
        return shuffled(raw, item_size)
    packed = _as_numbers(raw, dtype, sample)
    if len(packed) > share * len(raw):
        return min(packed, shuffled(raw, item_size), key=len)
    return packed


def _unshuffled(data: bytes) -> bytes:
    if not hasattr(_local, "decompressor"):
        _local.decompressor = zstandard.ZstdDecompressor()
    raw = _local.decompressor.decompress(memoryview(data)[1:])
    if data[0] == 1:
        return raw
    planes = np.frombuffer(raw, np.uint8).reshape(data[0], -1)
    elements = np.empty(planes.shape[::-1], np.uint8)
    for index, plane in enumerate(planes):
        elements[:, index] = plane
    return elements.tobytes()


def _from_numbers(data: bytes) -> bytes:
    from pcodec import standalone

    # pcodec has no checksum of its own.
    if zlib.crc32(memoryview(data)[_CRC.stop :]).to_bytes(4) != data[_CRC]:
        raise ValueError
    try:
        numbers = standalone.simple_decompress(data[_TYPE.stop :])
    except RuntimeError:  # The checksum holds, so these are the bytes that some pcodec wrote.
        raise NewerCodecError(
            "an array was compressed by a newer pcodec than the one installed here. Upgrade "
            "Skyledger and pcodec; the stored data are sound"
        ) from None
    assert numbers is not None
    return numbers.astype(data[_TYPE].decode(), copy=False).tobytes()


def unpack(data: bytes, size: int | None = None) -> bytes:
    """Without a `size`, it may be any up to that of a whole chunk."""
    allowed = range(CHUNK + 1) if size is None else (size,)
    with suppress(zstandard.ZstdError, *MALFORMED_DATA):
        if data[:1] == _NUMBERS:
            if len(raw := _from_numbers(data)) in allowed:
                return raw
        elif zstandard.frame_content_size(memoryview(data)[1:]) in allowed:
            return _unshuffled(data)
    raise IntegrityError(CORRUPT)


def repack(data: bytes, raw: bytes) -> bytes:
    """`data`, which holds `raw`, as it would be packed today."""
    return data if data[:1] == _NUMBERS else min(data, pack(raw, data[0]), key=len)
