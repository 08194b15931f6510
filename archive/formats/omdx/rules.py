"""Checks against the OMDX specification, as its reference writer follows it."""

from __future__ import annotations

import math
from collections.abc import Iterator

from archive.formats.base import Breach, Rules, some
from archive.formats.fits import hdus
from archive.formats.fits.columns import integer
from archive.formats.omdx import events
from archive.model.documents import Document
from archive.sky.numbers import number

RULES: Rules = {
    "omdx.mandatory-keyword": "error",
    "omdx.frame-count": "error",
    "omdx.frame-number": "error",
    "omdx.contents": "error",
    "omdx.shape": "error",
    "omdx.frame-time": "error",
    "omdx.detection": "error",
    "omdx.star-column": "error",
    "omdx.station": "error",
    "omdx.missing-keyword": "warning",
    "omdx.unlisted-content": "warning",
    "omdx.time-order": "warning",
    "omdx.direction": "warning",
}
_MANDATORY = ("M_CONTS", "M_FCNT")
_RECOMMENDED = (
    "M_VER M_STA M_CAM M_NAME M_MEANT M_TSRC M_STALAT M_STALON M_STAALT M_COLOR M_W M_H M_PROCT"
)
_STAR_COLUMNS = ("star_name", "star_pic_x", "star_pic_y", "star_eci_x", "star_eci_y", "star_eci_z")


def _primary(document: Document, frames: list[events.Frame]) -> Iterator[Breach]:
    header = document.parts[0].header
    if missing := [key for key in _MANDATORY if key not in header]:
        yield 0, "omdx.mandatory-keyword", f"it lacks {some(missing)}"
    if missing := [key for key in _RECOMMENDED.split() if header.get(key) is None]:
        yield 0, "omdx.missing-keyword", f"it gives no {some(missing)}"
    if "M_FCNT" in header and (integer(header["M_FCNT"]) or 0) != len(frames):
        yield (
            0,
            "omdx.frame-count",
            f"M_FCNT is {header['M_FCNT']}, but there are {len(frames)} frames",
        )
    if sorted(frame.frame for frame in frames) != list(range(len(frames))):
        yield None, "omdx.frame-number", "the frames are not numbered from 0, each once"
    for key, limit in (("M_STALAT", 90), ("M_STALON", 360)):
        if abs(number(header.get(key)) or 0) > limit:
            yield 0, "omdx.station", f"{key} is {header[key]}"


def _images(document: Document, frames: list[events.Frame], listed: bool) -> Iterator[Breach]:
    header = document.parts[0].header
    size = [integer(header.get("M_W")), integer(header.get("M_H"))]
    for index in (0, *(frame.hdu for frame in frames)):
        shape = hdus.image_axes(document.parts[index])
        if not shape and listed:
            yield index, "omdx.contents", "M_CONTS lists image, but this HDU has no data"
        elif shape and not listed:
            yield index, "omdx.unlisted-content", "this HDU has data, but M_CONTS lacks image"
        elif shape and all(size) and (shape[-2:] != size or len(shape) > (3 if index else 2)):
            yield index, "omdx.shape", f"the image is {shape}, but M_W and M_H are {size}"
        else:
            continue
        return  # the other frames would say the same


def _frames(document: Document, frames: list[events.Frame], listed: list[str]) -> Iterator[Breach]:
    count = integer(document.parts[0].header.get("M_O_CNT"))
    unlisted = set()
    for frame in frames:
        if "time" in listed and (frame.time_offset is None or (frame.exposure or 0) < 0):
            yield frame.hdu, "omdx.frame-time", "M_FTIME is missing, or M_EXPOS is negative"
        for found in events.detections(document, frame):
            vector = [
                value for value in (found.eci_x, found.eci_y, found.eci_z) if value is not None
            ]
            name = f"object {found.object_id:02X}"
            if (found.x is None) != (found.y is None) or len(vector) in (1, 2):
                yield frame.hdu, "omdx.detection", f"{name} has only part of a position"
            elif count is not None and found.object_id >= count:
                yield frame.hdu, "omdx.detection", f"there is an {name}, but M_O_CNT is {count}"
            elif any(vector) and abs(math.hypot(*vector) - 1) > 1e-3:
                yield frame.hdu, "omdx.direction", f"the direction of {name} is not a unit vector"
            has = {
                "meteor": True,
                "calibration": bool(vector),
                "photometry": found.flux is not None,
            }
            unlisted |= {content for content, held in has.items() if held and content not in listed}
    if unlisted:
        yield (
            0,
            "omdx.unlisted-content",
            f"the frames hold {some(sorted(unlisted))}, which M_CONTS lacks",
        )
    offsets = [
        f.time_offset for f in sorted(frames, key=lambda f: f.frame) if f.time_offset is not None
    ]
    if offsets != sorted(offsets):
        yield None, "omdx.time-order", "M_FTIME does not rise from frame to frame"


def check(document: Document) -> Iterator[Breach]:
    frames, listed = events.frames(document), events.contents(document)
    yield from _primary(document, frames)
    yield from _images(document, frames, "image" in listed)
    yield from _frames(document, frames, listed)
    if unknown := [word for word in listed if word not in events.CONTENTS]:
        yield 0, "omdx.unlisted-content", f"M_CONTS lists {some(unknown)}, which is not defined"
    index = document.index("M_STAR")
    if index is None:
        if "star" in listed:
            yield 0, "omdx.contents", "M_CONTS lists star, but there is no M_STAR"
        return
    if "star" not in listed:
        yield index, "omdx.unlisted-content", "there is an M_STAR, but M_CONTS lacks star"
    layout = document.parts[index].layout
    if missing := [name for name in _STAR_COLUMNS if not (layout and layout.find(name))]:
        yield index, "omdx.star-column", f"M_STAR lacks {some(missing)}"
