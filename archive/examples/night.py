"""This module simulates one night of a small observatory: lights, calibrations and a stack.

There are no flats for OIII, so that `archive calibrations` has something to report.
"""

from __future__ import annotations

import zlib
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
from astropy.io import fits

_CAMERA = {
    "INSTRUME": "Simulated CMOS", "TELESCOP": "Simulated 80 mm", "XBINNING": 1, "YBINNING": 1,
    "GAIN": 100, "OFFSET": 50, "CCD-TEMP": -10.0, "SITELONG": 16.6,
}  # fmt: skip
_POINTING = {"OBJCTRA": "00 42 44", "OBJCTDEC": "+41 16 09"}
_EVENING = np.datetime64("2024-10-05T18:00:00")
_SHAPE = (48, 64)
_XISF_BLOCK_OFFSET = 4096  # The pixels start at this byte.


def _simulate_pixels(kind: str, seed: int) -> np.ndarray:
    y, x = np.mgrid[-1 : 1 : _SHAPE[0] * 1j, -1 : 1 : _SHAPE[1] * 1j]
    galaxy = 3000 * np.exp(-np.hypot(3 * (x + y), 9 * (x - y)))
    levels = {"FLAT": 30_000 * (1 - 0.1 * (x**2 + y**2)), "DARK": 520, "BIAS": 500}
    return (
        np.random.default_rng(seed).normal(levels.get(kind, 800 + galaxy), 15, _SHAPE).astype("u2")
    )


def simulate_night_frame(kind: str, minutes: int, exposure: float, **cards: Any) -> Any:
    """Return a frame of this IMAGETYP, which starts `minutes` after the start of the evening."""
    start = str(_EVENING + np.timedelta64(minutes, "m"))
    header = fits.Header(
        {"IMAGETYP": kind, "DATE-OBS": start, "EXPTIME": exposure} | _CAMERA | cards
    )
    return fits.HDUList([fits.PrimaryHDU(_simulate_pixels(kind, abs(minutes)), header)])


def hdu_to_xisf(hdu: Any) -> bytes:
    """Return an HDU as an XISF file, with its pixels shuffled and compressed."""
    block = zlib.compress(hdu.data.astype("<u2").view("u1").reshape(-1, 2).T.tobytes())
    values = {k: f"'{v}'" if isinstance(v, str) else str(v) for k, v in hdu.header.items()}
    keywords = "".join(
        f'<FITSKeyword name="{key}" value={quoteattr(value)} comment=""/>\n'
        for key, value in values.items()
        if not key.startswith(("SIMPLE", "BITPIX", "NAXIS", "EXTEND", "BSCALE", "BZERO"))
    )
    height, width = hdu.data.shape
    xml = (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">\n'
        f'<Image geometry="{width}:{height}:1" sampleFormat="UInt16" colorSpace="Gray" '
        f'compression="zlib+sh:{hdu.data.nbytes}:2" '
        f'location="attachment:{_XISF_BLOCK_OFFSET}:{len(block)}">\n{keywords}</Image>\n<Metadata>\n'
        '<Property id="XISF:CreationTime" type="TimePoint" value="2024-10-06T08:00:00Z"/>\n'
        '<Property id="XISF:CreatorApplication" type="String">Example</Property>\n'
        "</Metadata>\n</xisf>"
    ).encode()
    opening = b"XISF0100" + len(xml).to_bytes(4, "little") + bytes(4)
    return (opening + xml).ljust(_XISF_BLOCK_OFFSET, b"\0") + block


def simulate_night() -> dict[str, Any]:
    """Return the night's frames by name. The observer has typed the galaxy's name in two ways."""
    by_name = {}
    for n in range(1, 7):
        name, band = ("M31", "Ha") if n < 5 else ("NGC 224", "OIII")
        light = simulate_night_frame(
            "LIGHT", 100 + 21 * n, 1200.0, OBJECT=name, FILTER=band, **_POINTING
        )
        by_name[f"light_{band}_{n}"] = light
    for n in (1, 2):
        by_name[f"flat_Ha_{n}"] = simulate_night_frame("FLAT", n, 2.5, OBJECT="M31", FILTER="Ha")
        by_name[f"dark_{n}"] = simulate_night_frame("DARK", 400 + 21 * n, 1200.0)
        by_name[f"bias_{n}"] = simulate_night_frame("BIAS", 500 + n, 0.0)
    return by_name


def simulate_stack() -> bytes:
    cards = {"OBJECT": "Andromeda Galaxy", "FILTER": "Ha", "NCOMBINE": 4} | _POINTING
    return hdu_to_xisf(simulate_night_frame("Master Light", 121, 1200.0, **cards)[0])
