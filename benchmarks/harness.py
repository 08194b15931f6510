"""This module runs whole processes, and measures their time and memory.

It imports little, since a child's peak memory starts at that of its parent.
"""

import json
import os
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

REPEATS = int(os.environ.get("REPEATS", 3))
WITH_LARGE = os.environ.get("LARGE") != "0"  # This adds the runs at ten times the size.
ARCHIVE_COMMAND = [sys.executable, "-m", "archive"]


class Measurement(NamedTuple):
    seconds: float
    megabytes: float  # This is the peak memory of the largest process.

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def make_module_command(name, *arguments):
    return [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]


def run_probe(*arguments):
    """Run a function of `probes.py` in a new process, and return its result."""
    return json.loads(
        subprocess.check_output(
            make_module_command("probes", *arguments), stderr=subprocess.DEVNULL
        )
    )


def measure_command(command):
    os.sync()  # No run should pay for the writes of the one before.
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    return Measurement(time.perf_counter() - started, usage.ru_maxrss / 1024)


def warm_page_cache(path):
    """Read a file into the page cache, since a virtual machine does not keep it there for long."""
    with open(path, "rb") as file:
        while file.read(1 << 20):
            pass


def drop_from_page_cache(path):
    os.sync()
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measure_in_turn(*makers, repeats=REPEATS):
    """Run commands in turn, and return the median time and the highest memory of each.

    Each maker is a function that prepares one run and returns its command.
    """
    runs = [[measure_command(make()) for make in makers] for _ in range(repeats)]
    return [
        Measurement(
            statistics.median(run.seconds for run in series), max(run.megabytes for run in series)
        )
        for series in zip(*runs, strict=True)
    ]


def print_row(workload, ours, peer="", result=""):
    print(f"| {workload} | {ours} | {peer} | {result} |", flush=True)


def report_speedup(workload, ours, name, peer):
    print_row(workload, ours, f"{name}: {peer}", f"{peer.seconds / ours.seconds:.2f} times as fast")


def report_time_ratio(workload, ours, name, peer):
    print_row(
        workload, ours, f"{name}: {peer}", f"{ours.seconds / peer.seconds:.2f} times the time"
    )


def count_bytes(*paths):
    """Return the total size of these files, and of the files below these folders."""
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    return sum(file.stat().st_size for file in files)


class Scratch:
    """A scratch folder holds the generated workloads and what the benchmarks write."""

    def __init__(self, folder):
        self.folder = Path(folder)

    def prepare_workload(self, name, amount):
        """Return the folder of a workload from `workloads.py`, and generate it if it is missing."""
        path = self.folder / f"{name}-{amount}"
        if not path.exists():
            subprocess.run(make_module_command("workloads", name, path, amount), check=True)
        return path

    def clear_path(self, name):
        """Delete everything whose name starts with `name`, and return the path of that name."""
        path = self.folder / name
        for old in self.folder.glob(f"{name}*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        return path

    def prepare_ingest(self, folder, *options, db="sky.db", packs=False):
        """Return a function that deletes the database and gives the command to ingest into it.

        If `packs` is set, the arrays go into a folder whose name starts with the database's.
        """

        def command():
            path = self.clear_path(db)
            if packs:
                measure_command(
                    [*ARCHIVE_COMMAND, "init", "--db", path, "--arrays", f"{path}.arrays"]
                )
            return [*ARCHIVE_COMMAND, "ingest", folder, "--db", path, *options]

        return command
