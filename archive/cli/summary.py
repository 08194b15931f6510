"""The commands `summary` and `calibrations` take stock of the matching frames."""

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


@register_command(*FILTERS, *LISTING)
def summary(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    by: Annotated[
        list[str] | None,
        Option(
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
