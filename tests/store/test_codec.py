"""Every chunk comes back, whatever its numbers are taken for, and no damage passes."""

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st
from pcodec import ChunkConfig, standalone

from archive import IntegrityError
from archive.store.chunks import codec

CHANCE = np.random.default_rng(0)
# This is sky with a gradient, whose values cross a multiple of 256 again and again.
SKY = CHANCE.poisson(1000 + 200 * np.sin(np.arange(100_000) / 300))
ARRAYS = {
    "FITS, 16 bits with BZERO": (SKY - 32768).astype(">i2"),
    "XISF, 16 bits": SKY.astype("<u2"),
    "32 bits": (SKY * 1000).astype(">i4"),
    "8 bits": (SKY // 8).astype("u1"),
    "floats made from integers": (SKY / 65535).astype(">f4"),
    "wavelengths": np.linspace(3600, 9800, 100_000).astype(">f8"),
}


def released(array):
    """Compress a chunk as release 0001 did."""
    planes = array.view("u1").reshape(-1, array.itemsize).T.tobytes()
    return bytes([array.itemsize]) + zstandard.ZstdCompressor(1, write_checksum=True).compress(
        planes
    )


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays_are_as_small_as_pcodec_makes_them_when_told_the_type(name):
    array = ARRAYS[name]
    native = array.astype(array.dtype.newbyteorder("="))
    told = standalone.simple_compress(native, ChunkConfig(enable_8_bit=True))
    packed, old = codec.compress_chunk(array.tobytes(), array.itemsize), released(array)
    assert len(packed) < min(len(told) + 16, len(old))
    assert (
        codec.decompress_chunk(packed)
        == codec.decompress_chunk(old, array.nbytes)
        == array.tobytes()
    )
    assert codec.recompress_chunk(old, array.tobytes()) == packed


@settings(max_examples=60)
@given(st.binary(min_size=1, max_size=24), st.sampled_from([1, 2, 3, 4, 8, 16]), st.integers(0, 9))
def test_any_bytes_come_back(values, item_size, seed):
    """The bytes include NaNs with payloads, infinities and negative zeros."""
    alphabet = np.frombuffer(values + b"\x00\x7f\x80\xff", "u1")
    raw = np.random.default_rng(seed).choice(alphabet, 40_000 + seed % 3 * 4).tobytes()
    assert codec.decompress_chunk(codec.compress_chunk(raw, item_size), len(raw)) == raw


@pytest.mark.parametrize("array", [SKY.astype(">i2"), CHANCE.random(50_000).astype(">f4")])
def test_damage_never_gives_other_bytes(array):
    packed = codec.compress_chunk(array.tobytes(), array.itemsize)
    for at in (0, 1, 5, 6, 7, 9, 30, 999, len(packed) - 1):
        flipped = packed[:at] + bytes([packed[at] ^ 0x80]) + packed[at + 1 :]
        for damaged in (flipped, packed[:at]):
            with pytest.raises(IntegrityError):
                codec.decompress_chunk(damaged, array.nbytes)
    with pytest.raises(IntegrityError):
        codec.decompress_chunk(packed, array.nbytes - 2)
