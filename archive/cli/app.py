"""This module has the `archive` command, and the options and output that its subcommands share."""

from __future__ import annotations

import functools
import gc
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Annotated, Any, NamedTuple, TypedDict

import click

from archive import Archive, ArchiveError, Filters, IncompleteError, Listing, UsageError, Written
from archive.cli.parameters import Argument, Option, build_click_parameter
from archive.errors import Message
from archive.model.counts import format_count
from archive.model.filters import read_declarations, to_flag
from archive.present import listing, output, terminal
from archive.present.listing import Row, get_result_fields
from archive.system.local_paths import use_slashes
from archive.system.paths import normalise_path


class CommandGroup(click.Group):
    """The help of this group keeps its commands in order, where Click would sort them by name."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)


app = CommandGroup(
    help="Skyledger stores astronomy files in a database, searches them by object, time and "
    "position, and writes them back byte for byte.\n\n"
    "To begin: `archive ingest FOLDER`, then `archive search --object M31`.",
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# A URL that was typed in the wrong place must not show its password either.
_PASSWORD = re.compile(r"(:/+[^\s:/@]*:|password=)(?:\S+(?=@)|(?<==)[^\s&]+)")


def take_paths(metavar: str, help: str) -> Argument:
    """Declare an argument of several paths, whose wildcards are expanded if no shell does it."""
    return Argument(metavar, help, has_wildcards=True)


Files = Annotated[
    list[str] | None,
    take_paths("FILE...", "Archived files, by id, path or file name."),
]
FilesOrPaths = Annotated[
    list[str] | None,
    take_paths("FILE...", "Archived files, or files and folders on disk."),
]
To = Annotated[str, Option(metavar="DIR", help="The folder to write into.")]
Force = Annotated[bool, Option(help="Replace files that exist and differ.")]
Layout = Annotated[
    str | None,
    Option(
        metavar="PATTERN",
        help="Sort into folders, as in '{object}/{band}/{name}'. Also {night}, {month}, "
        "{instrument}, {type}, {kind}, {product}, {stem}, {suffix} and any {KEYWORD}.",
    ),
]
WithCalibrations = Annotated[
    bool,
    Option(help="Also take the darks, flats and biases that fit."),
]
Json = Annotated[str | None, Option(metavar="FORMAT", help="table or json.")]


_DECLARATIONS = read_declarations(Filters)
_OPTION_TYPES = {"one": list[str], "last": str, "many": list[str], "flag": bool}
# These are taken as lists only to refuse a second value, which would silently replace the first.
_SINGLE_VALUED = {name for name, declared in _DECLARATIONS.items() if declared.takes == "one"}


def _build_option(name: str, metavar: str | None, help: str, kind: Any = str) -> inspect.Parameter:
    option = Option(metavar=metavar, help=help)
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


_DB = _build_option("db", "PATH|URL", "The archive. Default: $ARCHIVE_DB, or else archive.db.")
FILTERS = tuple(
    _build_option(name, declared.metavar, declared.help, _OPTION_TYPES[declared.takes])
    for name, declared in _DECLARATIONS.items()
)
LISTING = (
    _build_option("format", "FORMAT", f"The output format: {', '.join(output.FORMATS)}."),
    _build_option(
        "output", "FILE", "Write the list to this file. Its suffix sets the default format."
    ),
    _build_option("limit", "N", "At most this many rows.", int),
    _build_option(
        "sort",
        "COLUMN",
        "Sort by these columns, as in band,-exposure. A minus reverses the order.",
        list[str],
    ),
)
# A command that changes files has no --limit, which would hide some of them.
LISTING_OF_CHANGES = tuple(option for option in LISTING if option.name != "limit")


class Order(TypedDict):
    limit: int | None
    sort: list[str] | None


class ListingOptions(NamedTuple):
    """These are the values of the options in LISTING."""

    format: str | None = None
    output: str | None = None
    limit: int | None = None
    sort: list[str] | None = None

    @property
    def order(self) -> Order:
        return Order(limit=self.limit, sort=self.sort)


def _is_own_parameter(parameter: inspect.Parameter) -> bool:
    return parameter.kind != parameter.VAR_KEYWORD and parameter.name != "shown"


def register_command(
    *shared: inspect.Parameter,
    group: click.Group = app,
    name: str | None = None,
    own_formats: Sequence[str] = (),
) -> Callable:
    """Register a function as a command, with these shared options besides its own.

    The function takes the open archive first. It gets FILTERS as keywords and LISTING as `shown`,
    and may return an exit status. `own_formats` are those that only its listing has.
    """

    def register(function: Callable[..., int | None]) -> Callable:
        @functools.wraps(function)
        def run(*, db: str | None, **options: Any) -> None:
            for parameter in shared:
                if options[parameter.name] is None:
                    del options[parameter.name]
                elif parameter.name in _SINGLE_VALUED:
                    options[parameter.name], *more = options[parameter.name]
                    if more:
                        raise UsageError("may be given only once", option=to_flag(parameter.name))
            if LISTING[0] in shared:
                options["shown"] = shown = ListingOptions(
                    *(options.pop(name, None) for name in ListingOptions._fields)
                )
                # This refuses before any work.
                output.choose_format(shown.format, shown.output, own_formats)
            gc.freeze()
            gc.set_threshold(50_000)  # Rows are many, short-lived and free of cycles.
            gc.enable()
            with Archive(db) as sky:
                sys.exit(function(sky, **options) or 0)

        own = list(inspect.signature(function, eval_str=True).parameters.values())[1:]
        parameters = (*filter(_is_own_parameter, own), *shared, _DB)
        return group.command(name, params=list(map(build_click_parameter, parameters)))(run)

    return register


def print_message(message: str) -> None:
    """Print a message on standard error, without passwords or control characters."""
    for line in message.lines() if isinstance(message, Message) else [message]:
        safe = _PASSWORD.sub(r"\1***", terminal.escape_unprintable(line))
        print(safe, file=sys.stderr, flush=True)


def list_rows(
    sky: Archive,
    rows: Listing,
    shown: ListingOptions,
    empty: str = "Nothing matches.",
    source: Listing | None = None,
) -> int:
    """Write a listing, and return how many rows it had.

    `source` is the listing that it was made from, which may have logged why it is empty.
    """
    count = sky.write_rows(rows, format=shown.format, output=shown.output)
    if not count and shown.limit != 0:
        if not (source or rows).is_explained:
            print_message(empty)
    elif shown.output:
        print_message(f"Wrote {format_count(count, 'row')} to {shown.output}.")
    return count


def apply_and_list(
    sky: Archive,
    row_type: type,
    apply: Callable[[], Iterable[Row]],
    shown: ListingOptions,
    summarise: Callable[[list[Row], bool], None],
    *,
    always_print: bool = False,
) -> list[Row]:
    """Change the archive by calling `apply`, list its rows, and return them.

    `apply` runs only once the format is accepted and the output is open, and it runs to its end
    before a row is written, so that a closed pipe cuts nothing short. `summarise` gets the rows
    and whether some file failed. With --output, the rows are also printed if `always_print` is
    set. If the list cannot be finished, it goes to standard error, and IncompleteError is raised.
    """
    rows: list[Row] = []
    failure: IncompleteError | None = None
    is_applied = False

    def apply_all() -> Iterator[Row]:
        nonlocal failure, is_applied
        try:
            for row in apply():
                rows.append(row)
        except IncompleteError as error:
            failure = error
        except OSError as error:  # It must not be taken for a fault of the output.
            raise ArchiveError(error) from error
        is_applied = True
        yield from rows

    changes = listing.build_listing(get_result_fields(row_type), apply_all())
    try:
        sky.write_rows(changes, format=shown.format, output=shown.output)
        if shown.output:
            if always_print:
                sky.write_rows(changes.with_rows(rows))
            print_message(f"Wrote {format_count(len(rows), 'row')} to {shown.output}.")
    except (UsageError, OSError) as error:
        if not is_applied or isinstance(error, BrokenPipeError):
            raise
        _list_on_stderr(changes.with_rows(rows))
        cause = f"the list cannot be written: {error}" if isinstance(error, OSError) else error
        raise IncompleteError([*(failure.failures if failure else ()), str(cause)]) from None
    finally:
        if is_applied:
            summarise(rows, failure is not None)
    if failure:
        raise failure
    return rows


def _list_on_stderr(rows: Listing) -> None:
    """Print a listing that could not be written, and drop what standard output cannot take."""
    for line in b"".join(output.render_listing(rows, "table")).decode().splitlines():
        print_message(line)
    try:
        sys.stdout.flush()
    except OSError:
        discard_stdout()


def discard_stdout() -> None:
    """Send the rest of standard output nowhere, so that no later flush fails."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)


def report_files(results: Iterable[Written], verb: str, to: str) -> int:
    """Say what became of the files that were written, and return the exit status."""
    written = same = failed = damaged = invalid = noted = 0
    for result in results:
        for note in result.notes:
            print_message(f"{result.source}: {note}")
        if result.error:
            print_message(result.error)
        noted += len(result.notes)
        failed += bool(result.error and not result.target)
        damaged += bool(result.error and result.target)
        invalid += bool(result.errors_left)
        written += bool(result.target and result.written)
        same += bool(result.target and not result.written)
    if not (written or same or failed):
        print_message("Nothing was written." if noted else "No archived file matches.")
        return 0
    more = (f"; {same:,} already there" if same else "") + (
        f"; {failed:,} failed" if failed else ""
    )
    print_message(
        f"{verb} {format_count(written, 'file')} to {normalise_path(use_slashes(to))}{more}."
    )
    if invalid:
        print_message(
            f"Errors that could not be repaired remain in {format_count(invalid, 'file')}."
        )
    return 1 if failed or damaged or invalid else 0
