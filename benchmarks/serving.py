"""This module times the server's pages and services.

The archive holds 100,000 frames and a catalogue of two million sources.
"""

from urllib.parse import quote

from benchmarks.harness import ARCHIVE, cache, once, probe, report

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
            once([*ARCHIVE, "ingest", folder, "--db", db])
    cache(db)
    times = probe("pages", db, _REPEATS, *(quote(route, "/?&=") for route in _PAGES))
    for route, (first, again) in zip(_PAGES, times, strict=True):
        report(f"`{route}`", f"{first:.2f} s", f"again: {again:.2f} s")
    targets = scratch.prepare_workload("targets", 10_000) / "targets.csv"
    for label, (rows, seconds) in probe("services", db, targets).items():
        report(f"{label} ({rows:,} rows)", f"{seconds:.2f} s")
