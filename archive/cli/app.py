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
from archive.model.frames import PRODUCTS, TYPES
from archive.model.results import STATUSES
from archive.present import output, terminal
from archive.sky.positions import DEFAULT_RADIUS

app = typer.Typer(
    help="Skyledger keeps astronomy files as SQL rows, searches them, and writes them back.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

# A URL that was typed in the wrong place must not show its password either.
_PASSWORD = re.compile(r"(:/+[^\s:/@]*:|password=)(?:\S+(?=@)|(?<==)[^\s&]+)")

Files = Annotated[
    list[str] | None, typer.Argument(metavar="[FILE]...", help="Ids, paths or names.")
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
        "object", "NAME", "In any spelling; * is a wildcard. Repeat for any of several.", list[str]
    ),
    _option(
        "after", "TIME", "2021-04-07, 2021-04-07T22:15+02:00, 'MJD 59311.3' or 'JD 2459311.8'."
    ),
    _option("before", "TIME", "Up to this time; a date means its start."),
    _option("at", "TIME", "An instant, or all of a date, month or year, in UTC."),
    _option("night", "DATE", "From local noon on this date to the next."),
    _option("near", "'RA DEC'|NAME", "ICRS degrees, sexagesimal, or an object's name."),
    _option("radius", "ANGLE", f"Of the cone, with a unit. Default: {DEFAULT_RADIUS}."),
    _option("healpix", "NSIDE/PIXNUM", "A nested pixel, such as 64/5299."),
    _option("wavelength", "FROM:TO", "Spectra that overlap 650nm:660nm. `extract` cuts to it."),
    _option("band", "NAME", "A filter, such as Ha; * is a wildcard. Repeatable.", list[str]),
    _option("instrument", "NAME", "A camera; * is a wildcard. Repeatable.", list[str]),
    _option("type", "TYPE", f"{', '.join(TYPES)}.", list[str]),
    _option("product", "PRODUCT", f"{', '.join(PRODUCTS)}.", list[str]),
    _option("kind", "KIND", f"{', '.join(KINDS)}, or one that a package adds.", list[str]),
    _option(
        "where", "CONDITION", "On a header keyword, such as 'EXPTIME>60'. Repeatable.", list[str]
    ),
    _option("path", "GLOB", "On the stored path; * crosses folders.", list[str]),
    _option("status", "STATUS", f"{', '.join(STATUSES)}.", list[str]),
    _option("lacks", "WHAT", "Files with no name, no time or no position.", list[str]),
    _option("rows", "CONDITION", "On a table's column, such as 'MAG<15'. Repeatable.", list[str]),
    _option("targets", "TABLE", "Many names or positions, in place of --object and --near."),
    _option("encoding", "NAME", "The code page of a CSV file of targets, such as cp1250."),
)
LISTING = (
    _option("format", "FORMAT", f"{', '.join(output.FORMATS)}."),
    _option("output", "FILE", "Write here; the suffix sets the default format."),
    _option("limit", "N", "At most this many rows.", int),
    _option("sort", "COLUMN", "In this order; -COLUMN descends. Commas for several.", list[str]),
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
    written = same = failed = damaged = 0
    for result in results:
        for note in result.notes:
            say(f"{result.source}: {note}")
        if result.error:
            say(result.error)
        failed += bool(result.error and not result.target)
        damaged += bool(result.error and result.target)
        written += bool(result.target and result.written)
        same += bool(result.target and not result.written)
    if not (written or same or failed):
        say("No archived file matches.")
        return 0
    more = (f"; {same:,} already there" if same else "") + (
        f"; {failed:,} failed" if failed else ""
    )
    say(f"{verb} {counted(written, 'file')} to {os.path.normpath(to)}{more}.")
    return 1 if failed or damaged else 0
