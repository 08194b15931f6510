"""This module times large arrays, kept in the database or in a folder, and their backups."""

import os
import shutil
import subprocess
import sys
from functools import partial

from benchmarks.harness import (
    ARCHIVE_COMMAND,
    REPEATS,
    WITH_LARGE,
    count_bytes,
    make_module_command,
    measure_command,
    measure_in_turn,
    print_row,
    report_speedup,
    report_time_ratio,
    run_probe,
)

DATABASES_BY_STORAGE = {"in the database": "sky.db", "in a folder": "packed.db"}


def require_program(program, package):
    if not shutil.which(program):
        sys.exit(f"{program} is not installed: apt-get install {package}")


def _format_megabytes(count):
    return f"{count / 1e6:.0f} MB"


def _measure_archive_bytes(scratch, db):
    return count_bytes(*scratch.folder.glob(f"{db}.arrays"), scratch.folder / db)


def make_restic_command(scratch, *words):
    require_program("restic", "restic")
    os.environ["RESTIC_PASSWORD"] = "benchmark"
    return ["restic", "--quiet", "--no-cache", "--repo", scratch.folder / "repo", *words]


def prepare_restic_backup(scratch, *folders):
    """Make an empty repository, and return the command that backs folders up into it."""
    scratch.clear_path("repo")
    measure_command(make_restic_command(scratch, "init"))
    return make_restic_command(scratch, "backup", *folders)


def _time_ingest_and_export(scratch, folder, label):
    """Compare ingest and export with restic. Return the ingest with arrays in the database."""

    def export(db):
        return lambda: [
            *ARCHIVE_COMMAND,
            "export",
            "--db",
            scratch.folder / db,
            "--to",
            scratch.clear_path("out"),
        ]

    *ingests, peer = measure_in_turn(
        scratch.prepare_ingest(folder),
        scratch.prepare_ingest(folder, db="packed.db", packs=True),
        partial(prepare_restic_backup, scratch, folder),
    )
    for storage, ours in zip(DATABASES_BY_STORAGE, ingests, strict=True):
        report_speedup(f"Ingest {label}, arrays {storage}", ours, "restic backup", peer)
    *exports, peer = measure_in_turn(
        *map(export, DATABASES_BY_STORAGE.values()),
        lambda: make_restic_command(
            scratch, "restore", "latest", "--target", scratch.clear_path("out")
        ),
    )
    for storage, ours in zip(DATABASES_BY_STORAGE, exports, strict=True):
        report_speedup(f"Export, arrays {storage}", ours, "restic restore", peer)
    return ingests[0]


def _report_sizes(scratch, name, peer):
    for storage, db in DATABASES_BY_STORAGE.items():
        ours = _measure_archive_bytes(scratch, db)
        result = f"{ours / peer:.3f} of the size"
        print_row(
            f"The archive, arrays {storage}",
            _format_megabytes(ours),
            f"{name}: {_format_megabytes(peer)}",
            result,
        )


def _remove_outputs(scratch):
    for name in ("out", "repo", "backup.db", *DATABASES_BY_STORAGE.values()):
        scratch.clear_path(name)


def desi(scratch):
    folder = scratch.prepare_workload("desi", 2950)
    full = _time_ingest_and_export(scratch, folder, "a 1 GB DESI file")
    _report_sizes(scratch, "the file", count_bytes(folder))
    (index,) = measure_in_turn(scratch.prepare_ingest(folder, "--index-only", db="index.db"))
    report_speedup("`--index-only` on it", index, "the ingest into the database", full)
    for storage, db in DATABASES_BY_STORAGE.items():
        whole, one = run_probe("extract", scratch.folder / db)
        print_row(
            f"Extract one target in Python, arrays {storage}",
            f"{one:.3f} s",
            f"export: {whole:.2f} s",
            f"1/{whole / one:.0f} of the time",
        )
    _remove_outputs(scratch)


def _time_gigabytes(scratch, cluster, count):
    folders = [scratch.prepare_workload("desi", 2950 - n) for n in range(count)]

    def ingest(make_database):
        arrays = f"{scratch.clear_path('packed.db')}.arrays"
        db = ["--db", make_database()]
        measure_command([*ARCHIVE_COMMAND, "init", "--arrays", arrays, *db])
        return [*ARCHIVE_COMMAND, "ingest", *folders, *db]

    ours = {
        "SQLite": partial(ingest, lambda: scratch.folder / "packed.db"),
        "PostgreSQL": partial(ingest, cluster.new_database),
    }
    if count == 1:
        ours["only hashing, compressing and writing"] = lambda: make_module_command(
            "peers", "bare_store", *folders, scratch.clear_path("packed.db")
        )
    *found, peer = measure_in_turn(
        *ours.values(),
        partial(prepare_restic_backup, scratch, *folders),
        repeats=REPEATS if count == 1 else 1,
    )
    for name, run in zip(ours, found, strict=True):
        report_speedup(f"Ingest {count} GB, arrays in a folder, {name}", run, "restic backup", peer)
    _remove_outputs(scratch)


def gigabytes(scratch):
    from tests.postgres import Cluster

    cluster = Cluster()
    try:
        for count in (1, 10) if WITH_LARGE else (1,):
            _time_gigabytes(scratch, cluster, count)
    finally:
        cluster.remove()


def images(scratch):
    require_program("fpack", "libcfitsio-bin")
    folder = scratch.prepare_workload("images", 10)
    _time_ingest_and_export(scratch, folder, "ten 26-megapixel frames")
    # fpack is lossless for integer pixels.
    packed = scratch.clear_path("out")
    with packed.open("wb") as stream:  # This process must stay small, as `harness.py` explains.
        for path in folder.iterdir():
            subprocess.run(["fpack", "-S", path], stdout=stream, check=True)
    _report_sizes(scratch, "fpack", count_bytes(packed))
    _remove_outputs(scratch)


def backups(scratch):
    """Time a first copy of ten large frames and 10,000 small ones, and its later refreshes.

    Before a refresh, 1% is added to both the files and the bytes.
    """
    folders = scratch.prepare_workload("images", 10), scratch.prepare_workload("frames", 10_000)
    db = scratch.folder / "packed.db"
    copy = [*ARCHIVE_COMMAND, "copy", scratch.folder / "backup.db", "--db", db]
    measure_command([*scratch.prepare_ingest(folders[0], db=db.name, packs=True)(), folders[1]])
    (first,) = measure_in_turn(
        lambda: [*copy, "--arrays", f"{scratch.clear_path('backup.db')}.arrays"]
    )
    print_row("A first copy of the ten frames and 10,000 small ones, folder to folder", first)
    nights = iter(range(1, 100))

    def catch_up():
        measure_command(
            [
                *ARCHIVE_COMMAND,
                "ingest",
                scratch.prepare_workload("night", next(nights)),
                "--db",
                db,
            ]
        )
        return copy

    refresh, idle = measure_in_turn(catch_up, lambda: copy)
    report_time_ratio("Refresh it after 1% was added", refresh, "the first copy", first)
    report_time_ratio("Refresh it when nothing was", idle, "the first copy", first)
    _remove_outputs(scratch)
