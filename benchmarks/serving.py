"""This module times the server's pages and services.

The archive holds 100,000 frames and a catalogue of two million sources.
"""

from urllib.parse import quote

from benchmarks.harness import (
    ARCHIVE_COMMAND,
    measure_command,
    print_row,
    run_probe,
    warm_page_cache,
)

_REPEATS = 7
_PAGES = (
    "/",
    "/search",
    "/search?page=100",
    "/search?band=V&type=light",
    "/search?sort=-mjd_start",
    "/search?sort=-exposure",
    "/search?sort=object",
    "/search?sort=dec",
    "/search?q=M31",
    "/search?q=M31&radius=1deg",
    "/search?q=180 0&radius=5deg",
    "/search?q=2023-03",
    "/search?where=EXPTIME>35&where=FILTER=V",
    "/search?rows=MAG<8.01",
    "/object?name=M31",
    "/night?date=2023-03-01",
    "/file/50000",
    "/file/100001?part=1&page=20000",
)


def pages(scratch):
    db = scratch.folder / "portal.db"
    if not db.exists():
        for folder in (
            scratch.prepare_workload("frames", 100_000),
            scratch.prepare_workload("catalogue", 1),
        ):
            measure_command([*ARCHIVE_COMMAND, "ingest", folder, "--db", db])
    warm_page_cache(db)
    times = run_probe("pages", db, _REPEATS, *(quote(route, "/?&=") for route in _PAGES))
    for route, (first, again) in zip(_PAGES, times, strict=True):
        print_row(f"`{route}`", f"{first:.2f} s", f"again: {again:.2f} s")
    targets = scratch.prepare_workload("targets", 10_000) / "targets.csv"
    for label, (rows, seconds) in run_probe("services", db, targets).items():
        print_row(f"{label} ({rows:,} rows)", f"{seconds:.2f} s")
