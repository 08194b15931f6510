"""These commands look after an archive: verify, forget, copy, init, reindex and upgrade."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Annotated, Unpack

from archive import Archive, Filters, Forgotten, Problem
from archive.cli.app import (
    FILTERS,
    LISTING,
    LISTING_OF_CHANGES,
    Files,
    ListingOptions,
    apply_and_list,
    print_message,
    register_command,
)
from archive.cli.parameters import Argument, Option
from archive.model.counts import format_count
from archive.present import terminal

_MAX_EXAMPLES = 5  # Without a format, this many files on disk are named for each state.
_ARRAYS_HELP = (
    "Where to keep pixels and spectra: an empty folder, or s3://BUCKET/PREFIX. "
    "Default: in the database."
)


@register_command(*FILTERS, *LISTING)
def verify(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    sample: Annotated[
        str | None,
        Option(metavar="SHARE", help="Check only a random share of the files, such as 5%."),
    ] = None,
    originals: Annotated[
        bool,
        Option(
            help="Also check that every file in the folder on disk is safely in the archive.",
        ),
    ] = False,
    heal_from: Annotated[
        str | None,
        Option(metavar="COPY", help="Replace damaged data from this backup, made by `copy`."),
    ] = None,
    **filters: Unpack[Filters],
) -> int:
    """Check the archive for damage, or whether a folder is safe to delete.

    Each file is rebuilt in memory and compared with the original's SHA-256. Delete a folder only
    if `archive verify --originals FOLDER` exits with 0.
    """
    found = sky.iter_verify(
        *files or (),
        sample=sample,
        originals=originals,
        heal_from=heal_from,
        sort=shown.sort,
        **filters,
    )
    problems: list[Problem] = []

    def concluded() -> Iterator[Problem]:
        """Find all problems before yielding any, so that a closed pipe cuts no check short."""
        problems.extend(found)
        counts = Counter(problem.state for problem in problems)
        states = ", ".join(f"{count:,} {state}" for state, count in counts.most_common())
        if counts.keys() == {"nothing"}:
            print_message("Nothing was checked.")
        elif problems:
            print_message(f"Found {format_count(len(problems), 'problem')}: {states}.")
        elif originals:
            print_message(
                "All is sound: every file that was compared can be regenerated from the archive."
            )
        else:
            print_message(
                "All is sound." if list(sky.iter_files(limit=1)) else "The archive holds no files."
            )
        yield from problems[: shown.limit]

    if shown == ListingOptions():
        printed: Counter[str] = Counter()
        for problem in concluded():
            printed[problem.state] += 1
            if problem.state == "damaged" or printed[problem.state] <= _MAX_EXAMPLES:
                version = f" (version {problem.version})" if problem.version else ""
                print(terminal.escape_unprintable(f"{problem.path}{version}: {problem.problem}"))
        if any(count > _MAX_EXAMPLES for state, count in printed.items() if state != "damaged"):
            print_message("There are more. Add --format table or --output FILE to list them all.")
    else:
        sky.write_rows(found.with_rows(concluded()), format=shown.format, output=shown.output)
    return 1 if problems else 0


@register_command(*FILTERS, *LISTING_OF_CHANGES)
def forget(
    sky: Archive,
    shown: ListingOptions,
    files: Files = None,
    old_versions: Annotated[
        bool,
        Option(
            help="Delete only versions that an edit or a correction has superseded.",
        ),
    ] = False,
    yes: Annotated[
        bool, Option(help="Really delete. Without this, only list what would go.")
    ] = False,
    **filters: Unpack[Filters],
) -> int:
    """Delete files, or their old versions, from the archive.

    Originals are never touched. Nothing is deleted without --yes.
    """

    def apply() -> Iterable[Forgotten]:
        return sky.iter_forget(
            *files or (), old_versions=old_versions, yes=yes, sort=shown.sort, **filters
        )

    def summarise(rows: list[Forgotten], _: bool) -> None:
        versions = format_count(len(rows), "version")
        if not rows:
            print_message("Nothing matches.")
        elif yes:
            print_message(
                f"Forgot {versions}. Disks are not wiped, so traces may remain in their free space."
            )
        else:
            print_message(f"Nothing was deleted. Add --yes to forget {versions} for good.")

    # Whoever is about to add --yes must see what would go, even if the list goes to a file.
    rows = apply_and_list(sky, Forgotten, apply, shown, summarise, always_print=True)
    return 2 if rows and not yes else 0


@register_command()
def copy(
    sky: Archive,
    target: Annotated[
        str,
        Argument(
            metavar="TARGET",
            help="A new SQLite file, the URL of an empty PostgreSQL database, or an earlier copy.",
        ),
    ],
    arrays: Annotated[str | None, Option(metavar="LOCATION", help=_ARRAYS_HELP)] = None,
    keep_forgotten: Annotated[bool, Option(help="Never delete anything from the backup.")] = False,
    prune: Annotated[
        bool,
        Option(help="Delete forgotten files, even over half of the backup."),
    ] = False,
) -> None:
    """Back up the archive, or bring an earlier backup up to date.

    What is copied is verified. Files that you have forgotten are deleted from the backup too,
    unless they are over half of it.
    """
    sky.copy(target, arrays=arrays, keep_forgotten=keep_forgotten, prune=prune)


@register_command()
def init(
    sky: Archive,
    arrays: Annotated[
        str | None,
        Option(
            metavar="LOCATION",
            help=f"{_ARRAYS_HELP} For an existing archive, where you moved them.",
        ),
    ] = None,
    take_over: Annotated[
        bool,
        Option(
            help="Own the arrays in place of another copy of this database, which can then only "
            "read them, and loses what is forgotten here.",
        ),
    ] = False,
) -> None:
    """Make an empty archive, and choose where it keeps pixels and spectra.

    It is needed only for its options: `ingest` makes an archive by itself.
    """
    sky.init(arrays=arrays, take_over=take_over)
    found = sky.status()
    print_message(
        f"{found['database']} is ready, with its arrays in {found['arrays'] or 'the database'}."
    )
    if arrays and found["arrays_bytes"]:
        print_message(
            "Every pack is present and has the right size. Run `archive verify` before you delete "
            "other copies."
        )


@register_command()
def reindex(sky: Archive, files: Files = None) -> None:
    """Rebuild the search index, and read tables in text, VOTable and Parquet again.

    A FILE that was kept as it is, under the kind other, is read as a table if it is one.
    """
    count = sky.reindex(*files or ())
    print_message(f"Rebuilt the observations of {format_count(count, 'distinct file')}.")


@register_command()
def upgrade(sky: Archive) -> None:
    """Convert an archive that an older release of Skyledger made."""
    print_message("Upgraded." if sky.upgrade() else "The archive is up to date.")
