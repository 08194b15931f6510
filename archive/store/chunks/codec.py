"""This module compresses a chunk, with whichever codec suits the numbers in it.

Both encodings are part of the database format:

- The shuffled encoding is one byte with the size of an element, from 1 up, and then a zstd frame.
  The frame holds the first byte of every element, then the second byte of every element, and so on.
- The pcodec encoding is a zero byte, a CRC-32 of the rest, a numpy type such as `>u2`, and the
  numbers as pcodec writes them.

The type is guessed from the bytes, so no format needs to give it. A wrong guess costs only space.
"""

from __future__ import annotations

import threading
import zlib
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np
import zstandard

from archive.errors import MALFORMED_DATA, ArchiveError, IntegrityError
from archive.store.chunks.backend import CORRUPT_CHUNK

if TYPE_CHECKING:
    from pcodec import DeltaSpec

# A blob is cut at multiples of this size, which is part of the database format.
CHUNK_BYTES = 1 << 20
TEXT_ITEM_SIZE = 0  # A chunk with this item size holds no numbers, so pcodec is not tried.
_PCODEC_TAG = b"\0"
_CRC_FIELD, _DTYPE_FIELD = slice(1, 5), slice(5, 8)
_MIN_PCODEC_BYTES = 1 << 15  # Below this, pcodec spends most of its time in setting up.
_MIN_QUICK_SHUFFLE_BYTES = 1 << 16  # Below this, a plain transposition is as fast.
# A sample of a chunk is made of runs of neighbouring elements. The runs start at these fractions
# of the chunk's length.
_SAMPLE_RUN_ELEMENTS = 128
_SAMPLE_RUN_STARTS = np.sort(np.arange(32) * (5**0.5 - 1) / 2 % 1)
# If zstd shrinks data to this, as it does masks, pcodec has nothing left to gain.
_NEARLY_EMPTY_RATIO = 0.03
# If zstd leaves more than this, the data are compressed already, as tiles are.
_INCOMPRESSIBLE_RATIO = 0.97
_MIN_GAIN_BITS_PER_PIXEL = 0.1  # A sample cannot measure a smaller gain.
# Small integers start with these bytes, also under FITS's BZERO.
_SIGN_BYTES = [0x00, 0xFF, 0x7F, 0x80]
# Arrays have few short repeats, and looking for them took a third of the time.
_ZSTD_FOR_ARRAYS = zstandard.ZstdCompressionParameters.from_level(
    1, write_checksum=True, min_match=7, hash_log=8
)
_local = threading.local()


class NewerCodecError(ArchiveError):
    """A chunk is sound, but the installed pcodec is too old to read it."""


def _shuffle_bytes(raw: bytes, item_size: int) -> np.ndarray:
    """Return an array whose row n holds byte n of every element."""
    elements = np.frombuffer(raw, np.uint8).reshape(-1, item_size)
    if item_size not in (2, 4, 8) or len(raw) < _MIN_QUICK_SHUFFLE_BYTES:
        return elements.T.copy()
    # Narrowing a little-endian number keeps its first byte, three times as fast as transposing.
    planes = np.empty(elements.shape[::-1], np.uint8)
    for offset, plane in enumerate(planes):
        plane[:-1] = np.frombuffer(raw, f"<u{item_size}", len(elements) - 1, offset)
    planes[:, -1] = elements[-1]
    return planes


def compress_shuffled(raw: bytes, item_size: int = 1) -> bytes:
    """Compress bytes in the shuffled encoding.

    Bytes of equal significance are put side by side, where zstd compresses them better.
    """
    if not hasattr(_local, "for_bytes"):
        _local.for_bytes = zstandard.ZstdCompressor(level=1, write_checksum=True)
        _local.for_arrays = zstandard.ZstdCompressor(compression_params=_ZSTD_FOR_ARRAYS)
    if item_size == 1 or len(raw) % item_size:
        return b"\1" + _local.for_bytes.compress(raw)
    return bytes([item_size]) + _local.for_arrays.compress(_shuffle_bytes(raw, item_size))


def _choose_delta_encoding(values: np.ndarray) -> DeltaSpec:
    """Choose whether pcodec stores the values themselves or the differences between them.

    pcodec's own search takes a fifth of its time, so the two usual answers are tried first.
    """
    from pcodec import DeltaSpec

    if values.itemsize != 2:
        return DeltaSpec.auto()
    pixels = values.astype("f4")
    residuals = (
        pixels - np.median(pixels),  # This is smallest for noise alone.
        np.diff(pixels),  # This is smallest for noise on a gradient.
        pixels[2:] - pixels[:-2],  # This is smallest for a colour mosaic.
        np.diff(pixels, 2),  # This is smallest for a smooth picture.
    )
    alone, on_gradient, *others = (np.log2(1 + np.abs(residual)).mean() for residual in residuals)
    best = min(alone, on_gradient)
    if (
        min(others) < best - _MIN_GAIN_BITS_PER_PIXEL
        or max(alone, on_gradient) < best + _MIN_GAIN_BITS_PER_PIXEL
    ):
        return DeltaSpec.auto()
    return DeltaSpec.no_op() if alone < on_gradient else DeltaSpec.try_consecutive(1)


