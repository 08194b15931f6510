"""A picture that suits a file's kind."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from archive.api import Archive
from archive.formats.fits import hdus
from archive.formats.omdx import events
from archive.model.documents import Document, Part
from archive.present import plots
from archive.query import documents

_SIDE = 900  # pixels that are read along each axis, at most
_MOST_PIXELS = 40_000_000  # read for one picture
_MOST_FRAMES = 300


def _axes(title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    return figure, figure.add_subplot(title=plots.literal(title))


def _stretched(pixels: np.ndarray) -> np.ndarray:
    pixels = pixels.astype(np.float32)
    known = pixels[np.isfinite(pixels)]
    low, high = np.percentile(known, [1, 99.8]) if known.size else (0, 1)
    high = high if high > low else known.max(initial=low + 1)
    return np.nan_to_num(
        np.arcsinh(8 * ((pixels - low) / (high - low or 1)).clip(0, 1)) / np.arcsinh(8)
    )


def _drawable(part: Part) -> bool:
    axes = hdus.image_axes(part) if part.type in ("image", "compressed-image") else []
    per_row = math.prod(axes[:-1]) * (min(axes[1], _SIDE) if len(axes) == 2 else 1) if axes else 0
    return math.prod(axes) > 1 and 0 < max(per_row, axes[0]) <= _MOST_PIXELS


def _image(sky: Archive, file_id: int, document: Document) -> Figure:
    number, part = next((n, part) for n, part in enumerate(document.parts) if _drawable(part))
    shape = hdus.image_axes(part)[::-1]
    figure, panel = _axes(part.name or f"HDU {number}")
    rows: Any = (
        None
        if len(shape) == 1
        else range(0, shape[0], -(-shape[0] // _SIDE))
        if len(shape) == 2
        else [0]
    )
    colour = (
        len(shape) == 3
        and shape[0] == 3
        and 3 * math.prod(shape[1:]) <= _MOST_PIXELS
        and min(shape[1:]) > 8
    )
    pixels = documents.array(document, part, None if colour else rows)
    pixels = np.moveaxis(pixels, 0, -1) if colour else pixels.reshape(-1, *pixels.shape[-2:])[0]
    if pixels.ndim == 1 or min(pixels.shape[:2]) < 5:
        panel.plot(
            pixels.reshape(-1, shape[-1])[0] if shape[-1] > 4 else pixels.ravel(), linewidth=0.6
        )
        panel.set(xlabel="Pixel", ylabel=plots.literal(part.header.get("BUNIT") or "Value"))
        return figure
    down, across = (-(-size // _SIDE) for size in pixels.shape[:2])
    aspect = "equal" if 0.2 < shape[-1] / shape[-2] < 5 else "auto"
    extent = 0.5, shape[-1] + 0.5, 0.5, shape[-2] + 0.5
    panel.imshow(
        _stretched(pixels[::down, ::across]),
        cmap="gray",
        origin="lower",
        extent=extent,
        aspect=aspect,
    )
    panel.set(xlabel="x (pixel)", ylabel="y (pixel)")
    return figure


def _spectrum(sky: Archive, file_id: int, document: Document) -> Figure:
    first = list(sky._stream.spectra(file_id, limit=60))
    weighted = [
        one for one in first if one.spectrum.ivar is None or one.spectrum.ivar.any()
    ] or first
    rows = list(dict.fromkeys(one.row for one in weighted))[:2]
    found = [one for one in weighted if one.row in rows]
    return plots.spectra(
        found, "The first spectra" if document.kind == "desi-spectra" else "Spectrum"
    )


def _meteor(sky: Archive, file_id: int, document: Document) -> Figure:
    figure, panel = _axes(str(document.parts[0].header.get("M_NAME") or "Event"))
    frames, stack = events.frames(document), None
    for frame in frames[:: -(-len(frames) // _MOST_FRAMES) or 1]:
        part = document.parts[frame.hdu]
        if (
            0 < part.data.size < _MOST_PIXELS
            and part.type == "image"
            and len(hdus.image_axes(part)) in (2, 3)
        ):
            pixels = documents.array(document, part, None)
            pixels = pixels.mean(axis=2) if pixels.ndim == 3 else pixels
            stack = (
                pixels
                if stack is None or stack.shape != pixels.shape
                else np.maximum(stack, pixels)
            )
    if stack is None:
        panel.invert_yaxis()
    else:
        panel.imshow(_stretched(stack), cmap="gray")
    tracks: dict[int, list[Any]] = {}
    for found in (found for frame in frames for found in events.detections(document, frame)):
        tracks.setdefault(found.object_id, []).append((found.x, found.y))
    for n, (object_id, points) in enumerate(tracks.items()):
        panel.plot(
            *np.array(points, float).T,
            "o-",
            color=f"C{n + 1}",
            fillstyle="none",
            linewidth=1,
            label=f"Object {object_id:02X}",
        )
    if 0 < len(tracks) <= 10:
        panel.legend()
    panel.set(xlabel="x (pixel)", ylabel="y (pixel)")
    return figure


def _chart(sky: Archive, file_id: int, document: Document) -> Figure:
    header = document.parts[0].header
    figure, panel = _axes(str(header.get("OBJECT") or "Stars"))
    stars, measured = (
        documents.table(document, documents.find_part(document, name), None)
        for name in ("OBJECTS", "MEASUREMENTS")
    )
    magnitudes = np.full(len(stars), np.nan)
    if len(measured):
        magnitudes = np.ma.filled(measured["magnitude"], np.nan).reshape(len(stars), -1)[:, 0]
    faintest = np.max(magnitudes[np.isfinite(magnitudes)], initial=-99)
    sizes = 4 + 9 * np.nan_to_num(faintest - magnitudes).clip(0, 8) ** 1.6
    panel.scatter(stars["x"], stars["y"], sizes * (1 if len(stars) < 500 else 0.2), color="#17202e")
    for star in stars[np.argsort(magnitudes)[:20]]:
        label = star["object_id"] if np.ma.is_masked(star["global_id"]) else star["global_id"]
        panel.annotate(
            str(label), (star["x"], star["y"]), (6, 4), textcoords="offset points", color="C0"
        )
    panel.set(
        xlim=(0, header["WIDTH"] or None),
        ylim=(header["HEIGHT"] or None, 0),
        aspect="equal",
        xlabel="x (pixel)",
        ylabel="y (pixel)",
    )
    return figure


def _crossings(sky: Archive, file_id: int, document: Document) -> Figure:
    part = documents.find_part(document, "RECORDS")
    table = documents.table(document, part, range(min(part.rows, 20_000)))
    shown = table[np.isin(table["idstar"], list(dict.fromkeys(table["idstar"].tolist()))[:8])]
    rows = [
        (row["mjd"], row["beta1"], None, "ct", None, "", f"HIP {row['idstar']}") for row in shown
    ]
    return plots.lightcurve(rows, "Crossings of the first stars")


_PAINTERS: dict[str, Callable[[Archive, int, Document], Figure]] = {
    "desi-spectra": _spectrum,
    "eso-spectrum": _spectrum,
    "omdx": _meteor,
    "cmunipack": _chart,
    "hipparcos-fovc": _crossings,
}


def painter(document: Document) -> Callable[[Archive, int, Document], Figure] | None:
    return _PAINTERS.get(document.kind) or (_image if any(map(_drawable, document.parts)) else None)
