"""This module draws the preview of a file."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from archive.model.previews import Image, LightCurve, Preview, Scene, Spectra, StarChart, Trace
from archive.present import curve_plots, figures, spectrum_plots

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PIXEL_AXES = {"xlabel": "x (pixel)", "ylabel": "y (pixel)"}
_MOST_TRACK_LABELS = 10
_MOST_STAR_LABELS = 20
_CROWDED = 500  # From this many stars on, their markers are smaller.


def stretched(pixels: np.ndarray) -> np.ndarray:
    """Scale pixels to between 0 and 1, by an asinh stretch from percentile 1 to 99.8."""
    pixels = pixels.astype(np.float32)
    finite = pixels[np.isfinite(pixels)]
    low, high = np.percentile(finite, [1, 99.8]) if finite.size else (0, 1)
    high = high if high > low else finite.max(initial=low + 1)
    return np.nan_to_num(
        np.arcsinh(8 * ((pixels - low) / (high - low or 1)).clip(0, 1)) / np.arcsinh(8)
    )


def _image(panel: Axes, image: Image) -> None:
    width, height = image.size or image.pixels.shape[1::-1]
    panel.imshow(
        stretched(image.pixels),
        cmap="gray",
        origin="lower",
        extent=(0.5, width + 0.5, 0.5, height + 0.5),
        aspect="equal" if 0.2 < width / height < 5 else "auto",
    )
    panel.set(**_PIXEL_AXES)


def _trace(panel: Axes, trace: Trace) -> None:
    panel.plot(trace.values, linewidth=0.6)
    panel.set(xlabel=figures.literal(trace.along), ylabel=figures.literal(trace.unit or "Value"))


def _scene(panel: Axes, scene: Scene) -> None:
    if scene.pixels is None:
        panel.invert_yaxis()
    else:
        panel.imshow(stretched(scene.pixels), cmap="gray")
    for n, track in enumerate(scene.tracks, 1):
        x, y = np.array(track.points, float).T
        label = figures.literal(track.label)
        panel.plot(x, y, "o-", color=f"C{n}", fillstyle="none", linewidth=1, label=label)
    if 0 < len(scene.tracks) <= _MOST_TRACK_LABELS:
        panel.legend()
    panel.set(**_PIXEL_AXES)


def star_sizes(chart: StarChart) -> np.ndarray:
    """Return the area of each star's marker, which grows with its brightness."""
    faintest = np.max(chart.magnitudes[np.isfinite(chart.magnitudes)], initial=-99)
    sizes = 4 + 9 * np.nan_to_num(faintest - chart.magnitudes).clip(0, 8) ** 1.6
    return sizes * (1 if len(sizes) < _CROWDED else 0.2)


def _star_chart(panel: Axes, chart: StarChart) -> None:
    panel.scatter(chart.x, chart.y, star_sizes(chart), color="#17202e")
    for n in np.argsort(chart.magnitudes)[:_MOST_STAR_LABELS]:
        label, place = figures.literal(chart.labels[n]), (chart.x[n], chart.y[n])
        panel.annotate(label, place, (6, 4), textcoords="offset points", color="C0")
    panel.set(xlim=(0, chart.width), ylim=(chart.height, 0), aspect="equal", **_PIXEL_AXES)


def draw(preview: Preview, file_name: str) -> Figure:
    if isinstance(preview, Spectra):
        return spectrum_plots.targets(
            [(file_name, target) for target in preview.targets], preview.title
        )
    if isinstance(preview, LightCurve):
        return curve_plots.lightcurve(preview.points, preview.title)
    figure = Figure(figsize=(8, 5.6), layout="constrained")
    panel = figure.add_subplot(title=figures.literal(preview.title))
    match preview:
        case Image():
            _image(panel, preview)
        case Trace():
            _trace(panel, preview)
        case Scene():
            _scene(panel, preview)
        case StarChart():
            _star_chart(panel, preview)
    return figure
