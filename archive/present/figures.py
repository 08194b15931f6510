"""This module holds what all plots share: panels, legends, escaped text, units and saving."""

from __future__ import annotations

import io
import os
import unicodedata
import warnings
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from archive.errors import UsageError
from archive.model.units import to_astropy_unit
from archive.present import output, terminal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_PANELS = 8
_MAX_LEGEND_LABELS = 8


def escape_text(text: str) -> str:
    """Return text that is printable, and that matplotlib will not read as mathematics."""
    return terminal.escape_unprintable(text).replace("$", r"\$")


def make_label(text: object) -> str:
    """Return text from a file as a label: normalised, escaped and cut to 90 characters."""
    return escape_text(unicodedata.normalize("NFKC", str(text)))[:90]


def typeset_unit(spelled: str) -> str:
    """Return a unit for print, such as erg s⁻¹ cm⁻² Å⁻¹ for ERG/CM2/S/A.

    A unit that is not understood keeps its spelling.
    """
    from astropy import units

    known = to_astropy_unit(spelled)
    if known is None or isinstance(known, units.UnrecognizedUnit) or not hasattr(known, "bases"):
        return make_label(spelled)
    factors = sorted(zip(known.bases, known.powers, strict=True), key=_rank_unit_factor)
    words = [(base**power).to_string("unicode", fraction=False) for base, power in factors]
    scale = units.Unit(known.scale).to_string("unicode").removeprefix("1×")
    return " ".join(filter(None, (scale, *words)))


def _rank_unit_factor(factor: tuple[object, float]) -> tuple[bool, int]:
    """Return a sort key for the customary order: positive powers first, then time, then length."""
    base, power = factor
    return power < 0, {"s": 0, "cm": 1, "m": 1}.get(str(base), 2)


def make_axis_label(quantity: str, spelled: str) -> str:
    return f"{quantity} ({typeset_unit(spelled)})" if spelled else quantity


def create_panels(count: int, title: str) -> tuple[Figure, list[Axes]]:
    """Return a figure and its panels, one above another. A count of 0 gives "Nothing matches"."""
    figure = Figure(figsize=(10, 1.6 + 3.4 * max(count, 1)), layout="constrained")
    figure.suptitle(make_label(title), fontsize=15)
    axes = list(figure.subplots(max(count, 1), squeeze=False)[:, 0])
    for panel in axes:
        panel.minorticks_on()
        panel.tick_params(which="both", direction="in", top=True, right=True, labelsize=11)
        panel.ticklabel_format(axis="y", useOffset=False, useMathText=True, scilimits=(-3, 6))
        panel.ticklabel_format(axis="x", useOffset=False, style="plain")
        panel.xaxis.label.set_size(12)
        panel.yaxis.label.set_size(12)
    if not count:
        axes[0].set_axis_off()
        axes[0].text(0.5, 0.5, "Nothing matches", ha="center")
    return figure, axes


def add_legend(panel: Axes) -> None:
    """Add a legend above the panel, where it hides no data."""
    handles, labels = panel.get_legend_handles_labels()
    if not labels:
        return
    count_title = f"{_MAX_LEGEND_LABELS} of {len(labels)}" if labels[_MAX_LEGEND_LABELS:] else None
    box = panel.legend(
        handles[:_MAX_LEGEND_LABELS],
        labels[:_MAX_LEGEND_LABELS],
        title=count_title,
        loc="lower right",
        bbox_to_anchor=(1, 1),
        ncols=1 if max(map(len, labels)) > 55 else 2,
        fontsize=9,
        frameon=False,
        borderaxespad=0.1,
    )
    for line in box.get_lines():
        line.set(linewidth=2, alpha=1, markersize=5)


def render_figure(figure: Figure, format: str = "png") -> bytes:
    stream = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # matplotlib warns of each glyph that the font lacks.
        figure.savefig(stream, format=format, dpi=110)
    return stream.getvalue()


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> None:
    format = os.path.splitext(path)[1][1:].lower() or "png"
    if format not in ("png", "pdf", "svg", "jpg", "jpeg"):
        raise UsageError("a plot is a .png, .pdf, .svg or .jpg file", file=str(path))
    with output.open_atomically(path) as stream:
        stream.write(render_figure(figure, format))
