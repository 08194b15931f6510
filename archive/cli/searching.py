"""Commands that search, and the names that they search by."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from archive.api import Archive
from archive.cli.app import FILTERS, LISTING, app, command, counted, list_rows, say
from archive.present import output

Columns = Annotated[
    list[str] | None,
    typer.Option(metavar="KEYWORDS", help="Header keywords to add, with commas between."),
]
Plot = Annotated[str | None, typer.Option(metavar="PNG", help="Also draw it, into this file.")]
Encoding = Annotated[
    str | None, typer.Option(metavar="NAME", help="The code page of a CSV file, such as cp1250.")
]

names = typer.Typer(
    help="Aliases and positions of objects.", no_args_is_help=True, rich_markup_mode=None
)
app.add_typer(names, name="names")


@command(*FILTERS, *LISTING)
def files(sky: Archive, columns: Columns = None, **options: Any) -> None:
    """List files."""
    list_rows(sky._stream.files, columns=columns, **options)


@command(*FILTERS, *LISTING)
def search(
    sky: Archive,
    targets: Annotated[
        str | None, typer.Option(metavar="TABLE", help="Many names or positions at once.")
    ] = None,
    encoding: Encoding = None,
    columns: Columns = None,
    **options: Any,
) -> None:
    """List observations: what there is of an object, a time or a place."""
    list_rows(sky._stream.search, targets=targets, encoding=encoding, columns=columns, **options)


@command(*FILTERS, *LISTING)
def lightcurve(
    sky: Archive,
    star: Annotated[
        int | None, typer.Option(metavar="ID", help="A C-Munipack global id, or an OMDX object's.")
    ] = None,
    aperture: Annotated[
        int | None, typer.Option(metavar="ID", help="Default: each frame's first.")
    ] = None,
    comparison: Annotated[
        int | None, typer.Option(metavar="ID", help="Subtract this star's magnitude.")
    ] = None,
    quantity: Annotated[
        str | None, typer.Option(metavar="NAME", help="Only magnitude, or only flux.")
    ] = None,
    plot: Plot = None,
    **options: Any,
) -> None:
    """One object's brightness across files."""
    chosen: dict[str, Any] = {
        "star": star,
        "aperture": aperture,
        "comparison": comparison,
        "quantity": quantity,
    }
    list_rows(sky._stream.lightcurve, plot=plot, **chosen, **options)


@command(*FILTERS, *LISTING)
def spectra(sky: Archive, plot: Plot = None, **options: Any) -> None:
    """DESI and ESO spectra: a row each as a table, and a row for each wavelength otherwise."""
    brief = output.chosen_format(options.get("format"), options.get("output")) == "table"
    list_rows(sky._stream.spectra_listing, brief=brief, plot=plot, **options)


@command(group=names, name="import")
def import_names(
    sky: Archive, table: Annotated[str, typer.Argument(metavar="TABLE")], encoding: Encoding = None
) -> None:
    """Read names, other names and positions from CSV, ECSV, FITS or VOTable."""
    say(
        f"Imported the names of {counted(sky.names('import', table, encoding=encoding), 'object')}."
    )


@command(group=names, name="add")
def add_names(
    sky: Archive,
    given: Annotated[list[str], typer.Argument(metavar="NAME ALIAS...")],
    position: Annotated[
        str | None, typer.Option(metavar="'RA DEC'", help="Where the object is.")
    ] = None,
) -> None:
    """Say that several names mean one object."""
    sky.names("add", *given, position=position)
    say(f"Added {', '.join(given)}.")


@command(group=names, name="remove")
def remove_names(
    sky: Archive, given: Annotated[list[str], typer.Argument(metavar="NAME...")]
) -> None:
    """Take names out of their groups. No record is deleted."""
    say(f"Removed {counted(sky.names('remove', *given), 'name')}.")


@command(*LISTING, group=names, name="list")
def list_names(sky: Archive, **options: Any) -> None:
    """List the objects that have aliases or a position."""
    list_rows(sky._stream.aliases, empty="No names were added.", **options)
