"""Commands that look after the archive."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Annotated, Unpack

import typer

from archive import Archive, Filters, Problem
from archive.cli.app import FILTERS, LISTING, Files, Shown, command, counted, list_rows, say
from archive.present import terminal


@command(*FILTERS, *LISTING)
def verify(
    sky: Archive,
    shown: Shown,
    files: Files = None,
    sample: Annotated[
        str | None, typer.Option(metavar="SHARE", help="Only a random part, such as 5%.")
    ] = None,
    originals: Annotated[
        bool, typer.Option("--originals", help="Also compare with the files on disk.")
    ] = False,
    **filters: Unpack[Filters],
) -> int:
    """Regenerate every stored version in memory, and check it."""
    found = sky.iter_verify(*files or (), sample=sample, originals=originals, **filters)
    problems: list[Problem] = []

    def concluded() -> Iterator[Problem]:
        """All are found before any is printed, so that a closed pipe cuts no check short."""
        problems.extend(found)
        say(f"Found {counted(len(problems), 'problem')}." if problems else "All is sound.")
        yield from problems[: shown.limit]

    if shown == Shown():
        for one in concluded():
            version = f" (version {one.version})" if one.version else ""
            print(terminal.printable(f"{one.path}{version}: {one.problem}"))
    else:
        sky.write_rows(found.with_rows(concluded()), format=shown.format, output=shown.output)
    return 1 if problems else 0


@command(*FILTERS)
def forget(
    sky: Archive,
    files: Files = None,
    old_versions: Annotated[
        bool, typer.Option("--old-versions", help="Keep each file's current version.")
    ] = False,
    yes: Annotated[bool, typer.Option("--yes", help="Delete; without it, only show.")] = False,
    **filters: Unpack[Filters],
) -> int:
    """Delete files, or their old versions, from the archive. Originals are never touched."""
    going = sky.iter_forget(*files or (), old_versions=old_versions, yes=yes, **filters)
    count = list_rows(sky, going, Shown())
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
