"""The command, and the options that its subcommands share."""

from __future__ import annotations

import functools
import gc
import inspect
import os
import re
import sys
from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple, TypedDict

import typer

from archive import KINDS, Archive, Listing, UsageError, Written
from archive.model.frame_types import PRODUCTS, TYPES
from archive.model.results import STATUSES
from archive.present import output, terminal
from archive.sky.positions import DEFAULT_RADIUS

app = typer.Typer(
    help="Skyledger stores astronomy files in a database, searches them by object, time and "
    "position, and writes them back byte for byte.\n\n"
    "To begin: `archive ingest FOLDER`, then `archive search --object M31`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# A URL that was typed in the wrong place must not show its password either.
_PASSWORD = re.compile(r"(:/+[^\s:/@]*:|password=)(?:\S+(?=@)|(?<==)[^\s&]+)")

Files = Annotated[
    list[str] | None,
    typer.Argument(metavar="FILE", help="Archived files, by id, path or file name."),
]
To = Annotated[str, typer.Option(metavar="DIR", help="The folder to write into.")]
Force = Annotated[bool, typer.Option("--force", help="Replace files that exist and differ.")]
Json = Annotated[str | None, typer.Option("--format", metavar="FORMAT", help="table or json.")]


# Taken as lists only to refuse a second one, which would silently replace the first.
_SINGLE = ("after", "before", "at", "night", "near", "radius", "healpix", "targets")


def _option(name: str, metavar: str, help: str, kind: Any = str) -> inspect.Parameter:
    kind = list[str] if name in _SINGLE else kind
    annotation = Annotated[kind | None, typer.Option(f"--{name}", metavar=metavar, help=help)]
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


_DB = _option("db", "PATH|URL", "The archive. Default: $ARCHIVE_DB, or else archive.db.")
FILTERS = (
    _option(
        "object",
        "NAME",
        "An object's name, in any spelling; * is a wildcard. Repeatable.",
        list[str],
    ),
    _option(
        "after",
        "TIME",
        "From this time on: 2021-04-07, 2021-04-07T22:15+02:00, 'MJD 59311.3' or 'JD 2459311.8'.",
    ),
    _option("before", "TIME", "Up to this time. A date means 00:00 UTC."),
    _option("at", "TIME", "At this moment, or during a UTC day, month or year, such as 2024-03."),
    _option("night", "DATE", "The night that begins on this date, from local noon to noon."),
    _option(
        "near",
        "'RA DEC'|NAME",
        "Near this position: '83.82 -5.39' in ICRS degrees, '05:35:17 -05:23:28', or M42.",
    ),
    _option(
        "radius", "ANGLE", f"For --near and --targets, with a unit. Default: {DEFAULT_RADIUS}."
    ),
    _option("healpix", "NSIDE/PIXNUM", "In this HEALPix pixel (nested), such as 64/5299."),
    _option(
        "wavelength",
        "FROM:TO",
        "Data that overlap this range, such as 650nm:660nm. `extract` trims spectra to it.",
    ),
    _option(
        "band", "NAME", "A filter or grating, such as Ha; * is a wildcard. Repeatable.", list[str]
    ),
    _option(
        "instrument", "NAME", "A camera or spectrograph; * is a wildcard. Repeatable.", list[str]
    ),
    _option("type", "TYPE", f"The frame type: {', '.join(TYPES)}.", list[str]),
    _option("product", "PRODUCT", f"The sort of data: {', '.join(PRODUCTS)}.", list[str]),
    _option(
        "kind",
        "KIND",
        f"The file format: {', '.join(KINDS)}, or one that a package adds.",
        list[str],
    ),
    _option(
        "where",
        "CONDITION",
        "A test of a header keyword, such as 'EXPTIME>60' or 'FILTER=H*'. Repeatable.",
        list[str],
    ),
    _option(
        "path",
        "GLOB",
        "The original's folder or name, such as 'coadd-*'; * matches / too.",
        list[str],
    ),
    _option("status", "STATUS", f"The file's status: {', '.join(STATUSES)}.", list[str]),
    _option("lacks", "WHAT", "name, time or position: files in which none was found.", list[str]),
    _option(
        "rows", "CONDITION", "A test of a table's column, such as 'MAG<15'. Repeatable.", list[str]
    ),
    _option(
        "targets",
        "TABLE",
        "A file of names or positions to cross-match: CSV, ECSV, FITS, VOTable or a plain list.",
    ),
    _option("encoding", "NAME", "The text encoding of the --targets file, such as cp1250."),
)
LISTING = (
    _option("format", "FORMAT", f"The output format: {', '.join(output.FORMATS)}."),
    _option("output", "FILE", "Write the list to this file. Its suffix sets the default format."),
    _option("limit", "N", "At most this many rows.", int),
    _option(
        "sort",
        "COLUMN",
        "Sort by these columns, as in band,-exposure. A minus reverses the order.",
        list[str],
    ),
)


class Order(TypedDict):
    limit: int | None
    sort: list[str] | None


class Shown(NamedTuple):
    """The options of LISTING."""

    format: str | None = None
    output: str | None = None
    limit: int | None = None
    sort: list[str] | None = None

    @property
    def order(self) -> Order:
        return Order(limit=self.limit, sort=self.sort)


def _is_own(parameter: inspect.Parameter) -> bool:
    return parameter.kind != parameter.VAR_KEYWORD and parameter.name != "shown"


def command(
    *shared: inspect.Parameter, group: typer.Typer = app, name: str | None = None
) -> Callable:
    """Register a function of an archive. It gets FILTERS as keywords, and LISTING as `shown`."""

    def register(function: Callable[..., int | None]) -> Callable:
        @functools.wraps(function)
        def run(*, db: str | None, **options: Any) -> None:
            for parameter in shared:
                if options[parameter.name] in (None, []):
                    del options[parameter.name]
                elif parameter.name in _SINGLE:
                    options[parameter.name], *more = options[parameter.name]
                    if more:
                        raise UsageError(f"--{parameter.name} may be given only once")
            if LISTING[0] in shared:
                options["shown"] = Shown(*(options.pop(name, None) for name in Shown._fields))
            gc.freeze()
            gc.set_threshold(50_000)  # rows are many, short-lived and free of cycles
            gc.enable()
            with Archive(db) as sky:
                raise typer.Exit(function(sky, **options) or 0)

        own = list(inspect.signature(function, eval_str=True).parameters.values())[1:]
        own = [p.replace(kind=p.KEYWORD_ONLY) for p in own if _is_own(p)]
        run.__signature__ = inspect.Signature([*own, *shared, _DB])  # type: ignore[attr-defined]
        run.__annotations__ = {p.name: p.annotation for p in (*own, *shared, _DB)}
        return group.command(name)(run)

    return register


def say(message: str) -> None:
    print(_PASSWORD.sub(r"\1***", terminal.printable(message)), file=sys.stderr, flush=True)


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def list_rows(
    sky: Archive,
    rows: Listing,
    shown: Shown,
    empty: str = "Nothing matches.",
    source: Listing | None = None,
) -> int:
    """Print a listing, and return how many rows it had. It may be made from a `source`."""
    count = sky.write_rows(rows, format=shown.format, output=shown.output)
    if not count and shown.limit != 0:
        if not (source or rows).is_explained:
            say(empty)
    elif shown.output:
        say(f"Wrote {counted(count, 'row')} to {shown.output}.")
    return count


def report_files(results: Iterable[Written], verb: str, to: str) -> int:
    written = same = failed = damaged = invalid = 0
    for result in results:
        for note in result.notes:
            say(f"{result.source}: {note}")
        if result.error:
            say(result.error)
        failed += bool(result.error and not result.target)
        damaged += bool(result.error and result.target)
        invalid += bool(result.errors_left)
        written += bool(result.target and result.written)
        same += bool(result.target and not result.written)
    if not (written or same or failed):
        say("No archived file matches.")
        return 0
    more = (f"; {same:,} already there" if same else "") + (
        f"; {failed:,} failed" if failed else ""
    )
    say(f"{verb} {counted(written, 'file')} to {os.path.normpath(to)}{more}.")
    if invalid:
        say(f"Errors that could not be repaired remain in {counted(invalid, 'file')}.")
    return 1 if failed or damaged or invalid else 0
