"""This module writes listings in the formats that users ask for."""

from __future__ import annotations

import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import islice
from typing import IO, cast

from archive.errors import UsageError
from archive.model.batches import Batch
from archive.model.curves import ReportOptions
from archive.model.filters import to_flag
from archive.model.results import Cell
from archive.present import pager, terminal, text_formats
from archive.present.listing import Cells, Listing
from archive.system import disk, durable_files
from archive.system.local_paths import locate, locate_target, make_absolute, use_slashes
from archive.system.paths import folder_of, join_path, name_of

FORMATS = ("table", "csv", "json", "ecsv", "votable", "fits", "parquet")
CURVE_REPORT_FORMAT = "aavso"
MAX_ROWS_IN_MEMORY = 1_000_000  # astropy writes its formats from a table in memory.
_BINARY_FORMATS = {"fits": "FITS", "parquet": "Parquet"}
_BY_SUFFIX = {
    **{f".{format}": format for format in FORMATS},
    ".xml": "votable", ".vot": "votable", ".fit": "fits", ".parq": "parquet", ".pq": "parquet",
}  # fmt: skip
# The programs that open such files could not read the text that they would get.
_UNWRITABLE_SUFFIX = re.compile(
    r"\.(xls[xmb]?|ods|h5|hdf[45]?|nc|asdf|feather|arrow|orc|avro|np[yz]|pkl|pickle|mat|rds|rdata"
    r"|sqlite3?|duckdb|zarr)"
)


