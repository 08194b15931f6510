"""The commands under `names` manage the aliases and positions that searches use."""

from __future__ import annotations

from typing import Annotated

from archive import Archive
from archive.cli.app import (
    LISTING,
    CommandGroup,
    ListingOptions,
    app,
    list_rows,
    print_message,
    register_command,
)
from archive.cli.parameters import Argument, Option
from archive.model.counts import format_count

Encoding = Annotated[
    str | None,
    Option(metavar="NAME", help="The text encoding of a CSV file, such as cp1250."),
]

names = CommandGroup("names", help="Give objects other names, and positions.")
app.add_command(names)


@register_command(group=names, name="import")
def import_names(
    sky: Archive,
    table: Annotated[
        str, Argument(metavar="TABLE", help="With columns such as name, aliases, ra and dec.")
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
        list[str], Argument(metavar="NAME ALIAS...", help="Such as Sirius 'HIP 32349'.")
    ],
    position: Annotated[
        str | None,
        Option(metavar="'RA DEC'", help="The object's position, in ICRS degrees or sexagesimal."),
    ] = None,
) -> None:
    """Say that several names mean one object."""
    sky.names("add", *given, position=position)
    print_message(f"Added {', '.join(given)}.")


@register_command(group=names, name="remove")
def remove_names(sky: Archive, given: Annotated[list[str], Argument(metavar="NAME...")]) -> None:
    """Remove names that you added. No file is affected."""
    print_message(f"Removed {format_count(sky.names('remove', *given), 'name')}.")


@register_command(*LISTING, group=names, name="list")
def list_names(sky: Archive, shown: ListingOptions) -> None:
    """List the objects that have aliases or a position."""
    list_rows(sky, sky.iter_names(**shown.order), shown, "No names were added.")
