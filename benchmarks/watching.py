"""This module measures the watcher's delay, its memory and its cost when idle."""

import os
import sqlite3
import subprocess
import time
from contextlib import closing, contextmanager
from pathlib import Path

from benchmarks.harness import ARCHIVE_COMMAND, print_row

SETTLE_SECONDS = 1.0
IDLE_SECONDS = 20
RESCAN_SECONDS = 300  # This is the watcher's default.


@contextmanager
def _run_watcher(folder, db):
    command = [*ARCHIVE_COMMAND, "watch", folder, "--db", db, "--settle", str(SETTLE_SECONDS)]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            while (
                subprocess.run(
                    [*ARCHIVE_COMMAND, "status", "--db", db], capture_output=True
                ).stdout.count(b"watching")
                < 1
            ):
                time.sleep(0.2)
            yield process
        finally:
            process.terminate()


def _wait_for_files(db, count):
    deadline = time.monotonic() + 900
    with closing(sqlite3.connect(db)) as connection:
        while (connection.execute("SELECT MAX(id) FROM files").fetchone()[0] or 0) < count:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def _read_cpu_seconds(process):
    fields = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def _read_resident_megabytes(process):
    return (
        int(Path(f"/proc/{process.pid}/statm").read_text().split()[1])
        * os.sysconf("SC_PAGESIZE")
        / 2**20
    )


def watch(scratch):
    sources = sorted(scratch.prepare_workload("frames", 100_000).glob("*/*"))
    folder, db = scratch.clear_path("inbox"), scratch.clear_path("watched.db")
    folder.mkdir()
    with _run_watcher(folder, db) as process:
        delays, memory = [], []
        for n, source in enumerate(sources[:20], 1):
            (folder / source.name).write_bytes(source.read_bytes())
            started = time.perf_counter()
            _wait_for_files(db, n)
            delays.append(time.perf_counter() - started - SETTLE_SECONDS)
        late = sorted(delays)[18]
        print_row("Watch: delay past the settle time, 95th percentile", f"{late:.2f} s")
        for n, source in enumerate(sources[20:], 21):
            (folder / source.name).write_bytes(source.read_bytes())
            if n % 10_000 == 0:
                _wait_for_files(db, n)
                memory.append(_read_resident_megabytes(process))
        listed = ", ".join(f"{memory[n]:.0f}" for n in (1, 4, 9))
        print_row("Watch: memory after 20,000, 50,000 and 100,000 arrivals", f"{listed} MB")
        time.sleep(2)
        before = _read_cpu_seconds(process)
        time.sleep(IDLE_SECONDS)
        idle = (_read_cpu_seconds(process) - before) / IDLE_SECONDS
    # The watcher scans once in each period. That is charged as a whole `ingest` process.
    started = time.perf_counter()
    subprocess.run(
        [*ARCHIVE_COMMAND, "ingest", folder, "--db", db], capture_output=True, check=True
    )
    share = 100 * (idle + (time.perf_counter() - started) / RESCAN_SECONDS)
    print_row("Watch: idle with 100,000 files, scans included", f"{share:.2f}% of a core")
    scratch.clear_path("inbox")