def _compress_numbers(raw: bytes, dtype: np.dtype, sample: np.ndarray) -> bytes:
    from pcodec import ChunkConfig, standalone

    numbers = np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
    config = ChunkConfig(
        delta_spec=_choose_delta_encoding(sample.view(dtype).ravel()), enable_8_bit=True
    )
    rest = dtype.str.encode() + standalone.simple_compress(numbers, config)
    return _PCODEC_TAG + zlib.crc32(rest).to_bytes(4) + rest


def _sample_elements(raw: bytes, item_size: int) -> np.ndarray:
    """Return a sample of a chunk's elements, with one row of bytes for each.

    The runs are unevenly spaced, since even steps could hit only some columns of an image.
    """
    elements = np.frombuffer(raw, f"u{item_size}")
    starts = (_SAMPLE_RUN_STARTS * (len(elements) - _SAMPLE_RUN_ELEMENTS)).astype(int)
    chosen = elements[np.add.outer(starts, np.arange(_SAMPLE_RUN_ELEMENTS))]
    return chosen.view(np.uint8).reshape(-1, item_size)


def _guess_dtype(sample: np.ndarray) -> np.dtype:
    """Guess the type and byte order of the numbers in a sample.

    The most significant byte is the one that changes least between neighbours.
    """
    size = sample.shape[1]
    first, last = (np.count_nonzero(np.diff(sample[:, end])) for end in (0, -1))
    # Floats that were made from integers end in zeros.
    order, top = (">", 0) if first <= last or (size > 2 and not last) else ("<", -1)
    tops = np.bincount(sample[sample.view(f"u{size}").ravel() != 0, top], minlength=256)
    if size > 2 and tops[_SIGN_BYTES].sum() < 0.9 * tops.sum():
        return np.dtype(f"{order}f{size}")
    # In FITS, big-endian integers are signed and single bytes are not.
    return np.dtype(f"{order}{'i' if order == '>' and size > 1 else 'u'}{size}")


def _is_quantised(sample: np.ndarray) -> bool:
    """Return whether many of a sample's values repeat, and not just a few that fill gaps."""
    _, counts = np.unique(sample.view("u4"), return_counts=True)
    return bool(3 * np.count_nonzero(counts > 1) > len(counts))


def compress_chunk(raw: bytes, item_size: int = 1) -> bytes:
    """Compress a chunk whose elements have `item_size` bytes, in the encoding that suits it."""
    if item_size not in (1, 2, 4, 8) or len(raw) % item_size or len(raw) < _MIN_PCODEC_BYTES:
        return compress_shuffled(raw, item_size or 1)
    sample = _sample_elements(raw, item_size)
    dtype = _guess_dtype(sample)
    # On most single-precision data pcodec gains 3%, and takes seven times as long. It gains more on
    # floats that were made from a camera's integers.
    if (dtype.kind, item_size) == ("f", 4) and not _is_quantised(sample):
        return compress_shuffled(raw, item_size)
    zstd_ratio = len(compress_shuffled(sample.tobytes(), item_size)) / sample.size
    if zstd_ratio < _NEARLY_EMPTY_RATIO or (item_size == 1 and zstd_ratio > _INCOMPRESSIBLE_RATIO):
        return compress_shuffled(raw, item_size)
    compressed = _compress_numbers(raw, dtype, sample)
    if len(compressed) > zstd_ratio * len(raw):
        return min(compressed, compress_shuffled(raw, item_size), key=len)
    return compressed


def _decompress_shuffled(data: bytes) -> bytes:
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


def _decompress_numbers(data: bytes) -> bytes:
    from pcodec import standalone

    # pcodec has no checksum of its own.
    if zlib.crc32(memoryview(data)[_CRC_FIELD.stop :]).to_bytes(4) != data[_CRC_FIELD]:
        raise ValueError
    try:
        numbers = standalone.simple_decompress(data[_DTYPE_FIELD.stop :])
    except RuntimeError:  # The checksum holds, so these are the bytes that some pcodec wrote.
        raise NewerCodecError(
            "an array was compressed by a newer pcodec than the one installed here. The stored "
            "data are sound",
            remedy="Upgrade Skyledger and pcodec",
        ) from None
    assert numbers is not None
    return numbers.astype(data[_DTYPE_FIELD].decode(), copy=False).tobytes()


def decompress_chunk(data: bytes, size: int | None = None) -> bytes:
    """Decompress a chunk, or raise IntegrityError if it is corrupt.

    The result must have `size` bytes. If `size` is None, any size up to a whole chunk is accepted.
    """
    allowed = range(CHUNK_BYTES + 1) if size is None else (size,)
    with suppress(zstandard.ZstdError, *MALFORMED_DATA):
        if data[:1] == _PCODEC_TAG:
            if len(raw := _decompress_numbers(data)) in allowed:
                return raw
        elif zstandard.frame_content_size(memoryview(data)[1:]) in allowed:
            return _decompress_shuffled(data)
    raise IntegrityError(CORRUPT_CHUNK)


def recompress_chunk(data: bytes, raw: bytes) -> bytes:
    """Return a chunk in this release's encoding if that is smaller, and otherwise unchanged.

    `data` is the chunk as it is stored, and `raw` is the same chunk decompressed.
    """
    return data if data[:1] == _PCODEC_TAG else min(data, compress_chunk(raw, data[0]), key=len)
