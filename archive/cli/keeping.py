"""Commands that look after the archive."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from archive.api import Archive
from archive.cli.app import FILTERS, LISTING, Files, command, counted, list_rows, say
from archive.present import output, terminal
from archive.present.listing import Listing


@command(*FILTERS, *LISTING)
def verify(
    sky: Archive,
    files: Files = None,
    sample: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Only a random part, such as 5%.")
    ] = None,
    originals: Annotated[
        bool, typer.Option("--originals", help="Also compare with the files on disk.")
    ] = False,
    **options: Any,
) -> int:
    """Regenerate every stored version in memory, and check it."""
    shown = {key: options.pop(key) for key in ("format", "output", "limit") if key in options}
    listing = sky._stream.verify(*files or (), sample=sample, originals=originals, **options)
    problems = list(listing.rows)
    say(f"Found {counted(len(problems), 'problem')}." if problems else "All is sound.")
    for path, version, problem in problems if not shown else ():
        print(terminal.printable(f"{path}{f' (version {version})' if version else ''}: {problem}"))
    if shown:
        output.write(
            Listing(listing.fields, problems[: shown.get("limit")]),
            shown.get("format"),
            shown.get("output"),
        )
    return 1 if problems else 0


@command(*FILTERS)
def forget(
    sky: Archive,
    files: Files = None,
    old_versions: Annotated[
        bool, typer.Option("--old-versions", help="Keep each file's current version.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Delete; without it, only show.")] = False,
    **filters: Any,
) -> int:
    """Delete files, or their old versions, from the archive. Originals are never touched."""
    count = list_rows(
        sky._stream.forget, *files or (), old_versions=old_versions, yes=yes, **filters
    )
    if count:
        versions = counted(count, "version")
        say(
            f"Forgot {versions}."
            if yes
            else f"Nothing was deleted. Add --yes to forget {versions} for good."
        )
    return 2 if count and not yes else 0


@command()
def copy(
    sky: Archive,
    target: Annotated[
        str,
        typer.Argument(
            metavar="TARGET", help="A new SQLite file, or the URL of an empty PostgreSQL database."
        ),
    ],
) -> None:
    """Make a verified copy, as a backup or to move to a server."""
    sky.copy(target)
    say("The copy is complete and verified.")


@command()
def reindex(sky: Archive) -> None:
    """Rebuild the observations from the stored rows."""
    say(f"Rebuilt the observations of {counted(sky.reindex(), 'distinct file')}.")


@command()
def upgrade(sky: Archive) -> None:
    """Migrate an archive that an older release wrote."""
    say("Upgraded." if sky.upgrade() else "The archive is up to date.")
