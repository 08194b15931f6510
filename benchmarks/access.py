"""This module times the use of files where they lie: through a mount, and as stamps."""

import os
import signal
import statistics
import subprocess
import sys
import time
from contextlib import contextmanager
from functools import partial

from benchmarks.arrays import make_restic_command, prepare_restic_backup
from benchmarks.harness import (
    ARCHIVE_COMMAND,
    REPEATS,
    Measurement,
    measure_command,
    measure_in_turn,
    print_row,
    report_speedup,
    report_time_ratio,
)

_HEADER_BYTES = 2880


def _ingest_everywhere(scratch, folder, *, with_packs=True):
    """Yield the name and the database of each way to store a folder, one at a time."""
    from tests.postgres import Cluster

    measure_command(scratch.prepare_ingest(folder)())
    yield "SQLite", scratch.folder / "sky.db"
    if with_packs:
        measure_command(scratch.prepare_ingest(folder, packs=True)())
        yield "arrays in a folder", scratch.folder / "sky.db"
    scratch.clear_path("sky.db")
    cluster = Cluster("max_wal_size=4GB")
    try:
        url = cluster.new_database()
        measure_command([*ARCHIVE_COMMAND, "ingest", folder, "--db", url])
        yield "PostgreSQL", url
    finally:
        cluster.remove()


@contextmanager
def _mounted(command, point):
    """Run a command that mounts a folder, and give its process once the folder is there."""
    point.mkdir(exist_ok=True)
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            while not os.path.ismount(point):
                if process.poll() is not None:
                    sys.exit(f"failed: {' '.join(map(str, command))}")
                time.sleep(0.01)
            yield process
        finally:
            process.send_signal(signal.SIGINT)  # restic does not unmount on SIGTERM.


def _read_process_figure(process, file, name):
    with open(f"/proc/{process.pid}/{file}") as lines:
        return next(int(line.split()[1]) for line in lines if line.startswith(f"{name}:"))


def _time_through_mount(command, point, program, *, with_start=False):
    """Return the median time of a program on a fresh mount, and the mount's peak memory."""
    times, peaks = [], []
    for _ in range(REPEATS):
        started = time.perf_counter()
        with _mounted(command, point) as process:
            started = started if with_start else time.perf_counter()
            subprocess.run(program, check=True, stdout=subprocess.DEVNULL)
            times.append(time.perf_counter() - started)
            peaks.append(_read_process_figure(process, "status", "VmHWM") / 1024)
    return Measurement(statistics.median(times), max(peaks))


def _read_all_below(folder):
    return ["find", f"{folder}/", "-type", "f", "-exec", "cat", "{}", "+"]


def _time_restic_mount(scratch, folder, point):
    measure_command(prepare_restic_backup(scratch, folder))
    reading = _read_all_below(point / "snapshots" / "latest")
    return _time_through_mount(make_restic_command(scratch, "mount", point), point, reading)


def _report_header_reads(name, command, point):
    """Report the time of a header, and how much the mount reads for it, once it is warmed up."""
    with _mounted(command, point) as process:
        first, *others = sorted(point.iterdir())
        first.read_bytes()
        before, started = _read_process_figure(process, "io", "rchar"), time.perf_counter()
        for path in others:
            with path.open("rb") as frame:
                frame.read(_HEADER_BYTES)
        milliseconds = 1000 * (time.perf_counter() - started) / len(others)
        megabytes = (_read_process_figure(process, "io", "rchar") - before) / 1e6 / len(others)
    # What PostgreSQL sends is not counted as read.
    read = "" if name == "PostgreSQL" else f"{megabytes:.1f} MB read"
    print_row(f"A header through the mount, {name}", f"{milliseconds:.1f} ms", "", read)


def mounts(scratch):
    frames, point = scratch.prepare_workload("images", 10), scratch.folder / "mnt"
    peer = _time_restic_mount(scratch, frames, point)
    for name, db in _ingest_everywhere(scratch, frames):
        command = [*ARCHIVE_COMMAND, "mount", point, "--db", db]
        ours = _time_through_mount(command, point, _read_all_below(point))
        report_speedup(f"Read ten large frames through the mount, {name}", ours, "restic", peer)
        _report_header_reads(name, command, point)
    many = scratch.prepare_workload("frames", 100_000)
    for name, db in _ingest_everywhere(scratch, many, with_packs=False):
        (peer,) = measure_in_turn(partial(list, [*ARCHIVE_COMMAND, "files", "--db", db]))
        command = [*ARCHIVE_COMMAND, "mount", point, "--db", db]
        for program in (["find", point], ["ls", "-lR", point]):
            ours = _time_through_mount(command, point, program, with_start=True)
            job = f"Mount 100,000 files and run `{' '.join(program[:-1])}`, {name}"
            report_time_ratio(job, ours, "`files`", peer)


def _prepare_output(scratch, *arguments):
    return [*ARCHIVE_COMMAND, *arguments, "--to", scratch.clear_path("out")]


def stamps(scratch):
    for name, db in _ingest_everywhere(scratch, scratch.prepare_workload("solved", 100)):
        prepare = partial(_prepare_output, scratch)
        (peer,) = measure_in_turn(partial(prepare, "export", "--db", db), repeats=1)
        cut = "--near", "10.68 41.27", "--cutout", "2arcmin", "--db", db
        (ours,) = measure_in_turn(partial(prepare, "extract", *cut))
        assert len(list((scratch.folder / "out").iterdir())) == 100
        report_speedup(f"100 stamps from 100 large frames, {name}", ours, "their export", peer)
