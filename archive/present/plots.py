"""Light curves and spectra as pictures."""

from __future__ import annotations

import io
import logging
import os
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import cycle, groupby, islice
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from archive.errors import UsageError
from archive.model.curves import MAGNITUDES, Measurement
from archive.model.previews import Target
from archive.model.results import CurvePoint
from archive.model.spectra import Spectrum, SpectrumHit
from archive.present import output, terminal
from archive.sky import times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

log = logging.getLogger("archive")

_MOST_SPECTRA = 60
_MOST_PANELS = 8
_MOST_LABELS = 10


def _inert(text: str) -> str:
    return terminal.printable(text).replace("$", r"\$")


def literal(text: object) -> str:
    """Text from a file, which matplotlib must not read as mathematics."""
    return _inert(unicodedata.normalize("NFKC", str(text)))[:90]


def _panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(9, 1 + 3.2 * max(count, 1)), layout="constrained")
    figure.suptitle(literal(title))
    panels = list(figure.subplots(max(count, 1), squeeze=False)[:, 0])
    for panel in panels:
        panel.grid(alpha=0.25)
    if not count:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "Nothing matches", ha="center")
    return figure, panels


def _legend(panel: Axes) -> None:
    handles, labels = panel.get_legend_handles_labels()
    panel.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], fontsize="small")


def lightcurve(found: Iterable[Measurement | CurvePoint], title: str) -> Figure:
    """A panel for each unit, and a colour for each band and source."""
    units: dict[str, dict[str, list[Measurement | CurvePoint]]] = defaultdict(dict)
    titles = {MAGNITUDES: "Magnitude"}
    for point in found:
        name = ", ".join(filter(None, (point.source, point.band)))
        units[point.unit].setdefault(name, []).append(point)
        titles.setdefault(point.unit, _inert(point.label or f"Flux ({point.unit})"))
    figure, panels = _panels(len(units), title)
    for panel, (unit, series) in zip(panels, units.items(), strict=False):
        moments = [point.mjd for points in series.values() for point in points]
        first, span = min(moments), max(moments) - min(moments)
        zero, scale, label = 0.0, 1.0, "MJD (UTC)"
        if span < 2:
            zero = np.floor(first * times.DAY) / times.DAY
            scale, name = (times.DAY, "Seconds") if span < 0.01 else (24, "Hours")
            label = f"{name} after {times.iso(zero)} UTC"
        for (name, points), marker in zip(series.items(), cycle("osD^v"), strict=False):
            mjd, value, error = np.array([(p.mjd, p.value, p.error or 0) for p in points], float).T
            panel.errorbar(
                (mjd - zero) * scale,
                value,
                np.abs(error),
                fmt=marker,
                fillstyle="full" if marker == "o" else "none",
                markersize=4 if marker == "o" else 6,
                label=literal(name),
            )
        panel.set(xlabel=label, ylabel=titles[unit])
        panel.ticklabel_format(useOffset=False)
        if unit == MAGNITUDES:
            panel.invert_yaxis()
        _legend(panel)
    return figure


def _draw_spectra(panel: Axes, members: Sequence[tuple[int, str, Spectrum]]) -> None:
    """Each member is the number of a spectrum, its label and one of its channels."""
    colours: dict[int, str] = {}
    extremes = []
    for number, label, spectrum in members:
        flux = spectrum.flux.astype(float)
        if spectrum.ivar is not None and spectrum.ivar.any():
            flux[~(spectrum.ivar > 0)] = np.nan
        elif spectrum.ivar is not None:
            label += " (no weight)"
        shown = None if number in colours else literal(label)
        colour = colours.setdefault(number, f"C{len(colours) % 10}")
        wavelength = spectrum.nanometres()
        panel.plot(wavelength, flux, color=colour, linewidth=0.6, alpha=0.85, label=shown)
        if (known := flux[np.isfinite(flux)]).size:
            extremes += np.percentile(known, [0.5, 99.9]).tolist()
    # A spike must not flatten the rest.
    if extremes and (margin := 0.15 * (max(extremes) - min(extremes))):
        panel.set_ylim(min(extremes) - margin, max(extremes) + 2 * margin)


def targets(found: Iterable[tuple[str, Target]], title: str) -> Figure:
    """A panel for each unit of flux, and a colour for each target, given with its file's name."""
    units = defaultdict(list)
    for number, (file_name, target) in enumerate(found):
        when = "" if target.mjd is None else times.iso(target.mjd)[:16]
        label = f" {target.object or ''}  {when}  {file_name}"
        for channel in target.channels:
            units[channel.flux_unit].append((number, label, channel))
    figure, panels = _panels(min(len(units), _MOST_PANELS), title)
    for panel, (unit, members) in zip(panels, units.items(), strict=False):
        _draw_spectra(panel, members)
        panel.set(xlabel="Wavelength (nm)", ylabel=f"Flux\n({literal(unit)})" if unit else "Flux")
        _legend(panel)
    return figure


def spectra(found: Iterable[SpectrumHit], title: str) -> Figure:
    some = list(islice(found, _MOST_SPECTRA + 1))
    if len(some) > _MOST_SPECTRA or len({hit.spectrum.flux_unit for hit in some}) > _MOST_PANELS:
        log.warning("The plot shows only the first spectra; narrow the search to see the others")
    shown = []
    for _, group in groupby(
        some[:_MOST_SPECTRA], lambda hit: (hit.file_id, hit.version, hit.part, hit.row)
    ):
        hits = list(group)
        first = hits[0]
        target = Target(first.object, first.mjd, [hit.spectrum for hit in hits])
        shown.append((os.path.basename(first.path), target))
    return targets(shown, title)


def render(figure: Figure, format: str = "png") -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # a glyph that the font lacks
        figure.savefig(stream, format=format, dpi=110)
    return stream.getvalue()


def save(figure: Figure, path: str | os.PathLike[str]) -> None:
    format = os.path.splitext(path)[1][1:].lower() or "png"
    if format not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise UsageError(f"{path}: a plot is a .png, .pdf, .svg or .jpg file")
    with output.replacing(path) as stream:
        stream.write(render(figure, format))
