"""This module previews a FITS file by its spectrum, its light curve or else its first image."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import numpy as np

from archive.formats.fits import conventions, decode_data, hdus, products
from archive.formats.fits.convention import Convention
from archive.formats.fits.curves import points
from archive.formats.fits.curves.tables import Curve, Subject
from archive.formats.fits.spectra import roles
from archive.formats.fits.tables import series
from archive.formats.fits.tables.table import Table
from archive.model import records
from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Document, Part
from archive.model.observations import Observation
from archive.model.previews import (
    MOST_PIXELS,
    SIDE,
    Image,
    LightCurve,
    Preview,
    Spectra,
    Target,
    Trace,
)
from archive.model.spectra import middle
from archive.sky.numbers import number
from archive.sky.times import DAY

_COLOURS = 3
_SECONDS = re.compile(r"(TIME|UTC) ?\(?(S|SEC|SECONDS?)?\)?")
_MOST_OBSERVATIONS = 8  # Only this many observations and tables are tried.
_MOST_CHANNELS = 200
_MOST_POINTS = 500_000
_THINNEST = 5  # A narrower image is drawn as a line.


def _drawable(part: Part) -> bool:
    """Return whether the part is an image that can be drawn without reading too many pixels."""
    axes = hdus.axes_if_image(part)
    if math.prod(axes) <= 1:
        return False
    pixels_read = math.prod(axes[:-1]) * (min(axes[1], SIDE) if len(axes) == 2 else 1)
    return 0 < max(pixels_read, axes[0]) <= MOST_PIXELS


def _is_auxiliary(part: Part) -> bool:
    """Return whether EXTNAME says that the HDU is an error, a mask, a background or the like."""
    return roles.of_label(part.name) not in (None, "flux")


def _step(size: int) -> int:
    return math.ceil(size / SIDE)


def _pixels(part: Part, shape: Sequence[int]) -> np.ndarray:
    """Read the pixels to draw.

    A cube gives its first plane, unless its three planes are colours.
    """
    if len(shape) == 1:
        return decode_data.image(part)
    if len(shape) == 2:
        return decode_data.image(part, range(0, shape[0], _step(shape[0])))
    planes, *plane = shape
    if planes == _COLOURS and len(plane) == 2 and min(plane) > 8:
        if math.prod(shape) <= MOST_PIXELS:
            return np.moveaxis(decode_data.image(part), 0, -1)
    return decode_data.image(part, [0]).reshape(-1, *shape[-2:])[0]


def _image(document: Document, index: int) -> Image | Trace:
    part = document.parts[index]
    title, shape = part.name or f"HDU {index}", hdus.image_axes(part)[::-1]
    pixels, width = _pixels(part, shape), shape[-1]
    if pixels.ndim == 1 or min(pixels.shape[:2]) < min(_THINNEST, max(pixels.shape[:2]) / 2):
        line = pixels.reshape(-1, width)[0] if width >= _THINNEST else pixels.ravel()
        return Trace(title, line, str(part.header.get("BUNIT") or ""))
    down, across = map(_step, pixels.shape[:2])
    return Image(title, pixels[::down, ::across], (width, shape[-2]))


def _spectrum(convention: Convention, observation: Observation) -> Spectra:
    channels = list(islice(convention.spectra(observation.part, observation.row), _MOST_CHANNELS))
    name = next(iter(observation.names), None)
    return Spectra(name or "Spectrum", [Target(name, middle([observation]), channels)])


def _light_curve(document: Document, curve: Curve, observation: Observation) -> LightCurve:
    name = next(iter(observation.names + observation.inferred), None)
    position = (
        None
        if observation.ra is None or observation.dec is None
        else (observation.ra, observation.dec)
    )
    points = curve.points(document, Subject(name, observation.band, position))
    return LightCurve(name or "Light curve", list(islice(points, _MOST_POINTS)))


def _along_time(part: Part, observation: Observation) -> LightCurve:
    """Return the light curve in a one-dimensional array whose axis is in seconds."""
    step, unit = number(part.header.get("CDELT1")) or 1, str(part.header.get("BUNIT") or "")
    name, samples = (
        next(iter(observation.names + observation.inferred), None),
        decode_data.image(part)[:_MOST_POINTS],
    )
    points = [
        Measurement(
            (observation.mjd_start or 0) + n * step / DAY, value, None, unit, observation.band, name
        )
        for n, value in enumerate(samples.tolist())
        if math.isfinite(value)
    ]
    return LightCurve(name or "Light curve", points)


def _is_along_time(part: Part) -> bool:
    axis = f"{part.header.get('CTYPE1')} {part.header.get('CUNIT1', '')}".strip().upper()
    return _drawable(part) and len(hdus.image_axes(part)) == 1 and bool(_SECONDS.fullmatch(axis))


def _channels(table: Table) -> Trace:
    """Return the counts in each channel of an X-ray spectrum, or of the first of several."""
    cells = records.read_columns(table.part, ("COUNTS", "RATE"))
    title, counts = next(iter(cells.items()))
    first = counts.floats()[0] if counts.values.ndim > 1 else counts.floats()
    return Trace(products.IN_CHANNELS, first.ravel(), title.capitalize(), "Channel")


def _of_series(convention: Convention) -> Callable[[], Preview] | None:
    """Return a function that draws the file's first spectrum or light curve, if it has one."""
    for observation in convention.header_groups.observations[:_MOST_OBSERVATIONS]:
        if convention.spectrum_readers_of(observation.part, None):
            return partial(_spectrum, convention, observation)
        if curves := points.of_header(convention, observation.part, None, CurveRequest()):
            return partial(_light_curve, convention.document, curves[0], observation)
        if observation.mjd_start and _is_along_time(
            part := convention.document.parts[observation.part]
        ):
            return partial(_along_time, part, observation)
    for table in convention.tables[:_MOST_OBSERVATIONS]:
        if convention.spectrum_readers_of(table.number, 0):
            return lambda: _spectrum(convention, _first_row(convention, table))
        if series.is_in_channels(table):
            return partial(_channels, table)
    return None


def _first_row(convention: Convention, table: Table) -> Observation:
    first = next(convention.index_rows(table, convention.roles(table)))
    return first if isinstance(first, Observation) else next(first.one_by_one())


def chosen(document: Document, *, ordinary: bool) -> Callable[[], Preview] | None:
    """Return a function that makes the preview, or None if there is nothing to draw.

    Spectra and light curves are looked for only in an `ordinary` file, which the general rules
    index.
    """
    if ordinary and (draw := _of_series(conventions.kept(document))):
        return draw
    parts = document.parts
    drawable = (n for n, part in enumerate(parts) if part.name != "APERTURE" and _drawable(part))
    index = min(drawable, key=lambda n: _is_auxiliary(parts[n]), default=None)
    return None if index is None else partial(_image, document, index)
