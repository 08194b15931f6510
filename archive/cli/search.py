"""The commands `files`, `search`, `lightcurve` and `spectra` list what matches the filters."""

from __future__ import annotations

from typing import Annotated, Unpack

from archive import Archive, Filters
from archive.cli.app import (
    FILTERS,
    LISTING,
    Files,
    ListingOptions,
    list_rows,
    register_command,
)
from archive.cli.parameters import Option
from archive.model.curves import ReportOptions
from archive.present import output

Columns = Annotated[
    list[str] | None,
    Option(
        metavar="KEYWORDS",
        help="Also list these header keywords or table columns, as in GAIN,CCD-TEMP.",
    ),
]
Plot = Annotated[
    str | None,
    Option(metavar="PNG", help="Also plot it, to this .png, .pdf, .svg or .jpg file."),
]


@register_command(*FILTERS, *LISTING)
def files(
    sky: Archive, shown: ListingOptions, columns: Columns = None, **filters: Unpack[Filters]
) -> None:
    """List the matching files, with their status, size and hash."""
    list_rows(sky, sky.iter_files(columns=columns, **shown.order, **filters), shown)


@register_command(*FILTERS, *LISTING)
def search(
    sky: Archive,
    shown: ListingOptions,
    columns: Columns = None,
    **filters: Unpack[Filters],
) -> None:
    """List the observations of an object, a time or a position.

    An observation is an image, a spectrum, a light curve or one row of a catalogue.
    """
    hits = sky.iter_search(columns=columns, **shown.order, **filters)
    list_rows(sky, hits, shown)


def _report_option(metavar: str, help: str) -> object:
    return Option(metavar=metavar, help=f"For --format aavso: {help}")


@register_command(*FILTERS, *LISTING, own_formats=[output.CURVE_REPORT_FORMAT])
def lightcurve(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    star: Annotated[
        int | None,
        Option(metavar="ID", help="The number of a star in photometry files, or of a meteor."),
    ] = None,
    aperture: Annotated[
        int | None,
        Option(metavar="ID", help="The id of a photometry aperture. Default: each frame's first."),
    ] = None,
    comparison: Annotated[
        list[str] | None,
        Option(
            metavar="STAR[=MAG]",
            help="Subtract the magnitude of this star in the same frames, given by id, "
            "position or name. With its known magnitude, as in 2=7.10, the result is a standard "
            "magnitude. Repeat for an ensemble.",
        ),
    ] = None,
    check: Annotated[
        list[str] | None,
        Option(metavar="STAR[=MAG]", help="Also measure this star against the comparison stars."),
    ] = None,
    quantity: Annotated[
        str | None,
        Option(metavar="NAME", help="What to list: magnitude, flux, or a column such as SAP_FLUX."),
    ] = None,
    with_limits: Annotated[
        bool,
        Option(help="Also list and plot upper limits, such as <15.2."),
    ] = False,
    observer: Annotated[str | None, _report_option("CODE", "your AAVSO observer code.")] = None,
    name: Annotated[
        str | None, _report_option("TEXT", "the star's name. Default: that of --object.")
    ] = None,
    chart: Annotated[
        str | None, _report_option("ID", "the sequence that the comparison magnitudes are from.")
    ] = None,
    obstype: Annotated[str | None, _report_option("TYPE", "CCD (default), DSLR or PEP.")] = None,
    filter_code: Annotated[
        str | None, _report_option("CODE", "the filter, such as CV or TG. Default: the band.")
    ] = None,
    plot: Plot = None,
    **filters: Unpack[Filters],
) -> None:
    """List or plot one object's brightness over time, from all matching files.

    --format aavso writes standard magnitudes as an AAVSO Extended report.
    """
    report = ReportOptions(observer, name, chart, obstype, filter_code)._asdict()
    output.refuse_unused_report_options(shown.format, report)
    points = sky.iter_lightcurve(
        *files or (),
        star=star,
        aperture=aperture,
        comparison=comparison,
        check=check,
        quantity=quantity,
        with_limits=with_limits,
        plot=plot,
        **report,
        **shown.order,
        **filters,
    )
    list_rows(sky, points, shown)


@register_command(*FILTERS, *LISTING)
def spectra(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    plot: Plot = None,
    **filters: Unpack[Filters],
) -> None:
    """List, plot or write the matching spectra.

    The terminal shows one row for each spectrum or arm. For the wavelengths and fluxes, choose
    another format, as in --output spectra.csv.
    """
    from archive.present.spectra import list_samples

    format = output.choose_format(shown.format, shown.output)
    found = sky.iter_spectra(*files or (), plot=plot, **shown.order, **filters)
    list_rows(sky, found if format == "table" else list_samples(found, format), shown, source=found)
