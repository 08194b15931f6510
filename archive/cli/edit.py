"""The commands `edit` and `label` correct archived files, by a new version or by labels."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Annotated, Unpack

from archive import Archive, Change, Filters, LabelChange
from archive.cli.app import (
    FILTERS,
    LISTING_OF_CHANGES,
    Files,
    ListingOptions,
    apply_and_list,
    print_message,
    register_command,
)
from archive.cli.parameters import Option
from archive.errors import UsageError
from archive.model.counts import format_count


def refuse_unquoted_value() -> None:
    for option, value, after in zip(sys.argv, sys.argv[1:], sys.argv[2:], strict=False):
        if option in ("--set", "--cell") and after.isdigit():  # It would be taken for an id.
            raise UsageError(
                f"is {after} part of {value}? Quote a value with blanks, or put ids before {option}"
            )


@register_command(*FILTERS, *LISTING_OF_CHANGES)
def edit(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    set: Annotated[
        list[str] | None,
        Option(metavar="KEY=VALUE", help="Set a header keyword, as in OBJECT=M31. Repeatable."),
    ] = None,
    delete: Annotated[
        list[str] | None, Option(metavar="KEY", help="Delete a header keyword. Repeatable.")
    ] = None,
    cell: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN=VALUE",
            help="Set this column in the matching rows, as in MAG=12.5. Repeatable.",
        ),
    ] = None,
    delete_rows: Annotated[bool, Option(help="Delete the matching rows.")] = False,
    part: Annotated[
        str | None, Option(metavar="P", help="Only this HDU or table, by number or name.")
    ] = None,
    dry_run: Annotated[bool, Option(help="Only show the changes.")] = False,
    **filters: Unpack[Filters],
) -> None:
    """Correct headers or table rows in the archive.

    Each edit makes a new version. Earlier versions are kept, and originals are never touched.
    """
    refuse_unquoted_value()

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


@register_command(*FILTERS, *LISTING_OF_CHANGES)
def label(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    set: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="Set a label, as in OBJECT=M31, 'OBJECT={folder}' or '{stem}'. Repeatable.",
        ),
    ] = None,
    delete: Annotated[
        list[str] | None,
        Option(metavar="KEY", help="Delete a label; * is a wildcard. Repeatable."),
    ] = None,
    titles: Annotated[
        str | None,
        Option(
            metavar="A,B,...",
            help="Name a table's columns in order, as in 'HJD-2450000,MAG,MAG_ERR'.",
        ),
    ] = None,
    reject: Annotated[
        bool,
        Option(help="Mark the files as bad, so that results leave them out."),
    ] = False,
    accept: Annotated[bool, Option(help="Take that mark off.")] = False,
    dry_run: Annotated[bool, Option(help="Only show the changes.")] = False,
    **filters: Unpack[Filters],
) -> None:
    """Store keywords beside files, or reject bad ones.

    Searches read a label before the file's own cards. The file keeps its bytes and its version.
    """
    refuse_unquoted_value()

    def apply() -> Iterable[LabelChange]:
        return sky.iter_label(
            *files or (),
            set=set,
            delete=delete,
            titles=titles,
            reject=reject,
            accept=accept,
            dry_run=dry_run,
            sort=shown.sort,
            **filters,
        )

    def summarise(rows: list[LabelChange], has_failures: bool) -> None:
        changed = format_count(len({row.path for row in rows}), "file")
        print_message(f"Would label {changed}." if dry_run else f"Labelled {changed}.")
        if not (rows or has_failures):
            print_message("No file matches, or all is already as asked.")

    apply_and_list(sky, LabelChange, apply, shown, summarise)
