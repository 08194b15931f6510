"""Light curves and spectra as pictures."""

from __future__ import annotations

import io
import logging
import os
import unicodedata
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import cycle, islice
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from archive.errors import UsageError
from archive.present import output, terminal
from archive.query.spectra import Found
from archive.sky import times

log = logging.getLogger("archive")

_MOST_SPECTRA = 60
_MOST_PANELS = 8
_MOST_LABELS = 10


def literal(text: object) -> str:
    """Text from a file, which matplotlib must not read as mathematics."""
    return terminal.printable(unicodedata.normalize("NFKC", str(text))).replace("$", r"\$")[:90]


def _panels(count: int, title: str) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(9, 1 + 3.2 * max(count, 1)), layout="constrained")
    figure.suptitle(literal(title))
    panels = list(figure.subplots(max(count, 1), squeeze=False)[:, 0])
    for panel in panels:
        panel.grid(alpha=0.25)
    if not count:
        panels[0].set_axis_off()
        panels[0].text(0.5, 0.5, "Nothing matches", ha="center")
    return figure, panels


def _legend(panel: Any) -> None:
    handles, labels = panel.get_legend_handles_labels()
    panel.legend(handles[:_MOST_LABELS], labels[:_MOST_LABELS], fontsize="small")


def lightcurve(rows: Sequence[Sequence[Any]], title: str) -> Figure:
    """A panel for each unit, and a colour for each band and source."""
    units: dict[str, dict[str, list[Any]]] = defaultdict(lambda: defaultdict(list))
    for mjd, value, error, unit, band, _, source in rows:
        units[unit][", ".join(filter(None, (source, band)))].append((mjd, value, error or 0))
    figure, panels = _panels(len(units), title)
    for panel, (unit, series) in zip(panels, units.items(), strict=False):
        moments = [point[0] for points in series.values() for point in points]
        first, span = min(moments), max(moments) - min(moments)
        zero, scale, label = 0.0, 1.0, "MJD (UTC)"
        if span < 2:
            zero = np.floor(first * times.DAY) / times.DAY
            scale, name = (times.DAY, "Seconds") if span < 0.01 else (24, "Hours")
            label = f"{name} after {times.iso(zero)} UTC"
        for (name, points), marker in zip(series.items(), cycle("osD^v"), strict=False):
            mjd, value, error = np.array(points, float).T
            panel.errorbar(
                (mjd - zero) * scale,
                value,
                np.abs(error),
                fmt=marker,
                fillstyle="full" if marker == "o" else "none",
                markersize=4 if marker == "o" else 6,
                label=literal(name),
            )
        panel.set(
            xlabel=label,
            ylabel={"mag": "Magnitude", "ct": "β₁ (counts per sample)"}.get(unit, f"Flux ({unit})"),
        )
        panel.ticklabel_format(useOffset=False)
        if unit == "mag":
            panel.invert_yaxis()
        _legend(panel)
    return figure


def spectra(found: Iterable[Found], title: str) -> Figure:
    """A panel for each unit of flux, and one colour for all channels of a spectrum."""
    some = list(islice(found, _MOST_SPECTRA + 1))
    units = defaultdict(list)
    for one in some[:_MOST_SPECTRA]:
        units[one.spectrum.flux_unit].append(one)
    if len(some) > _MOST_SPECTRA or len(units) > _MOST_PANELS:
        log.warning("The plot shows only the first spectra; narrow the search to see the others")
    figure, panels = _panels(min(len(units), _MOST_PANELS), title)
    for panel, (unit, members) in zip(panels, units.items(), strict=False):
        colours: dict[object, str] = {}
        extremes = []
        for one in members:
            flux, key = one.spectrum.flux.astype(float), (one.file_id, one.row)
            weightless = one.spectrum.ivar is not None and not one.spectrum.ivar.any()
            if one.spectrum.ivar is not None and not weightless:
                flux[~(one.spectrum.ivar > 0)] = np.nan
            note = " (no weight)" if weightless else ""
            when = "" if one.mjd is None else times.iso(one.mjd)[:16]
            label = (
                None
                if key in colours
                else literal(f" {one.object or ''}  {when}  {os.path.basename(one.path)}{note}")
            )
            colour = colours.setdefault(key, f"C{len(colours) % 10}")
            panel.plot(one.nanometres(), flux, color=colour, linewidth=0.6, alpha=0.85, label=label)
            if (known := flux[np.isfinite(flux)]).size:
                extremes += np.percentile(known, [0.5, 99.9]).tolist()
        if extremes and (
            margin := 0.15 * (max(extremes) - min(extremes))
        ):  # a spike must not flatten the rest
            panel.set_ylim(min(extremes) - margin, max(extremes) + 2 * margin)
        panel.set(
            xlabel="Wavelength (nm)",
            ylabel=literal("Flux") + (f"\n({literal(unit)})" if unit else ""),
        )
        _legend(panel)
    return figure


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
