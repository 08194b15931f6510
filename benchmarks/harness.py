"""Run whole processes and measure them. It imports little: a child's peak memory starts at ours."""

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
ARCHIVE = [sys.executable, "-m", "archive"]


class Run(NamedTuple):
    seconds: float
    megabytes: float  # the peak of the largest process

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def module(name, *arguments):
    return [sys.executable, "-m", f"benchmarks.{name}", *map(str, arguments)]


def probe(*arguments):
    return json.loads(
        subprocess.check_output(module("probes", *arguments), stderr=subprocess.DEVNULL)
    )


def once(command):
    os.sync()  # so that no run pays for the writes of the one before
    started = time.perf_counter()
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        sys.exit(f"failed: {' '.join(map(str, command))}")
    return Run(time.perf_counter() - started, usage.ru_maxrss / 1024)


def cache(path):
    """Read a file into the page cache, where a virtual machine does not keep it for long."""
    with open(path, "rb") as file:
        while file.read(1 << 20):
            pass


def uncache(path):
    os.sync()
    with open(path, "rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def race(*makers, repeats=REPEATS):
    """Medians of commands that take turns. Each maker prepares a run and gives its command."""
    runs = [[once(make()) for make in makers] for _ in range(repeats)]
    return [
        Run(statistics.median(run.seconds for run in own), max(run.megabytes for run in own))
        for own in zip(*runs, strict=True)
    ]


def report(workload, ours, peer="", result=""):
    print(f"| {workload} | {ours} | {peer} | {result} |", flush=True)


def faster(workload, ours, name, peer):
    report(workload, ours, f"{name}: {peer}", f"{peer.seconds / ours.seconds:.2f} times as fast")


def within(workload, ours, name, peer):
    report(workload, ours, f"{name}: {peer}", f"{ours.seconds / peer.seconds:.2f} times the time")


def size(*paths):
    """The bytes in files and folders."""
    files = [file for path in paths for file in (path, *path.rglob("*")) if file.is_file()]
    return sum(file.stat().st_size for file in files)


class Scratch:
    def __init__(self, folder):
        self.folder = Path(folder)

    def workload(self, name, amount):
        path = self.folder / f"{name}-{amount}"
        if not path.exists():
            subprocess.run(module("workloads", name, path, amount), check=True)
        return path

    def fresh(self, name):
        path = self.folder / name
        for old in self.folder.glob(f"{name}*"):
            shutil.rmtree(old) if old.is_dir() else old.unlink()
        return path

    def ingest(self, folder, *options, db="sky.db", packs=False):
        """With `packs`, the arrays lie in a folder, whose name starts as the database's does."""

        def command():
            path = self.fresh(db)
            if packs:
                once([*ARCHIVE, "init", "--db", path, "--arrays", f"{path}.arrays"])
            return [*ARCHIVE, "ingest", folder, "--db", path, *options]

        return command
