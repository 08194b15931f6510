"""A picture of a file's first image."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from archive.formats.fits import hdus, values
from archive.model.documents import Document, Part
from archive.model.previews import MOST_PIXELS, SIDE, Image, Trace

_COLOURS = 3
_THINNEST = 5  # pixels; a narrower image is drawn as a line


def _drawable(part: Part) -> bool:
    axes = hdus.image_axes(part) if part.type in ("image", "compressed-image") else []
    if math.prod(axes) <= 1:
        return False
    read = math.prod(axes[:-1]) * (min(axes[1], SIDE) if len(axes) == 2 else 1)
    return 0 < max(read, axes[0]) <= MOST_PIXELS


def first_drawable(document: Document) -> int | None:
    return next((n for n, part in enumerate(document.parts) if _drawable(part)), None)


def _step(size: int) -> int:
    return math.ceil(size / SIDE)


def _pixels(part: Part, shape: Sequence[int]) -> np.ndarray:
    """Of a cube, its first plane, unless it has one for each colour."""
    if len(shape) == 1:
        return values.image(part)
    if len(shape) == 2:
        return values.image(part, range(0, shape[0], _step(shape[0])))
    planes, *plane = shape
    if planes == _COLOURS and len(plane) == 2 and min(plane) > 8:
        if math.prod(shape) <= MOST_PIXELS:
            return np.moveaxis(values.image(part), 0, -1)
    return values.image(part, [0]).reshape(-1, *shape[-2:])[0]


def image(document: Document, number: int) -> Image | Trace:
    part = document.parts[number]
    title, shape = part.name or f"HDU {number}", hdus.image_axes(part)[::-1]
    pixels, width = _pixels(part, shape), shape[-1]
    if pixels.ndim == 1 or min(pixels.shape[:2]) < _THINNEST:
        line = pixels.reshape(-1, width)[0] if width >= _THINNEST else pixels.ravel()
        return Trace(title, line, str(part.header.get("BUNIT") or ""))
    down, across = map(_step, pixels.shape[:2])
    return Image(title, pixels[::down, ::across], (width, shape[-2]))
