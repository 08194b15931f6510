"""The commands `tables` and `sql` query the archive with SQL."""

from __future__ import annotations

from typing import Annotated

from archive import Archive
from archive.cli.app import (
    LISTING,
    ListingOptions,
    list_rows,
    register_command,
)
from archive.cli.parameters import Argument


@register_command(*LISTING)
def tables(sky: Archive, shown: ListingOptions) -> None:
    """List the tables that `sql` can query, with their columns."""
    list_rows(sky, sky.iter_tables(**shown.order), shown)


@register_command(*LISTING)
def sql(
    sky: Archive,
    shown: ListingOptions,
    query: Annotated[
        str, Argument(metavar="QUERY", help="Such as 'SELECT path, size FROM files'.")
    ],
) -> None:
    """Run one read-only SQL query on the tables that `tables` lists."""
    list_rows(sky, sky.iter_sql(query, **shown.order), shown, "No rows.")
