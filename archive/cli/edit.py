"""The command `edit` makes new versions of archived files."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Annotated, Unpack

import typer

from archive import Archive, Change, Filters
from archive.cli.app import (
    FILTERS,
    LISTING_OF_CHANGES,
    Files,
    ListingOptions,
    apply_and_list,
    format_count,
    print_message,
    register_command,
)
from archive.errors import UsageError


@register_command(*FILTERS, *LISTING_OF_CHANGES)
def edit(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    set: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE", help="Set a header keyword, as in OBJECT=M31. Repeatable."
        ),
    ] = None,
    delete: Annotated[
        list[str] | None, typer.Option(metavar="KEY", help="Delete a header keyword. Repeatable.")
    ] = None,
    cell: Annotated[
        list[str] | None,
        typer.Option(
            metavar="COLUMN=VALUE",
            help="Set this column in the matching rows, as in MAG=12.5. Repeatable.",
        ),
    ] = None,
    delete_rows: Annotated[
        bool, typer.Option("--delete-rows", help="Delete the matching rows.")
    ] = False,
    part: Annotated[
        str | None, typer.Option(metavar="P", help="Only this HDU or table, by number or name.")
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only show the changes.")] = False,
    **filters: Unpack[Filters],
) -> None:
    """Correct headers or table rows in the archive.

    Each edit makes a new version. Earlier versions are kept, and originals are never touched.
    """
    for option, value, after in zip(sys.argv, sys.argv[1:], sys.argv[2:], strict=False):
        if option in ("--set", "--cell") and after.isdigit():  # It would be taken for an id.
            raise UsageError(
                f"is {after} part of {value}? Quote a value with blanks, or put ids before {option}"
            )

    def apply() -> Iterable[Change]:
        return sky.iter_edit(
            *files or (),
            set=set,
            delete=delete,
            cell=cell,
            delete_rows=delete_rows,
            part=part,
            dry_run=dry_run,
            sort=shown.sort,
            **filters,
        )

    def summarise(rows: list[Change], has_failures: bool) -> None:
        edited = format_count(len({row.path for row in rows}), "file")
        print_message(f"Would edit {edited}." if dry_run else f"Edited {edited}.")
        if not (rows or has_failures):
            print_message("No file matches, or all is already as asked.")

    apply_and_list(sky, Change, apply, shown, summarise)
