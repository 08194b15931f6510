"""This module reads the frames, detections, stars and models of a meteor event."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from archive.model.documents import Document, Part
from archive.model.records import Cells
from archive.sky import positions, times
from archive.sky.numbers import number

CONTENTS = ("image", "time", "star", "meteor", "calibration", "photometry", "database")
DETECTION = re.compile(r"M_O_(PX|PY|EX|EY|EZ|FX|MG)([0-9A-F]{2})")
_FRAME = re.compile(r"M_FRAME_(\d{1,9})", re.I)
_MODELS = {"C": "calibration", "P": "photometry"}


class Frame(NamedTuple):
    frame: int
    hdu: int
    time_offset: float | None
    unix_time: float | None  # This and `mjd` give the middle of the exposure.
    mjd: float | None
    mjd_start: float | None
    mjd_end: float | None
    exposure: float | None

    def overlaps(self, after: float | None, before: float | None) -> bool:
        if self.mjd_start is None or self.mjd_end is None:
            return False
        late_enough = after is None or self.mjd_end > after or self.mjd_start >= after
        return late_enough and (before is None or self.mjd_start < before)


class Detection(NamedTuple):
    frame: int
    hdu: int
    object_id: int
    object_type: str
    mjd: float | None
    x: float | None
    y: float | None
    eci_x: float | None
    eci_y: float | None
    eci_z: float | None
    ra: float | None
    dec: float | None
    flux: float | None
    magnitude: float | None


class Parameter(NamedTuple):
    """A model parameter is one value of the calibration or the photometry of an event."""

    model: str
    name: str
    value: float | None
    text: str


def contents(document: Document) -> list[str]:
    """Return the words that M_CONTS lists, in lower case."""
    listed = str(document.parts[0].header.get("M_CONTS") or "")
    return [word.strip().lower() for word in listed.split(",") if word.strip()]


def frames(document: Document) -> list[Frame]:
    """Return the video frames in file order. Times that are not plausible are None."""
    base = number(document.parts[0].header.get("M_MEANT"))
    video_frames = []
    for hdu, part in enumerate(document.parts):
        if match := _FRAME.fullmatch(part.name):
            offset, exposure = (
                number(part.header.get("M_FTIME")),
                number(part.header.get("M_EXPOS")),
            )
            unix = None if base is None or offset is None else base + offset
            mjd = None if unix is None else times.UNIX_EPOCH + unix / times.DAY
            moments: tuple[float | None, ...] = (None,) * 4
            if mjd is not None and times.plausible(mjd):
                half = min(max(exposure or 0, 0), 1e6) / 2 / times.DAY
                moments = unix, mjd, mjd - half, mjd + half
            video_frames.append(Frame._make((int(match[1]), hdu, offset, *moments, exposure)))
    return video_frames


def detections(document: Document, frame: Frame) -> Iterator[Detection]:
    header = document.parts[frame.hdu].header
    for code in sorted({match[2] for keyword in header if (match := DETECTION.fullmatch(keyword))}):
        x, y, ex, ey, ez, flux, magnitude = (
            number(header.get(f"M_O_{name}{code}"))
            for name in ("PX", "PY", "EX", "EY", "EZ", "FX", "MG")
        )
        place = None if ex is None or ey is None or ez is None else positions.direction(ex, ey, ez)
        kind = str(document.parts[0].header.get(f"M_O_TP{code}") or "")
        ra, dec = place or (None, None)
        yield Detection(
            frame.frame,
            frame.hdu,
            int(code, 16),
            kind,
            frame.mjd,
            x,
            y,
            ex,
            ey,
            ez,
            ra,
            dec,
            flux,
            magnitude,
        )


def parameters(stars: Part) -> Iterator[Parameter]:
    """Yield the model parameters in the header of M_STAR. A residual of -1 means unknown."""
    for keyword, value in reversed(stars.header.items()):
        text = "" if value is None else str(value)
        if match := re.fullmatch(r"M_([CP])_(.+)", keyword):
            yield Parameter(_MODELS[match[1]], match[2].lower(), number(value), text)
        elif match := re.fullmatch(r"M_([CP])RES", keyword):
            yield Parameter(
                _MODELS[match[1]], "residual", None if number(value) == -1 else number(value), text
            )


def hip_number(name: object) -> int | None:
    """Return the HIP number that a star's name gives as an integer or as text. 0 gives None."""
    match = re.fullmatch(r"(?:HI[PC])?[ _-]*(\d{1,9})(?:\.0*)?", str(name).strip(), re.I)
    return int(match[1]) or None if match else None


def star_columns(count: int, cells: dict[str, Cells]) -> dict[str, Cells]:
    """Compute the columns hip, ra and dec from the stored columns of M_STAR."""
    stored = {name.lower(): c.tolist() for name, c in cells.items() if c.values.ndim == 1}
    hips = [hip_number(name) for name in stored.get("star_name", [None] * count)]
    vectors = zip(*(stored.get(f"star_eci_{axis}", [None] * count) for axis in "xyz"), strict=True)
    places = [
        positions.direction(*(np.nan if (n := number(v)) is None else n for v in vector))
        or (np.nan, np.nan)
        for vector in vectors
    ]
    ra, dec = np.array(places, float).reshape(-1, 2).T
    hip = Cells(
        np.array([n or 0 for n in hips], np.int64), np.array([n is None for n in hips], bool)
    )
    return {"hip": hip, "ra": Cells(ra), "dec": Cells(dec)}
