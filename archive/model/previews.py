"""What a picture of a file shows. Formats give these, and present/pictures.py draws them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from archive.model.curves import Measurement
from archive.model.spectra import Spectrum

if TYPE_CHECKING:
    import numpy as np

MOST_PIXELS = 40_000_000  # that are read for one picture
SIDE = 900  # pixels that are shown along each axis, at most


class Track(NamedTuple):
    """Something that moved across an image, by its x and y in pixels from 0."""

    label: str
    points: Sequence[tuple[float | None, float | None]]


class Image(NamedTuple):
    """Pixels by row and column; for colour, by red, green and blue too. They may be thinned."""

    title: str
    pixels: np.ndarray
    size: tuple[int, int] | None = None  # the width and height before thinning


class Scene(NamedTuple):
    """Tracks over a camera's frame, whose first row is at the top."""

    title: str
    pixels: np.ndarray | None
    tracks: Sequence[Track]


class Trace(NamedTuple):
    """The values along one row of pixels."""

    title: str
    values: np.ndarray
    unit: str = ""
    along: str = "Pixel"


class StarChart(NamedTuple):
    """Stars in a frame whose first row is at the top. An unknown magnitude is NaN."""

    title: str
    x: np.ndarray
    y: np.ndarray
    magnitudes: np.ndarray
    labels: Sequence[str]
    width: float | None = None
    height: float | None = None


class Target(NamedTuple):
    """The channels of one spectrum, with what a legend says of them."""

    object: str | None
    mjd: float | None
    channels: Sequence[Spectrum]


class Spectra(NamedTuple):
    title: str
    targets: Sequence[Target]


class LightCurve(NamedTuple):
    title: str
    points: Sequence[Measurement]


Preview = Image | Scene | Trace | StarChart | Spectra | LightCurve
