"""The commands `ingest`, `watch` and `examples` bring files into the archive."""

from __future__ import annotations

import logging
import math
import signal
import sys
import threading
import time
from typing import Annotated

from archive import Archive
from archive.cli.app import print_message, register_command, take_paths
from archive.cli.background_log import logging_in_background
from archive.cli.parameters import Argument, Option
from archive.model.counts import format_count
from archive.model.ingest_report import (
    FAULT_STATUSES,
    IngestReport,
    Outcome,
    Progress,
    summarise_foreign_files,
)
from archive.present import output, terminal
from archive.present.listing import Listing, parse_fields
from archive.system import console

_FILE_COST_BYTES = 100_000

Include = Annotated[
    list[str] | None,
    Option(metavar="GLOB", help="Only files that match, such as '*.fits'. Repeatable."),
]
Exclude = Annotated[
    list[str] | None,
    Option(metavar="GLOB", help="Skip files and folders that match. Repeatable."),
]
Trust = Annotated[
    bool,
    Option(
        help="Accept compressed files that unpack to over 512 MiB and 200 times their size.",
    ),
]
KeepOthers = Annotated[
    bool,
    Option(help="Also store files of unknown formats, such as logs and previews."),
]
Labels = Annotated[
    list[str] | None,
    Option(
        metavar="KEY=VALUE",
        help="Label each file that is stored, as in 'OBJECT={folder}' or '{stem}'. Repeatable.",
    ),
]


