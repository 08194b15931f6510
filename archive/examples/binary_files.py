"""This module simulates C-Munipack and Hipparcos files, packed as their specifications say."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence

import numpy as np
from astropy.io import fits

HIP_NUMBERS = (32349, 27989, 24436)


def simulate_cmunipack(
    frame: int = 0,
    *,
    stars: int = 12,
    apertures: int = 2,
    revision: int = 4,
    field: int = 0,
    band: str = "V",
) -> bytes:
    """Return one frame of a run.

    Star 1 is a variable at RA 150, Dec 20, and only frame 0 has a WCS.
    """
    layout, noise = np.random.default_rng(field), np.random.default_rng([field, frame])
    places = np.r_[[[160.0, 120.0]], layout.uniform((20, 20), (300, 220), (stars - 1, 2))]
    magnitudes = np.r_[11 + 0.4 * math.sin(frame), layout.uniform(11, 14, stars - 1)]
    shift = 1.5 * frame, -1.0 * frame

    def text(value: str) -> bytes:
        return value.encode().ljust(70)

    metadata = struct.pack(
        "<3id70s2d70s",
        0,
        320,
        240,
        2460325.42 + frame / 100,
        text(band),
        60,
        -20,
        text("Simulated"),
    )
    metadata += struct.pack("<h6B", 124, 0, 16, 9, 30, 0, 0)
    metadata += struct.pack("<12d", 0, 65535, 2.3, 15, 3, 3.1, 0.05, 4, 0.2, 1, -1, 1)
    metadata += struct.pack("<4i3d", 1, 10, 5, stars, 2.5, *shift)
    metadata += struct.pack(
        "<70s2d70s2d", text("Variable 1"), 10 + field, 20, text("Simulated"), 16.6, 49.2
    )
    metadata += struct.pack("<6d", 1, 0, shift[0], 0, 1, shift[1]) if revision > 1 else b""
    blocks = [
        b"C-Munipack photometry file\r\n",
        struct.pack("<2i", revision, len(metadata)),
        metadata,
    ]
    if revision > 3:
        solution = {
            "CTYPE1": "RA---TAN",
            "CTYPE2": "DEC--TAN",
            "CRVAL1": 150.0 + 15 * field,
            "CRVAL2": 20.0,
        }
        solution |= {"CRPIX1": 160.5, "CRPIX2": 120.5, "CDELT1": -0.0005, "CDELT2": 0.0005}
        cards = (
            b"" if frame else fits.Header(solution).tostring(endcard=False, padding=False).encode()
        )
        blocks += [struct.pack("<i", len(cards)), cards]
    blocks.append(struct.pack("<i", apertures))
    blocks += [struct.pack("<id", n + 1, 3 + n) for n in range(apertures)]
    blocks.append(struct.pack("<i", stars))
    order = np.roll(np.arange(stars), frame)  # The ids within a frame differ from the global ones.
    for n, star in enumerate(order):
        record = struct.pack("<2i5d", n + 1, star + 1, *(places[star] + shift), 500, 22, 3.1)
        blocks.append(record if revision > 2 else record[:40])
    measured = np.zeros((stars, apertures, 3), "<i4")
    brightness = magnitudes[order, None] - 0.05 * np.arange(apertures)
    measured[..., 0] = (brightness + noise.normal(0, 0.01, brightness.shape)) * 2**24
    measured[..., 1] = 0.01 * 2**24
    measured[order == stars - 1, -1:] = 0x7FFFFFFF, 0x7FFFFFFF, 1602
    return b"".join(blocks) + measured[..., : 3 if revision > 2 else 2].tobytes()


def simulate_fovc_records(
    count: int = 30, order: str = ">", start: int = 80_000_000
) -> list[bytes]:
    random = np.random.default_rng(start)
    records = []
    for n in range(count):
        record = struct.pack(f"{order}3i", HIP_NUMBERS[n % 3], start + 600 * n, 250_000)
        for _ in range(10):
            record += struct.pack(
                f"{order}3h", 1000, random.integers(0, 10_000), random.integers(-2500, 2500)
            )
        beta1 = 10_000 * (50 + n % 7)
        record += struct.pack(
            f"{order}3i2h", 126_000, beta1, 0 if n == 5 else 360_000, 19_990, 10_012
        )
        record += struct.pack(f"{order}5i", 2_000_000, 1_400_000, 5_000_000, 4_800_000, 4_700_000)
        records.append(record + struct.pack(f"{order}10h", *random.integers(9000, 11_000, 10)))
    return records


def simulate_fovc(
    count: int = 30, order: str = ">", start: int = 80_000_000, rvalue: float = 0.35
) -> bytes:
    """Return a Hipparcos FOVC file without a label, whose crossings cycle through `HIP_NUMBERS`."""
    header = struct.pack(
        f"{order}6i", 6, start, start + 600 * (count - 1) + 20, round(rvalue * 1e6), 1, count
    )
    return header + b"".join(simulate_fovc_records(count, order, start))


def simulate_star_file(stars: Sequence[int] = HIP_NUMBERS, order: str = "<") -> bytes:
    """Return a Hipparcos STAR file without a label."""
    random = np.random.default_rng(5)
    records = [
        struct.pack(f"{order}i43sB8h2i", idstar, random.bytes(43), 1, *range(40, 0, -5), 49, 0)
        for idstar in stars
    ]
    return struct.pack(f"{order}4i", 4, 7, 1, 80_000_000) + b"".join(records)
