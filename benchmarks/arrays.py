"""This module times large arrays, kept in the database or in a folder, and their backups."""

import os
import shutil
import subprocess
import sys

from benchmarks.harness import ARCHIVE, faster, once, probe, race, report, size, within

HOMES = {"in the database": "sky.db", "in a folder": "packed.db"}


def _require(program, package):
    if not shutil.which(program):
        sys.exit(f"{program} is not installed: apt-get install {package}")


def _megabytes(count):
    return f"{count / 1e6:.0f} MB"


def _stored(scratch, db):
    return size(*scratch.folder.glob(f"{db}.arrays"), scratch.folder / db)


def _in_and_out(scratch, folder, label):
    """Compare ingest and export with restic. Return the ingest with arrays in the database."""
    _require("restic", "restic")
    os.environ["RESTIC_PASSWORD"] = "benchmark"
    restic = ["restic", "--quiet", "--no-cache", "--repo", scratch.folder / "repo"]

    def backup():
        scratch.clear_path("repo")
        subprocess.run([*restic, "init"], check=True, stdout=subprocess.DEVNULL)
        return [*restic, "backup", folder]

    def export(db):
        return lambda: [
            *ARCHIVE,
            "export",
            "--db",
            scratch.folder / db,
            "--to",
            scratch.clear_path("out"),
        ]

    *ingests, peer = race(
        scratch.prepare_ingest(folder),
        scratch.prepare_ingest(folder, db="packed.db", packs=True),
        backup,
    )
    for storage, ours in zip(HOMES, ingests, strict=True):
        faster(f"Ingest {label}, arrays {storage}", ours, "restic backup", peer)
    *exports, peer = race(
        *map(export, HOMES.values()),
        lambda: [*restic, "restore", "latest", "--target", scratch.clear_path("out")],
    )
    for storage, ours in zip(HOMES, exports, strict=True):
        faster(f"Export, arrays {storage}", ours, "restic restore", peer)
    return ingests[0]


def _sizes(scratch, name, peer):
    for storage, db in HOMES.items():
        ours = _stored(scratch, db)
        result = f"{ours / peer:.3f} of the size"
        report(
            f"The archive, arrays {storage}",
            _megabytes(ours),
            f"{name}: {_megabytes(peer)}",
            result,
        )


def _clear(scratch):
    for name in ("out", "repo", "backup.db", *HOMES.values()):
        scratch.clear_path(name)


def desi(scratch):
    folder = scratch.prepare_workload("desi", 2950)
    full = _in_and_out(scratch, folder, "a 1 GB DESI file")
    _sizes(scratch, "the file", size(folder))
    (index,) = race(scratch.prepare_ingest(folder, "--index-only", db="index.db"))
    faster("`--index-only` on it", index, "the ingest into the database", full)
    for storage, db in HOMES.items():
        whole, one = probe("extract", scratch.folder / db)
        report(
            f"Extract one target in Python, arrays {storage}",
            f"{one:.3f} s",
            f"export: {whole:.2f} s",
            f"1/{whole / one:.0f} of the time",
        )
    _clear(scratch)


def images(scratch):
    _require("fpack", "libcfitsio-bin")
    folder = scratch.prepare_workload("images", 10)
    _in_and_out(scratch, folder, "ten 26-megapixel frames")
    # fpack is lossless for integer pixels.
    packed = (subprocess.check_output(["fpack", "-S", path]) for path in folder.iterdir())
    _sizes(scratch, "fpack", sum(map(len, packed)))
    _clear(scratch)


def backups(scratch):
    """Time a first copy of ten large frames and 10,000 small ones, and its later refreshes.

    Before a refresh, 1% is added to both the files and the bytes.
    """
    folders = scratch.prepare_workload("images", 10), scratch.prepare_workload("frames", 10_000)
    db = scratch.folder / "packed.db"
    copy = [*ARCHIVE, "copy", scratch.folder / "backup.db", "--db", db]
    once([*scratch.prepare_ingest(folders[0], db=db.name, packs=True)(), folders[1]])
    (first,) = race(lambda: [*copy, "--arrays", f"{scratch.clear_path('backup.db')}.arrays"])
    report("A first copy of the ten frames and 10,000 small ones, folder to folder", first)
    nights = iter(range(1, 100))

    def catch_up():
        once([*ARCHIVE, "ingest", scratch.prepare_workload("night", next(nights)), "--db", db])
        return copy

    refresh, idle = race(catch_up, lambda: copy)
    within("Refresh it after 1% was added", refresh, "the first copy", first)
    within("Refresh it when nothing was", idle, "the first copy", first)
    _clear(scratch)
