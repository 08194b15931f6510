"""Commands that add files."""

from __future__ import annotations

import signal
import sys
import threading
import time
from typing import Annotated

import typer

from archive import Archive
from archive.cli.app import command, counted, say
from archive.model.reports import FAULTS, IngestReport, Outcome
from archive.present import output
from archive.present.listing import Listing, fields

Include = Annotated[
    list[str] | None, typer.Option(metavar="GLOB", help="Only such files. Repeatable.")
]
Exclude = Annotated[
    list[str] | None, typer.Option(metavar="GLOB", help="Leave out such files or folders.")
]
Trust = Annotated[
    bool, typer.Option("--trust-compressed", help="Let compressed files expand without limit.")
]


class _Progress:
    """One line that is redrawn on a terminal, and a line now and then in a log."""

    def __init__(self) -> None:
        self._live = sys.stderr.isatty()
        self._count = 0
        self._started = self._shown = time.monotonic()

    def __call__(self, outcome: Outcome) -> None:
        self._count += outcome.status != "absent"
        if outcome.status in FAULTS:
            self.clear()
            kept = " (The last good version stays current.)" if outcome.action == "kept" else ""
            say(f"{outcome.path}: {outcome.status}: {outcome.reason}{kept}")
        now = time.monotonic()
        if now - self._shown > (0.1 if self._live else 10):
            self._shown = now
            line = (
                f"Read {counted(self._count, 'file')} "
                f"({self._count / (now - self._started):,.0f}/s)"
            )
            print(
                f"\r\x1b[K{line}" if self._live else line,
                end="" if self._live else "\n",
                file=sys.stderr,
                flush=True,
            )

    def clear(self) -> None:
        if self._live:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)


def _summarise(report: IngestReport) -> int:
    counts = report.counts.items()
    rows = sorted((kind, status, n) for (kind, status), n in counts if kind)
    rows += sorted(("-", status, n) for (kind, status), n in counts if not kind)
    output.write(Listing(fields("kind status files:integer"), rows), "table", None)
    actions = ", ".join(f"{n:,} {action}" for action, n in report.actions.most_common())
    say(
        f"{counted(report.stored, 'file')} stored"
        + (f" ({actions})." if actions and not report.indexed else ".")
    )
    if report.indexed:
        say(
            f"{counted(report.indexed, 'file')} only indexed: keep the originals, which hold the "
            "arrays."
        )
    if report.absent:
        say(
            f"{counted(report.absent, 'file')} gone from disk: kept in the archive, and marked "
            "absent."
        )
    if report.left_out:
        say(
            f"{counted(report.left_out, 'file')} left out, by pattern or as temporary or special: "
            "not in the archive."
        )
    if report.not_archived:
        say(
            f"{counted(report.not_archived, 'file')} not archived: do not delete the originals. "
            "`archive files --status damaged,unrecognised` lists them."
        )
    return 1 if report.not_archived else 0


@command()
def ingest(
    sky: Archive,
    paths: Annotated[list[str], typer.Argument(metavar="PATH...", help="Files and folders.")],
    index_only: Annotated[
        bool, typer.Option("--index-only", help="Leave arrays in the originals.")
    ] = False,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Processes. Default: by the cores.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster; needs PostgreSQL.")
    ] = None,
    include: Include = None,
    exclude: Exclude = None,
    reread: Annotated[
        bool, typer.Option("--reread", help="Read unchanged files too, and heal.")
    ] = False,
    trust_compressed: Trust = False,
) -> int:
    """Crawl files and folders once."""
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
            progress=progress,
        )
    finally:
        progress.clear()
    return _summarise(report)


@command()
def watch(
    sky: Archive,
    folders: Annotated[list[str], typer.Argument(metavar="DIR...")],
    settle: Annotated[
        float, typer.Option(metavar="S", help="Seconds that a file must stay unchanged.")
    ] = 2.0,
    rescan: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            help="Seconds between scans. Default: 300, or 5 when polling; more for huge trees.",
        ),
    ] = None,
    poll: Annotated[bool, typer.Option("--poll", help="Use scans alone, as shares need.")] = False,
    include: Include = None,
    exclude: Exclude = None,
    trust_compressed: Trust = False,
) -> None:
    """Catch up on folders, then ingest files as they arrive."""
    stop = threading.Event()

    def end(*_: object) -> None:
        # From another thread: this one may be holding the event's lock.
        threading.Thread(target=stop.set).start()
        signal.signal(signal.SIGINT, signal.default_int_handler)  # a second Ctrl-C does not wait

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, end)
    sky.watch(
        folders,
        settle=settle,
        rescan=rescan,
        poll=poll,
        include=include or (),
        exclude=exclude or (),
        trust_compressed=trust_compressed,
        stop=stop,
    )
    say("Stopped.")


@command()
def examples(sky: Archive, directory: Annotated[str, typer.Argument(metavar="DIR")]) -> None:
    """Write a small example of every kind."""
    say(f"Wrote {counted(len(sky.examples(directory)), 'example')} to {directory}.")
