"""This module runs the benchmarks, and prints their results as a Markdown table.

Run `python -m benchmarks [NAME...]`, where each name is that of a function in `BENCHMARKS`. Set
BENCH_DIR to a folder to keep the workloads between runs, and LARGE=0 to leave out the runs of
`files`, `gigabytes` and `rows` at ten times the size.
"""

import compileall
import itertools
import json
import os
import subprocess
import sys
import tempfile

from benchmarks.access import mounts, stamps
from benchmarks.arrays import backups, desi, gigabytes, images
from benchmarks.builds import crossings, deliveries
from benchmarks.catalogues import catalogues
from benchmarks.harness import (
    ARCHIVE_COMMAND,
    Scratch,
    make_module_command,
    measure_command,
    measure_in_turn,
    print_row,
    report_speedup,
    report_time_ratio,
    run_probe,
    warm_page_cache,
)
from benchmarks.many_files import files
from benchmarks.many_rows import rows
from benchmarks.serving import pages
from benchmarks.watching import watch


def startup(scratch):
    measure_command(scratch.prepare_ingest(scratch.prepare_workload("frames", 5000))())
    for name in ("Field 7", "M31"):
        search = [*ARCHIVE_COMMAND, "search", "--object", name, "--db", scratch.folder / "sky.db"]
        imports = [sys.executable, "-c", "import sqlalchemy, numpy"]
        ours, peer = measure_in_turn(
            lambda search=search: search, lambda imports=imports: imports, repeats=9
        )
        report_time_ratio(f'`search --object "{name}"` as a process', ours, "two imports", peer)


def table(scratch):
    folder = scratch.prepare_workload("table", 100_000)

    def pandas(driver):
        return lambda: make_module_command(
            "peers", "pandas", folder, scratch.clear_path("peer.db"), driver
        )

    ours, engine, direct = measure_in_turn(
        scratch.prepare_ingest(folder), pandas("sqlalchemy"), pandas("sqlite3")
    )
    report_speedup(
        "Ingest 100,000 rows × 130 columns", ours, "`to_sql` on an SQLAlchemy engine", engine
    )
    report_speedup("The same", ours, "`to_sql` on a bare sqlite3 connection", direct)


def text(scratch):
    folder = scratch.prepare_workload("csv", 1)
    ours, peer = measure_in_turn(
        scratch.prepare_ingest(folder),
        lambda: make_module_command("peers", "read_csv", folder, scratch.clear_path("peer.db")),
    )
    report_speedup("Ingest and index a CSV of a million rows", ours, "`read_csv`, `to_sql`", peer)
    large = measure_command(scratch.prepare_ingest(scratch.prepare_workload("csv", 10))())
    print_row("The same with ten million rows", large)


def labels(scratch):
    folder, bands = scratch.prepare_workload("frames", 10_000), iter("UBVRIJHK")
    label = [*ARCHIVE_COMMAND, "label", "--db", scratch.folder / "sky.db", "--path", "*"]
    ingest, ours = measure_in_turn(
        scratch.prepare_ingest(folder), lambda: [*label, "--set", f"FILTER={next(bands)}"]
    )
    report_speedup("Label 10,000 frames", ours, "ingesting them", ingest)


def cmunipack(scratch):
    folder = scratch.prepare_workload("cmunipack", 20)
    ours, peer = measure_in_turn(
        scratch.prepare_ingest(folder),
        lambda: make_module_command("peers", "executemany", folder, scratch.clear_path("peer.db")),
    )
    report_time_ratio("Ingest 20 C-Munipack files", ours, "executemany", peer)


def many(scratch):
    """Measure how ingest, rescan and summary scale to 100,000 frames."""
    few, folder = (
        scratch.prepare_workload("frames", 10_000),
        scratch.prepare_workload("frames", 100_000),
    )
    (small,), (large,) = (
        measure_in_turn(scratch.prepare_ingest(few)),
        measure_in_turn(scratch.prepare_ingest(folder), repeats=1),
    )
    time, memory = large.seconds / small.seconds / 10, large.megabytes / small.megabytes
    result = f"{time:.2f} times the time a file, {memory:.2f} times the memory"
    print_row("Ingest 100,000 frames", large, f"10,000: {small}", result)
    again = [*ARCHIVE_COMMAND, "ingest", folder, "--db", scratch.folder / "sky.db"]
    ours, peer = measure_in_turn(
        lambda: again, lambda: make_module_command("peers", "scandir", folder), repeats=5
    )
    report_time_ratio("Rescan them", ours, "scandir and stat", peer)
    for by in ("object,band,night", "month,EXPTIME"):
        summary = [*ARCHIVE_COMMAND, "summary", "--by", by, "--db", scratch.folder / "sky.db"]
        totals, rescan = measure_in_turn(lambda summary=summary: summary, lambda: again)
        report_time_ratio(f"`summary --by {by}` of them", totals, "the rescan", rescan)


def search(scratch):
    timings = {}
    for millions in (1, 10):
        db = scratch.folder / f"survey{millions}.db"
        if not db.exists():
            run = measure_command(
                [
                    *ARCHIVE_COMMAND,
                    "ingest",
                    scratch.prepare_workload("survey", millions),
                    "--db",
                    db,
                ]
            )
            print_row(
                f"Ingest {millions} million observations",
                run,
                f"{db.stat().st_size / 1e6:.0f} MB on disk",
            )
        warm_page_cache(db)
        timings[millions] = run_probe("searches", db, millions)
    for name, (median, worst, count) in timings[10].items():
        ratio = median / timings[1][name][0]
        ours = f"{1e3 * median:.1f} ms; 95%: {1e3 * worst:.1f} ms"
        peer, result = (
            f"1 million: {1e3 * timings[1][name][0]:.1f} ms",
            f"{ratio:.2f} times the time",
        )
        print_row(f"Search 10 million by {name} ({count:.0f} results)", ours, peer, result)
    _measure_streaming(scratch)


