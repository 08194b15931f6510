"""This module times the jobs that go through many small frames, against the first release."""

import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import REPEATS, WITH_LARGE, Scratch, measure_in_turn, report_speedup
from benchmarks.quick import ROOT, SHORT_JOB_REPEATS, Tree, check_out_commit

FIRST_RELEASE = "1e7c14a"


def _compare_jobs(scratch, count, database, make_database, repeats):
    workload = [scratch.prepare_workload("frames", count)], False
    with tempfile.TemporaryDirectory(dir=scratch.folder) as folder:
        source, ours, theirs = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(3))
        trees = (
            Tree(ROOT, Scratch(ours), make_database),
            Tree(check_out_commit(FIRST_RELEASE, source), Scratch(theirs), make_database),
        )
        for job in (Tree.ingest, Tree.rescan, Tree.export, Tree.verify, Tree.copy):
            now, before = measure_in_turn(
                *(partial(job, tree, *workload) for tree in trees),
                repeats=SHORT_JOB_REPEATS if job is Tree.rescan else repeats,
            )
            label = f"{job.__name__.capitalize()} {count:,} frames, {database}"
            report_speedup(label, now, f"release {FIRST_RELEASE}", before)


def _compare_on_both_databases(scratch, count, repeats):
    from tests.postgres import Cluster

    _compare_jobs(scratch, count, "SQLite", None, repeats)
    cluster = Cluster("max_wal_size=4GB")
    try:
        _compare_jobs(scratch, count, "PostgreSQL", cluster.new_database, repeats)
    finally:
        cluster.remove()


def files(scratch):
    _compare_on_both_databases(scratch, 5000, REPEATS)
    if WITH_LARGE:
        _compare_on_both_databases(scratch, 50_000, repeats=1)
