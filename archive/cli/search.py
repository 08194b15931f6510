"""These commands search the archive, and manage the names that they search by."""

from __future__ import annotations

from typing import Annotated, Unpack

import typer

from archive import Archive, Filters
from archive.cli.app import (
    FILTERS,
    LISTING,
    Files,
    ListingOptions,
    app,
    format_count,
    list_rows,
    print_message,
    register_command,
)
from archive.present import output

Columns = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEYWORDS",
        help="Also list these header keywords or table columns, as in GAIN,CCD-TEMP.",
    ),
]
Plot = Annotated[
    str | None,
    typer.Option(metavar="PNG", help="Also plot it, to this .png, .pdf, .svg or .jpg file."),
]
Encoding = Annotated[
    str | None,
    typer.Option(metavar="NAME", help="The text encoding of a CSV file, such as cp1250."),
]

names = typer.Typer(
    help="Give objects other names, and positions.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(names, name="names")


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


@register_command(*FILTERS, *LISTING)
def summary(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    by: Annotated[
        list[str] | None,
        typer.Option(
            metavar="FIELDS",
            help="Group by any of object, band, night, month, instrument, type, kind, product and "
            "header keywords, with commas between. Default: object,band.",
        ),
    ] = None,
    **filters: Unpack[Filters],
) -> None:
    """Add up files and exposure, as in "how many hours of Ha do I have?"."""
    list_rows(sky, sky.iter_summary(*files or (), by=by or None, **shown.order, **filters), shown)


@register_command(*FILTERS, *LISTING)
def calibrations(
    sky: Archive, shown: ListingOptions, files: Files = None, **filters: Unpack[Filters]
) -> None:
    """List the darks, flats and biases that fit the matching lights.

    The filters choose the lights. A message says which lights lack what.
    """
    found = sky.iter_calibrations(*files or (), **shown.order, **filters)
    list_rows(sky, found, shown, "No calibration frame fits.")


@register_command(*FILTERS, *LISTING)
def lightcurve(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    star: Annotated[
        int | None,
        typer.Option(
            metavar="ID", help="The number of a star in photometry files, or of a meteor."
        ),
    ] = None,
    aperture: Annotated[
        int | None,
        typer.Option(
            metavar="ID", help="The id of a photometry aperture. Default: each frame's first."
        ),
    ] = None,
    comparison: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STAR",
            help="Subtract the magnitude of this star in the same frames, given by id, "
            "position or name. Repeat for an ensemble.",
        ),
    ] = None,
    quantity: Annotated[
        str | None,
        typer.Option(
            metavar="NAME", help="What to list: magnitude, flux, or a column such as SAP_FLUX."
        ),
    ] = None,
    plot: Plot = None,
    **filters: Unpack[Filters],
) -> None:
    """List or plot one object's brightness over time, from all matching files."""
    points = sky.iter_lightcurve(
        *files or (),
        star=star,
        aperture=aperture,
        comparison=comparison,
        quantity=quantity,
        plot=plot,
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

    brief = output.choose_format(shown.format, shown.output) == "table"
    found = sky.iter_spectra(*files or (), plot=plot, **shown.order, **filters)
    list_rows(sky, found if brief else list_samples(found), shown, source=found)


@register_command(group=names, name="import")
def import_names(
    sky: Archive,
    table: Annotated[
        str, typer.Argument(metavar="TABLE", help="With columns such as name, aliases, ra and dec.")
    ],
    encoding: Encoding = None,
) -> None:
    """Read names, other names and positions from CSV, ECSV, FITS or VOTable."""
    count = sky.names("import", table, encoding=encoding)
    print_message(f"Imported the names of {format_count(count, 'object')}.")


@register_command(group=names, name="add")
def add_names(
    sky: Archive,
    given: Annotated[
        list[str], typer.Argument(metavar="NAME ALIAS...", help="Such as Sirius 'HIP 32349'.")
    ],
    position: Annotated[
        str | None,
        typer.Option(
            metavar="'RA DEC'", help="The object's position, in ICRS degrees or sexagesimal."
        ),
    ] = None,
) -> None:
    """Say that several names mean one object."""
    sky.names("add", *given, position=position)
    print_message(f"Added {', '.join(given)}.")


@register_command(group=names, name="remove")
def remove_names(
    sky: Archive, given: Annotated[list[str], typer.Argument(metavar="NAME...")]
) -> None:
    """Remove names that you added. No file is affected."""
    print_message(f"Removed {format_count(sky.names('remove', *given), 'name')}.")


@register_command(*LISTING, group=names, name="list")
def list_names(sky: Archive, shown: ListingOptions) -> None:
    """List the objects that have aliases or a position."""
    list_rows(sky, sky.iter_names(**shown.order), shown, "No names were added.")
