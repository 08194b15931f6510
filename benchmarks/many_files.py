"""This module times the jobs that go through many small frames, against the first release."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import (
    REPEATS,
    WITH_LARGE,
    Scratch,
    make_module_command,
    measure_in_turn,
    report_speedup,
    report_time_ratio,
)
from benchmarks.quick import ROOT, SHORT_JOB_REPEATS, Tree, check_out_commit

FIRST_RELEASE = "1e7c14a"
_JOBS = Tree.ingest, Tree.rescan, Tree.export, Tree.verify, Tree.copy


def _time_jobs(scratch, count, system, make_database=None, on_sqlite=None):
    """Time each job, and return its measurement by job.

    Each is compared with the first release, and the ingest with ccdproc too. If the measurements
    `on_sqlite` are given, it is compared only with those.
    """
    frames, found = scratch.prepare_workload("frames", count), {}
    with tempfile.TemporaryDirectory(dir=scratch.folder) as folder:
        source, ours, theirs = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(3))
        today = Tree(ROOT, Scratch(ours), make_database)
        first = Tree(check_out_commit(FIRST_RELEASE, source), Scratch(theirs), make_database)
        for job in _JOBS:
            rivals = {f"release {FIRST_RELEASE}": partial(job, first, [frames], False)}
            if job is Tree.ingest:
                rivals["ccdproc"] = partial(make_module_command, "peers", "ccdproc", frames)
            repeats = REPEATS if count <= 5000 else 1
            found[job], *others = measure_in_turn(
                partial(job, today, [frames], False),
                *(() if on_sqlite else rivals.values()),
                repeats=SHORT_JOB_REPEATS if job is Tree.rescan else repeats,
            )
            label = f"{job.__name__.capitalize()} {count:,} frames, {system}"
            for name, other in zip(rivals, others, strict=False):
                report_speedup(label, found[job], name, other)
            if on_sqlite:
                report_time_ratio(label, found[job], "SQLite", on_sqlite[job])
    return found


def files(scratch):
    from tests.postgres import Cluster

    cluster = Cluster("max_wal_size=4GB")
    try:
        _time_jobs(scratch, 5000, "SQLite")
        _time_jobs(scratch, 5000, "PostgreSQL", cluster.new_database)
        if WITH_LARGE:
            # On PostgreSQL, the first release would take ten minutes for so many.
            on_sqlite = _time_jobs(scratch, 50_000, "SQLite")
            _time_jobs(scratch, 50_000, "PostgreSQL", cluster.new_database, on_sqlite)
    finally:
        cluster.remove()
