"""This module plots spectra."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import compress, groupby, islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from archive.model.previews import Target
from archive.model.spectra import Spectrum, SpectrumHit
from archive.model.units import LIGHT_METRES_PER_SECOND, to_astropy_unit
from archive.present import figures
from archive.sky import times
from archive.system.paths import name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

log = logging.getLogger("archive")

_MAX_TARGETS = 20
_RADIO_NM = 3e5  # Beyond this wavelength, the axis shows frequency.
_INFRARED_NM = 2600  # Beyond this wavelength, the axis is in µm.
_BINS_PER_PANEL = 1200
_NOISY_SCATTER_RATIO = (
    6  # A stretch with this many times the median scatter does not set the range of flux.
)
_EDGE_STRETCHES = 8  # Of about a hundred stretches, so many at either end are the detector's edge.
# A line that rises this many times the continuum's range above it would flatten the continuum.
_STRONG_LINE_RATIO = 4
_SCALE_RATIO = 10  # Spectra share a panel unless one is this many times as bright as another.


class _Trace(NamedTuple):
    target: int
    label: str
    nanometres: np.ndarray
    flux: np.ndarray  # A masked sample is NaN.
    is_unit_assumed: bool


class _Panel(NamedTuple):
    unit: str
    traces: Sequence[_Trace]
    limits: tuple[float, float] | None  # These are of the flux. None leaves them to matplotlib.
    is_enlarged: bool = False  # It repeats the panel above, to show the continuum.


def _mask_bad_flux(spectrum: Spectrum) -> tuple[np.ndarray, str]:
    """Return the flux with NaN for bad samples, and a remark for the legend.

    A mask or weights that would hide nearly all samples are ignored, and the remark says so. A flux
    of exactly 0 among fractional values is taken for padding.
    """
    with np.errstate(invalid="ignore"):
        flux = spectrum.flux.astype(float)
        padding = (flux == 0) & bool((flux % 1 > 0).any())
    bad = padding | ~np.isfinite(flux) | (np.abs(flux) > 1e30)
    remark = ""
    for flagged, word in (
        (spectrum.ivar is not None and ~(spectrum.ivar > 0), "no weight"),
        (spectrum.mask is not None and spectrum.mask != 0, "all flagged"),
    ):
        if np.mean(bad | flagged) < 0.98:
            bad |= flagged
        elif np.any(flagged):
            remark = remark or f" ({word})"
    return (flux if bad.all() else np.where(bad, np.nan, flux)), remark


def _reshape_into_bins(values: np.ndarray, size: int) -> np.ma.MaskedArray:
    whole = values[: len(values) // size * size]
    return np.ma.masked_invalid(whole.reshape(-1, size))


def _drop_noisy_stretches(flux: np.ndarray) -> np.ndarray:
    """Return the samples outside noisy stretches, such as a detector's edge or a telluric band."""
    finite = flux[np.isfinite(flux)]
    size = max(len(finite) // 100, 16)
    if len(finite) < 4 * size:
        return finite
    bins = finite[: len(finite) // size * size].reshape(-1, size)
    lower, level, upper = np.percentile(bins, [20, 50, 80], axis=1)
    scatter = upper - lower
    noisy = (scatter > _NOISY_SCATTER_RATIO * np.median(scatter)) & (scatter >= level / 3)
    # Noise dips below zero, as emission lines do not. At the edges it is enough that it is rough.
    is_rough = np.median(np.abs(np.diff(bins)), axis=1) > scatter / 4
    is_rough[_EDGE_STRETCHES:-_EDGE_STRETCHES] = False
    noisy &= is_rough | (bins.min(axis=1) < -_NOISY_SCATTER_RATIO * np.median(scatter))
    # The noise may begin inside a neighbouring stretch.
    near_noise = np.convolve(noisy, np.ones(3), "same") > 0
    dropped = noisy if near_noise.all() else near_noise
    return finite[~dropped[np.minimum(np.arange(len(finite)) // size, len(bins) - 1)]]


def _group_by_target(traces: Iterable[_Trace]) -> list[list[_Trace]]:
    return [list(channels) for _, channels in groupby(traces, lambda trace: trace.target)]


def _join_quiet_samples(channels: Sequence[_Trace]) -> np.ndarray:
    return np.concatenate([_drop_noisy_stretches(trace.flux) for trace in channels])


def _add_margin(low: float, high: float) -> tuple[float, float] | None:
    return (low - (high - low) / 20, high + (high - low) / 20) if high > low else None


def _plan_panels(unit: str, traces: Sequence[_Trace]) -> list[_Panel]:
    """Return a panel that holds every line, and a second if those flatten the continuum."""
    quiet = [flux for flux in map(_join_quiet_samples, _group_by_target(traces)) if flux.size]
    if not quiet:
        return [_Panel(unit, traces, None)]
    low = min(np.percentile(flux, 0.5) for flux in quiet)
    high = max(np.percentile(flux, 95) for flux in quiet)
    reach = max(high - low, abs(high) / 2)
    # Two samples side by side are a line, where one alone may be a cosmic ray.
    paired = max(np.minimum(flux, np.roll(flux, 1)).max() for flux in quiet)
    top = max(high, paired, *(flux[flux <= 2 * paired - low].max(initial=low) for flux in quiet))
    bottom = min(np.maximum(flux, np.roll(flux, 1)).min() for flux in quiet)
    low = max(min(bottom, low), min(low - reach / 2, 0))  # Absorption may reach down to zero.
    panels = [_Panel(unit, traces, _add_margin(low, top))]
    if reach and top > high + _STRONG_LINE_RATIO * reach:
        panels.append(_Panel(unit, traces, _add_margin(low, high + reach), is_enlarged=True))
    return panels


def _measure_brightness(channels: Sequence[_Trace]) -> float:
    """Return the logarithm of a target's flux, or NaN if it has none."""
    flux = np.abs(_join_quiet_samples(channels))
    return float(np.log10(np.percentile(flux[flux > 0], 90))) if flux.any() else np.nan


def _group_by_scale(targets: Sequence[Sequence[_Trace]]) -> list[list[_Trace]]:
    """Divide targets at the widest gaps in their brightness, with the brightest group first."""
    levels = np.array(list(map(_measure_brightness, targets)))
    known = np.sort(levels[np.isfinite(levels)])
    if not known.size or np.ptp(known) <= np.log10(_SCALE_RATIO):
        return [[trace for channels in targets for trace in channels]]
    is_bright = levels > known[np.diff(known).argmax()]
    halves = (list(compress(targets, chosen)) for chosen in (is_bright, ~is_bright))
    return [group for half in halves for group in _group_by_scale(half)]


def _choose_spectral_axis(least: float, greatest: float) -> tuple[str, float, int]:
    """Return the axis's label, and the factor and power for which x = factor * nm ** power."""
    if least > _RADIO_NM:
        name, hertz = ("GHz", 1e9) if LIGHT_METRES_PER_SECOND / least > 3 else ("MHz", 1e6)
        return f"Frequency ({name})", LIGHT_METRES_PER_SECOND * 1e9 / hertz, -1
    return ("Wavelength (µm)", 1e-3, 1) if greatest > _INFRARED_NM else ("Wavelength (nm)", 1, 1)


def _draw_line(panel: Axes, x: np.ndarray, y: np.ndarray, share: float, **style: object) -> None:
    """Draw one spectrum, which takes up `share` of the panel's width.

    If it is much denser than the panel's pixels, it is drawn pale, under a line of its means.
    """
    size = int(len(y) / max(_BINS_PER_PANEL * share, 1))
    if size < 3 or size > len(y) / 4:
        panel.plot(x, y, linewidth=0.8, **style)  # type: ignore[arg-type]
        return
    panel.plot(x, y, color=style["color"], linewidth=0.4, alpha=0.25, rasterized=True)
    means = (_reshape_into_bins(values, size).mean(axis=1) for values in (x, y))
    panel.plot(*means, linewidth=0.8, **style)  # type: ignore[arg-type]


def _mark_samples_beyond(panel: Axes, x: np.ndarray, y: np.ndarray, colour: str) -> None:
    """Put a triangle on the panel's edge wherever the flux runs off it."""
    low, high = panel.get_ylim()
    for beyond, edge, marker in (y > high, high, "^"), (y < low, low, "v"):
        if beyond.any():
            at_edge = np.full(beyond.sum(), edge)
            panel.plot(x[beyond], at_edge, marker, ms=4, mew=0, color=colour, clip_on=False)


def _draw_panel(panel: Axes, plan: _Panel) -> None:
    traces = plan.traces
    if plan.limits:
        panel.set_ylim(plan.limits)
    shown = np.concatenate([trace.nanometres[np.isfinite(trace.flux)] for trace in traces])
    shown = shown[np.isfinite(shown)]
    least, greatest = (shown.min(), shown.max()) if shown.size else (1, 1)
    label, factor, power = _choose_spectral_axis(least, greatest)
    colours: dict[int, str] = {}
    for trace in traces:
        name = None if trace.target in colours else figures.make_label(trace.label)
        colour = colours.setdefault(trace.target, f"C{len(colours) % 10}")
        finite = trace.nanometres[np.isfinite(trace.nanometres)]
        share = np.ptp(finite) / (greatest - least) if finite.size and greatest > least else 1
        x = factor * trace.nanometres**power
        _draw_line(panel, x, trace.flux, share, color=colour, label=name)
        if plan.limits:
            _mark_samples_beyond(panel, x, trace.flux, colour)
    if greatest > 20 * least:
        panel.set_xscale("log")
        panel.xaxis.set_major_locator(LogLocator(subs=(1, 3) if greatest < 300 * least else (1,)))
        panel.xaxis.set_major_formatter(FormatStrFormatter("%g"))
        panel.xaxis.set_minor_formatter(NullFormatter())
    if greatest > least:
        panel.set_xlim(*sorted((factor * least**power, factor * greatest**power)))
    assumed = any(trace.is_unit_assumed for trace in traces)
    panel.set_xlabel(f"{label}; the file's unit is assumed" if assumed else label, wrap=True)
    panel.set_ylabel(figures.make_axis_label("Flux", plan.unit))


def _choose_panel_unit(spelled: str, panel_units: Iterable[str]) -> tuple[str, float]:
    """Return the unit of the panel in which a flux belongs, and the factor that converts to it."""
    own = to_astropy_unit(spelled)
    for other in panel_units:
        if (
            own is not None
            and (known := to_astropy_unit(other)) is not None
            and own.is_equivalent(known)
        ):
            return other, 1 if own == known else own.to(known)
    return spelled, 1


def _separate_channels(named: tuple[str, Target]) -> list[tuple[str, Target]]:
    """Make a target of each channel, if they all have the same wavelengths and so would overlap."""
    file_name, target = named
    grids = [channel.wavelength for channel in target.channels]
    if len(grids) < 2 or not all(np.array_equal(grids[0], grid) for grid in grids[1:]):
        return [named]
    return [
        (f"{file_name}  {one.channel or n}", Target(target.object, one.mjd or target.mjd, [one]))
        for n, one in enumerate(target.channels, 1)
    ]


def plot_targets(
    named_targets: Iterable[tuple[str, Target]], title: str, width: float, note: str = ""
) -> Figure:
    """Plot spectra with a panel for each kind and scale of flux, and a colour for each target.

    Each target comes with the name of its file, for the legend. `note` says what was left out.
    """
    named_targets = [one for named in named_targets for one in _separate_channels(named)]
    notes = [note]
    if len(named_targets) > _MAX_TARGETS:
        notes.append(f"Only the first {_MAX_TARGETS} spectra are drawn")
        log.warning("The plot shows only the first spectra; narrow the search to see the others")
    traces: dict[tuple[str, bool], list[_Trace]] = defaultdict(list)
    for number, (file_name, target) in enumerate(named_targets[:_MAX_TARGETS]):
        when = "" if target.mjd is None else times.format_mjd(target.mjd)[:16]
        name = "" if target.object in (None, title) else str(target.object)
        for channel in target.channels:
            flux, remark = _mask_bad_flux(channel)
            nanometres = channel.nanometres()
            nanometres[~(nanometres > 0)] = np.nan
            spelled, factor = _choose_panel_unit(channel.flux_unit, (key for key, _ in traces))
            label = "  ".join(filter(None, (name, when, file_name + remark))).lstrip("_")
            is_radio = bool((nanometres > _RADIO_NM).any())
            trace = _Trace(number, label, nanometres, flux * factor, channel.assumed_unit)
            traces[spelled, is_radio].append(trace)
    plans = [
        plan
        for (unit, _), of_unit in traces.items()
        for of_scale in _group_by_scale(_group_by_target(of_unit))
        for plan in _plan_panels(unit, of_scale)
    ]
    if len(plans) > figures.MAX_PANELS:
        plans = [plan for plan in plans if not plan.is_enlarged]
    if len(plans) > figures.MAX_PANELS:
        log.warning("The plot shows only the first panels; narrow the search to see the others")
    figure, panels = figures.create_panels(len(plans), title, width, notes)
    for panel, plan in zip(panels, plans, strict=False):
        _draw_panel(panel, plan)
        if plan.is_enlarged:
            panel.set_title("The continuum, enlarged", loc="right", fontsize=9)
        else:
            figures.add_legend(panel, width)
    return figure


def plot_spectra(
    all_hits: Iterable[SpectrumHit], title: str, width: float = figures.WIDTH_INCHES
) -> Figure:
    """Plot the spectra that a search found.

    If the title is empty and all are of one object, that object's name is the title.
    """
    groups = groupby(all_hits, lambda hit: (hit.file_id, hit.version, hit.part, hit.row))
    shown = []
    for _, group in islice(groups, _MAX_TARGETS + 1):
        first, *_ = hits = list(group)
        target = Target(first.object, first.mjd, [hit.spectrum for hit in hits])
        shown.append((name_of(first.path), target))
    objects = {target.object for _, target in shown}
    only = objects.pop() if len(objects) == 1 else None
    return plot_targets(shown, title or only or "Spectra", width)