def _measure_streaming(scratch):
    small, large = (
        measure_command(make_module_command("probes", "stream", scratch.folder / f"survey{n}.db"))
        for n in (1, 10)
    )
    ratio = large.megabytes / small.megabytes
    result = f"{ratio:.2f} times the memory"
    print_row("Stream 10 million hits in Python", large, f"1 million: {small}", result)


def downloads(scratch):
    db = scratch.clear_path("sky.db")
    measure_command([*ARCHIVE_COMMAND, "ingest", scratch.prepare_workload("desi", 590), "--db", db])
    peak = run_probe("downloads", db)
    print_row("Serve 20 downloads of 200 MB at once", f"{peak:.0f} MB")


def driver(scratch):
    """Compare the bulk statements of `store/db/bulk.py` with the same work in SQLAlchemy Core."""
    from tests.postgres import Cluster

    cluster = Cluster()
    try:
        locations = {"SQLite": scratch.clear_path("sky.db"), "PostgreSQL": cluster.new_database()}
        for (name, location), width in itertools.product(locations.items(), (4, 40)):
            timings = json.loads(
                subprocess.check_output(make_module_command("driver", location, width))
            )
            for work, (ours, core) in timings.items():
                label, result = (
                    f"{name}: {work} {width} columns",
                    f"{core / ours:.1f} times as fast",
                )
                print_row(label, f"{ours:.2f} s", f"Core: {core:.2f} s", result)
    finally:
        cluster.remove()


def growth(scratch):
    """Measure the cost of a file with ten times the cards, HDUs, columns or rows."""
    for name, size, noun in (
        ("cards", 15_000, "cards"),
        ("hdus", 2000, "HDUs"),
        ("width", 99, "columns"),
        ("length", 200_000, "rows"),
    ):
        small, large = measure_in_turn(
            *(scratch.prepare_ingest(scratch.prepare_workload(name, n)) for n in (size, 10 * size)),
            repeats=1,
        )
        ratio = max(large.seconds / small.seconds, large.megabytes / small.megabytes)
        print_row(
            f"Ingest a file of {10 * size:,} {noun}",
            large,
            f"{size:,}: {small}",
            f"{ratio:.1f} times the cost",
        )


def postgres(scratch):
    from tests.postgres import Cluster

    cluster, dask = Cluster("max_wal_size=4GB"), [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    commands = [["scheduler", *local, "--port", "18786"]] + [
        ["worker", "tcp://127.0.0.1:18786", *local, "--nthreads", "1", "--no-nanny"]
    ] * 2
    processes = []
    try:
        for name, size, label in (
            ("table", 100_000, "the table"),
            ("survey", 1, "1 million observations"),
            ("desi", 2950, "the 1 GB file"),
        ):
            folder, url = scratch.prepare_workload(name, size), cluster.new_database()
            run = measure_command([*ARCHIVE_COMMAND, "ingest", folder, "--db", url])
            database_size = (
                subprocess.check_output([*ARCHIVE_COMMAND, "status", "--db", url], text=True)
                .partition("\n")[0]
                .rpartition("(")[2][:-1]
            )
            print_row(f"PostgreSQL: ingest {label}", run, f"{database_size} on disk")
        print_row(
            "PostgreSQL: export the 1 GB file",
            measure_command(
                [*ARCHIVE_COMMAND, "export", "--db", url, "--to", scratch.clear_path("out")]
            ),
        )
        scratch.clear_path("out")
        processes += [
            subprocess.Popen([*dask, *command], stderr=subprocess.DEVNULL) for command in commands
        ]
        command = [
            *ARCHIVE_COMMAND,
            "ingest",
            scratch.prepare_workload("frames", 5000),
            "--scheduler",
            "tcp://127.0.0.1:18786",
            "--db",
        ]
        # This run is not reported, since the workers are still starting.
        measure_command([*command, cluster.new_database()])
        print_row(
            "PostgreSQL: 5,000 frames through two Dask workers",
            measure_command([*command, cluster.new_database()]),
        )
    finally:
        for process in processes:
            process.kill()
        cluster.remove()


BENCHMARKS = {
    f.__name__: f
    for f in (
        files,
        gigabytes,
        desi,
        startup,
        table,
        text,
        labels,
        images,
        mounts,
        stamps,
        backups,
        cmunipack,
        crossings,
        deliveries,
        many,
        search,
        catalogues,
        rows,
        pages,
        growth,
        watch,
        postgres,
        downloads,
        driver,
    )
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"no benchmark {min(unknown)}; choose from {', '.join(BENCHMARKS)}")
# An installer compiles the bytecode, as it did for the peers.
compileall.compile_dir("archive", quiet=1)
print("| Workload | Skyledger | Compared with | Result |\n|---|---|---|---|", flush=True)
with tempfile.TemporaryDirectory(prefix="skyledger-bench-") as temporary:
    for chosen in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[chosen](Scratch(os.environ.get("BENCH_DIR") or temporary))