@contextmanager
def open_atomically(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that takes its name only once it is complete."""
    if not name_of(use_slashes(path)):
        raise UsageError(f"the output needs the name of a file, not {os.fspath(path)!r}")
    target = locate_target(path)
    # A special file, such as /dev/stdout or a pipe, is written directly.
    special = disk.exists(target) and not disk.is_file(target)
    name = f".skyledger-{os.urandom(6).hex()}.tmp"
    temporary = make_absolute(path) if special else join_path(folder_of(target), name)
    try:
        with suppress(FileNotFoundError):
            disk.read_status(
                target
            )  # A name that is too long would otherwise fail only at the end.
        if disk.is_file(target) and _is_database(target):
            raise UsageError(f"{path} is a database", remedy="Choose another name for the output")
        with open(disk.to_native(temporary), "wb") as stream:
            yield stream
            if not special:
                durable_files.sync(stream)
        if not special:
            durable_files.replace_durably(temporary, target)
    except BrokenPipeError:
        raise
    except OSError as error:
        raise UsageError(f"{path} cannot be written: {error.strerror}") from None
    finally:
        if not special:
            with suppress(OSError):
                durable_files.remove_file(temporary)


def _is_database(path: str) -> bool:
    # A database in use must not be opened: closing it would drop this process's SQLite locks.
    if any(disk.exists(path + side) for side in ("-wal", "-lock")):
        return True
    return disk.read_range(path, 16) == b"SQLite format 3\0"


def require_pyarrow() -> None:
    try:
        import pyarrow.parquet  # noqa: F401
    except ImportError as error:
        raise UsageError(
            f"Parquet needs the parquet extra ({error})",
            remedy="In the checkout, pip install '.[parquet]'",
        ) from None


def choose_format(
    format: str | None, output: str | os.PathLike[str] | None, own: Collection[str] = ()
) -> str:
    """Return the format that was given, or else that of the suffix. Refuse one that cannot work.

    `own` are the further formats of this one listing.
    """
    suffix = os.path.splitext(output or "")[1].lower()
    if not format and _UNWRITABLE_SUFFIX.fullmatch(suffix):
        raise UsageError(
            f"Skyledger cannot write {suffix} files",
            file=os.fspath(output or ""),
            remedy="End the name in .csv, .json, .ecsv, .vot, .fits or .parquet, or give --format",
        )
    format = (format or _BY_SUFFIX.get(suffix, "table")).lower()
    if format not in (choices := (*FORMATS, *own)):
        raise UsageError(
            f"there is no format {format!r}; choose from {', '.join(choices)}",
            option="--format",
            option_in_text=False,
        )
    if format == "parquet":
        require_pyarrow()
    if output is None and format in _BINARY_FORMATS and sys.stdout.isatty():
        raise UsageError(f"{_BINARY_FORMATS[format]} is binary", remedy="Add --output FILE")
    return format


def refuse_unused_report_options(format: str | None, options: Mapping[str, object]) -> None:
    """Refuse the options of a light curve's report, if another format is to be written."""
    for name in ReportOptions._fields if (format or "").lower() != CURVE_REPORT_FORMAT else ():
        if options.get(name) is not None:
            raise UsageError(f"is for --format {CURVE_REPORT_FORMAT}", option=to_flag(name))


class _ProbeDone(Exception):
    """This ends a trial write before the file is replaced."""


def check_writable(
    format: str | None, output: str | os.PathLike[str] | None, own: Collection[str] = ()
) -> None:
    """Raise UsageError if `write_listing` would refuse this format or file. Nothing is changed."""
    choose_format(format, output, own)
    # Closing a pipe would end its reader.
    if output is not None and not disk.is_pipe(locate(output)):
        with suppress(_ProbeDone), open_atomically(output):
            raise _ProbeDone


def write_listing(
    listing: Listing,
    format: str | None,
    output: str | os.PathLike[str] | None,
    pressed: Callable[[float], bool] | None = None,
) -> int:
    """Write to a file or to standard output, and return the number of rows.

    `pressed` is passed on to `pager.PagerWriter`.
    """
    format = choose_format(format, output, listing.own_formats)
    if output is not None:
        with open_atomically(output) as stream:
            return write_to_stream(listing, format, stream)
    sys.stdout.flush()
    if not (pressed and pager.is_pipe(sys.stdout)):
        return write_to_stream(listing, format, sys.stdout.buffer, terminal.get_terminal_width())
    with pager.PagerWriter(sys.stdout.fileno(), pressed) as stream:
        return write_to_stream(
            listing, format, cast(IO[bytes], stream), terminal.get_terminal_width()
        )


def write_to_stream(
    listing: Listing, format: str, stream: IO[bytes], width: int | None = None
) -> int:
    if render := listing.own_formats.get(format):
        stream.write(render(held := list(listing)))
        stream.flush()
        return len(held)
    count = 0

    def count_rows() -> Iterator[Cells]:
        nonlocal count
        for row in listing.cells():
            count += 1
            yield row

    def count_batches() -> Iterator[Batch]:
        nonlocal count
        for batch in listing.batches():
            count += batch.size
            yield batch

    counted = Listing(listing.fields, count_rows())
    if format in text_formats.RENDERERS:
        counted = counted.with_batches(count_batches(), Batch.rows)
    # No format gives a piece before it has a row, so a query that fails prints nothing.
    for piece in render_listing(counted, format, width):
        stream.write(piece)
    stream.flush()
    return count


def render_listing(listing: Listing, format: str, width: int | None = None) -> Iterator[bytes]:
    if format == "parquet":
        from archive.present.parquet import render_parquet

        yield from render_parquet(listing)
        return
    if format not in ("table", "csv", "json"):
        yield _render_with_astropy(listing, format)
        return
    if format == "table":
        lines = terminal.render_table(listing, width)
        pieces = iter(lambda: "".join(islice(lines, 200)), "")
    else:
        pieces = text_formats.RENDERERS[format](listing)
    for text in pieces:
        yield text.encode(errors="backslashreplace")


def _render_with_astropy(listing: Listing, format: str) -> bytes:
    import numpy as np

    def safe(value: Cell) -> Cell:
        if not isinstance(value, str):
            return value
        text = terminal.escape_unprintable(value)
        return text.encode("ascii", "backslashreplace").decode() if format == "fits" else text

    rows = [
        [safe(value) for value in row] for row in islice(listing.cells(), MAX_ROWS_IN_MEMORY + 1)
    ]
    if len(rows) > MAX_ROWS_IN_MEMORY:
        raise UsageError(
            f"{format} output holds at most {MAX_ROWS_IN_MEMORY:,} rows",
            remedy="Use csv, json or parquet",
        )
    table = Listing([f._replace(name=str(safe(f.name))) for f in listing.fields], rows).to_table()
    for column in list(table.columns.values()):
        if column.dtype == np.uint64 and format == "votable":
            table[column.name] = column.astype(str)
        elif hasattr(column, "mask") and column.dtype.kind in "iU":
            column.fill_value = "" if column.dtype.kind == "U" else np.iinfo(np.int64).min
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if format == "ecsv":
            text = io.StringIO()
            table.write(text, format="ascii.ecsv")
            return text.getvalue().encode()
        binary = io.BytesIO()
        if format == "votable":
            from astropy.io import votable

            # astropy's writer in C overruns its buffer if a row fills that exactly.
            votable.from_table(table).to_xml(binary, _debug_python_based_parser=True)
        else:
            table.write(binary, format=format)
        return binary.getvalue()