class _Progress:
    """This shows progress as one line that is redrawn on a terminal, or now and then in a log."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._started = self._shown = time.monotonic()
        self._width = 0  # This is the length of the line that is on the terminal.

    def report(self, outcome: Outcome) -> None:
        if outcome.status in FAULT_STATUSES and outcome.foreign_suffix is None:
            self.clear()
            kept = " (The last good version stays current.)" if outcome.action == "kept" else ""
            print_message(f"{outcome.path}: {outcome.status}: {outcome.reason}{kept}")
        elif outcome.reason and outcome.status not in FAULT_STATUSES:
            self.clear()
            print_message(f"{outcome.path}: {outcome.reason}")

    def _line(self, done: Progress, seconds: float) -> str:
        sizes = f"{terminal.format_size(done.size)} of {terminal.format_size(done.all_size)}"
        line = f"Read {done.files:,} of {format_count(done.all_files, 'file')}, {sizes}"
        # However small a file is, it costs as much time as a fixed number of bytes.
        work = done.size + _FILE_COST_BYTES * done.files
        left = done.all_size + _FILE_COST_BYTES * done.all_files - work
        return (
            f"{line}; {terminal.format_duration(math.ceil(seconds * left / work))} left"
            if work
            else line
        )

    def measure(self, done: Progress) -> None:
        now = time.monotonic()
        if not done.files:
            self._started = now
        is_first = self._live and done.files <= 1 and done.all_files
        if is_first or now - self._shown > (0.1 if self._live else 10):
            self._shown, line = now, self._line(done, now - self._started)
            if self._live:
                self._redraw(line)
            else:
                print(line, file=sys.stderr, flush=True)

    def _redraw(self, line: str) -> None:
        # Blanks erase the last line, since an older console of Windows would print an escape code.
        print(f"\r{' ' * self._width}\r{line}", end="", file=sys.stderr, flush=True)
        self._width = len(line)

    def clear(self) -> None:
        if self._width:
            self._redraw("")


def _summarise_report(report: IngestReport) -> int:
    counts = report.counts.items()
    rows = sorted((kind, status, n) for (kind, status), n in counts if kind)
    rows += sorted(("-", status, n) for (kind, status), n in counts if not kind)
    output.write_listing(Listing(parse_fields("kind status files:integer"), rows), "table", None)
    actions = ", ".join(f"{n:,} {action}" for action, n in report.actions.most_common())
    print_message(
        f"{format_count(report.stored, 'file')} stored"
        + (f" ({actions})." if actions and not report.indexed else ".")
    )
    if report.indexed:
        print_message(
            f"{format_count(report.indexed, 'file')} only indexed: keep the originals, which "
            "hold the arrays."
        )
    if report.absent:
        print_message(
            f"{format_count(report.absent, 'file')} gone from disk: kept in the archive, and "
            "marked absent."
        )
    if report.left_out:
        print_message(
            f"{format_count(report.left_out, 'file')} left out, by pattern or as temporary or "
            "special: not in the archive."
        )
    if report.foreign:
        print_message(summarise_foreign_files(report.foreign))
    if report.not_archived:
        print_message(
            f"{format_count(report.not_archived, 'file')} not archived: do not delete the "
            "originals. `archive files --status damaged,unrecognised` lists them."
        )
    return 1 if report.not_archived else 0


@register_command()
def ingest(
    sky: Archive,
    paths: Annotated[list[str], take_paths("PATH...", "Files and folders.")],
    index_only: Annotated[
        bool,
        Option(
            help="Make files searchable without storing their pixels. You must keep the originals.",
        ),
    ] = False,
    workers: Annotated[
        int | None,
        Option(
            metavar="N",
            help="How many processes read files. By default it depends on the number of cores.",
        ),
    ] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster; needs PostgreSQL.")
    ] = None,
    include: Include = None,
    exclude: Exclude = None,
    reread: Annotated[
        bool,
        Option(
            help="Read unchanged files too, and replace any damaged data in the archive.",
        ),
    ] = False,
    trust_compressed: Trust = False,
    keep_others: KeepOthers = False,
    label: Labels = None,
) -> int:
    """Read files and folders into the archive.

    Subfolders are included. Run it again to add what is new or changed. Originals are only read.
    """
    progress = _Progress()
    try:
        report = sky.ingest(
            paths,
            index_only=index_only,
            workers=workers,
            scheduler=scheduler,
            include=include or (),
            exclude=exclude or (),
            reread=reread,
            trust_compressed=trust_compressed,
            keep_others=keep_others,
            label=label,
            progress=progress.report,
            meter=progress.measure,
        )
    finally:
        progress.clear()
    if label and (known := report.actions["unchanged"]):
        print_message(
            f"{format_count(known, 'file')} stored before, and so not labelled now. "
            "`archive label --set` takes the same labels."
        )
    return _summarise_report(report)


@register_command()
def watch(
    sky: Archive,
    folders: Annotated[list[str], take_paths("DIR...", "The folders to watch.")],
    settle: Annotated[
        float,
        Option(metavar="S", help="Read a file once it has not changed for this many seconds."),
    ] = 2.0,
    rescan: Annotated[
        float | None,
        Option(
            metavar="S",
            help="Seconds between full scans. Default: 300, or 5 with --poll; more for huge trees.",
        ),
    ] = None,
    poll: Annotated[
        bool,
        Option(help="Find changes only by scanning, as a network share needs."),
    ] = False,
    include: Include = None,
    exclude: Exclude = None,
    trust_compressed: Trust = False,
    keep_others: KeepOthers = False,
    label: Labels = None,
    exec: Annotated[
        str | None,
        Option(
            metavar="COMMAND",
            help="Run this for each new content, once it is stored, as in 'solve-field {}'. "
            "There is no shell.",
        ),
    ] = None,
    exec_timeout: Annotated[
        float, Option(metavar="S", help="End that command after this many seconds.")
    ] = 600,
) -> None:
    """Ingest folders, and then each file that arrives, until Ctrl-C."""
    stop, log = threading.Event(), logging.getLogger("archive")
    for handler in log.handlers:
        handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))

    def end(*_: object) -> None:
        # Another thread sets the event, since this one may be holding its lock.
        threading.Thread(target=stop.set).start()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A second Ctrl-C does not wait.

    for number in (signal.SIGINT, console.END_SIGNAL):
        signal.signal(number, end)
    with logging_in_background(log):
        sky.watch(
            folders,
            settle=settle,
            rescan=rescan,
            poll=poll,
            include=include or (),
            exclude=exclude or (),
            trust_compressed=trust_compressed,
            keep_others=keep_others,
            label=label,
            stop=stop,
            exec=exec,
            exec_timeout=exec_timeout,
        )
    log.info("Stopped.")


@register_command()
def examples(
    sky: Archive,
    directory: Annotated[str, Argument(metavar="DIR", help="The folder to write into.")],
) -> None:
    """Write small simulated files of every format, to try the commands on."""
    print_message(f"Wrote {format_count(len(sky.examples(directory)), 'example')} to {directory}.")
