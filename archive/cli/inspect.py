"""The commands `show`, `status` and `validate` look inside the archive."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Unpack

from archive import Archive, FileFinding, Filters
from archive.cli.app import (
    FILTERS,
    LISTING,
    FilesOrPaths,
    Json,
    ListingOptions,
    list_rows,
    print_message,
    register_command,
)
from archive.cli.parameters import Argument, Option
from archive.errors import UsageError
from archive.model.counts import format_count
from archive.model.status import ArchiveStatus, WatchedFolder
from archive.present import output, terminal
from archive.present.listing import Field, Listing

_PREVIEW_ROWS = 10


def _print_if_json(format: str | None, value: object) -> bool:
    """Print the value if the format is JSON, and return whether it was."""
    if format not in (None, "table", "json"):
        raise UsageError(f"this command prints table or json, not {format!r}")
    if format == "json":
        print(json.dumps(value, indent=2))
    return format == "json"


def _print_section(title: str, entries: Sequence[Mapping[str, object]]) -> None:
    if entries:
        print(f"\n{title}")
        fields = [Field(name) for name in entries[0]]
        output.write_listing(
            Listing(fields, [list(entry.values()) for entry in entries]), "table", None
        )


@register_command()
def show(
    sky: Archive,
    file: Annotated[
        str, Argument(metavar="FILE", help="An archived file, by id, path or file name.")
    ],
    part: Annotated[
        str | None,
        Option(
            metavar="P",
            help="Show the header and first rows of this HDU or table, by number or name.",
        ),
    ] = None,
    version: Annotated[
        int | None, Option(metavar="N", help="Show this version, not the current one.")
    ] = None,
    format: Json = None,
) -> None:
    """Show a file's versions and HDUs, and the keywords that searches use."""
    shown = sky.show(file, part, version=version)
    if _print_if_json(format, shown):
        return
    if part is None:
        for name, value in shown.items():
            if value is not None and not isinstance(value, list):
                print(f"{name:15}{terminal.format_cell(Field(name), value)}")
        _print_section("Versions", shown["versions"])
        _print_section("Parts", shown["parts"])
        _print_section("Labels, which searches read before the cards", shown["labels"])
        _print_section("What searches take from its headers", shown["origins"])
        _print_section("Roles of columns", shown["roles"])
        return
    for card in shown["cards"]:
        keyword, value, comment = card["keyword"], card["value"], card["comment"]
        if keyword in ("COMMENT", "HISTORY", ""):
            line = f"{keyword:8}{value}"
        else:
            spelled = (
                "FT"[value] if isinstance(value, bool) else "" if value is None else repr(value)
            )
            line = f"{keyword:8}= {spelled:20}" + (f" / {comment}" if comment else "")
        print(terminal.escape_unprintable(line.rstrip()))
    if "rows" in shown["part"]["shape"]:
        from archive.present.tables import preview_table

        table = sky.table(shown["id"], part, slice(_PREVIEW_ROWS), version=version)
        print(f"\n{shown['part']['shape']}")
        output.write_listing(preview_table(table), "table", None)


def _print_lacking(lacking: Mapping[str, object]) -> None:
    entries = [
        {"lacking": role, "files": count, "listed by": f"archive files --lacks {role}"}
        for role, count in lacking.items()
        if count
    ]
    _print_section("Files that some searches cannot find", entries)


@register_command()
def status(
    sky: Archive,
    format: Json = None,
    check: Annotated[
        bool,
        Option(
            help="Exit with 1 if a watcher is dead, its folder is missing, or damage is known.",
        ),
    ] = False,
) -> int:
    """Show what the archive holds, its watched folders and recent failures."""
    found = sky.status()
    if not _print_if_json(format, found):
        _print_status(found)
    for alert in found["alerts"]:
        print_message(f"{alert}.")
    return int(check and bool(found["alerts"]))


def _print_watches(watches: Sequence[WatchedFolder]) -> None:
    has_commands = any(watch["commands_due"] or watch["commands_failed"] for watch in watches)
    hidden = ["command_failures"] + ([] if has_commands else ["commands_due", "commands_failed"])
    rows = [
        {name: value for name, value in watch.items() if name not in hidden}
        | {"failures": len(watch["failures"])}
        for watch in watches
    ]
    _print_section("Watched folders", rows)
    failures = [failure for watch in watches for failure in watch["command_failures"]]
    _print_section("Recent failures of --exec", failures)


def _print_status(found: ArchiveStatus) -> None:
    print(
        terminal.escape_unprintable(
            f"{found['database']} ({terminal.format_size(found['database_bytes'])})"
        )
    )
    if found["arrays"]:
        size = terminal.format_size(found["arrays_bytes"])
        print(terminal.escape_unprintable(f"Arrays in {found['arrays']} ({size})"))
    if note := found["arrays_note"]:
        print(terminal.escape_unprintable(f"Note: {note}."))
    print(
        format_count(found["files"], "file"),
        format_count(found["versions"], "version"),
        format_count(found["observations"], "observation"),
        sep=", ",
    )
    _print_section(
        "Holdings",
        [{**entry, "bytes": terminal.format_size(entry["bytes"])} for entry in found["holdings"]],
    )
    _print_lacking(found["lacking"])
    _print_watches(found["watches"])
    _print_section("Recent failures", found["failures"])


@register_command(*FILTERS, *LISTING)
def validate(
    sky: Archive,
    shown: ListingOptions,
    files: FilesOrPaths = None,
    strict: Annotated[
        bool, Option(help="Exit with 1 for warnings too, or if nothing matches.")
    ] = False,
    **filters: Unpack[Filters],
) -> int:
    """Check files against the FITS standard, or their own format's specification.

    It exits with 1 if there are errors, and with 0 if there are only warnings.
    """
    findings, counts = sky.iter_validate(*files or (), sort=shown.sort, **filters), Counter[str]()

    def tallied() -> Iterator[FileFinding]:
        """Yield the findings up to the limit, and count all of them."""
        for n, finding in enumerate(findings):
            counts[finding.severity] += 1
            if shown.limit is None or n < shown.limit:
                yield finding

    if list_rows(sky, findings.with_rows(tallied()), shown, "No findings.", findings) or counts:
        errors, warnings = (format_count(counts[level], level) for level in ("error", "warning"))
        print_message(f"{errors}, {warnings}.")
    is_unproven = counts["warning"] or findings.is_explained
    return 1 if counts["error"] or (strict and is_unproven) else 0
