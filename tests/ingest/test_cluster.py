"""These tests use a real Dask scheduler and worker processes, on the loopback interface."""

import json
import os
import subprocess
import sys

import pytest

from archive import Archive, UsageError
from archive.ingest import cluster as dask_ingest
from archive.store.chunks.packs import PackChunkStore
from tests.ingest.test_failures import fill
from tests.support import count, eventually, image, put, run, tree

DASK = [sys.executable, "-m", "dask"]
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def dask(tmp_path):
    """Yield the scheduler's address, and its two workers."""
    from distributed import Client

    quiet = {"stderr": subprocess.DEVNULL, "cwd": tmp_path}
    file = tmp_path / "scheduler.json"
    processes = [
        subprocess.Popen(
            [*DASK, "scheduler", *LOCAL, "--port", "0", "--scheduler-file", file], **quiet
        )
    ]
    try:
        worker = [
            *DASK,
            "worker",
            *LOCAL,
            "--scheduler-file",
            file,
            "--nthreads",
            "2",
            "--no-nanny",
        ]
        processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        with Client(scheduler_file=file, set_as_default=False) as client:
            client.wait_for_workers(2, 60)
        yield json.loads(file.read_text())["address"], processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_a_killed_workers_files_are_done_by_another(
    cluster, dask, example_folder, example_bytes, tmp_path
):
    (address, workers), db = dask, cluster.new_database()
    fill(example_folder, 1600)
    for n in range(8):  # Every batch then meets the same new layouts, cards and chunks.
        for name in ("desi/spectra-64-5299.fits", "tables/catalogue.fits"):
            put(
                example_folder / f"{n + 2}-{os.path.basename(name)}",
                example_bytes[name] + bytes([n]),
            )
    with Archive(db) as sky:
        sky.ingest(example_folder, include="nothing")
        with sky._database.write(alone=True):  # The lock holds every thread at its first commit.
            ingest = subprocess.Popen(
                [
                    sys.executable,
                    "-m",
                    "archive",
                    "ingest",
                    example_folder,
                    "--scheduler",
                    address,
                    "--db",
                    db,
                ]
            )

            def waiting():
                with sky._database.read() as session:
                    return (
                        session.run("SELECT COUNT(*) FROM pg_locks WHERE NOT granted").scalar() == 4
                    )

            eventually(waiting)
            workers[0].kill()
        assert ingest.wait() == 0
        originals = tree(example_folder)
        assert count(sky, "store_versions") == count(sky, "store_contents") == len(originals)
        sky.export(to=tmp_path / "out")
        assert tree(tmp_path / "out") == originals


def test_workers_write_packs_themselves(
    cluster, dask, example_folder, bucket, tmp_path, monkeypatch
):
    with Archive(cluster.new_database()) as sky:
        sky.init(arrays=tmp_path / "arrays")
        monkeypatch.delattr(PackChunkStore, "put")  # Only this process loses the method.
        sky.ingest(example_folder, scheduler=dask[0])
        sky.export(to=tmp_path / "out")
        assert (tree(tmp_path / "out"), count(sky, "store_chunks")) == (tree(example_folder), 0)
    with Archive(cluster.new_database()) as sky:
        sky.init(arrays=bucket)  # The bucket's variables were set after the workers had started.
        with pytest.raises(UsageError, match="on the worker .* set AWS_ACCESS_KEY_ID"):
            sky.ingest(example_folder, scheduler=dask[0])
        assert len(sky.files()) == 0


def test_a_path_that_workers_cannot_see_is_refused(cluster, dask, tmp_path, monkeypatch):
    monkeypatch.chdir(put(tmp_path / "here/mine/a", image(1)).parent.parent)
    with Archive(cluster.new_database()) as sky, pytest.raises(UsageError, match="cannot see mine"):
        # Only this process can see that folder.
        with dask_ingest.connect_to_cluster(dask[0], sky._database, [b"mine"]):
            pass


def test_sqlite_is_refused(data, tmp_path):
    done = run("ingest", data, "--scheduler", "tcp://127.0.0.1:1", db=tmp_path / "a.db", status=2)
    assert "needs PostgreSQL" in done.stderr
    assert not (tmp_path / "a.db").exists()


def test_a_cluster_that_loses_every_worker_says_so(cluster, dask, data, monkeypatch, caplog):
    (address, workers), db = dask, cluster.new_database()
    monkeypatch.setattr(dask_ingest, "_NO_WORKERS_SECONDS", 1)
    with Archive(db) as sky, pytest.raises(UsageError, match="no workers left"):
        sky.ingest(
            fill(data, 4000), scheduler=address, progress=lambda _: [w.kill() for w in workers]
        )
    assert "no workers left; waiting" in caplog.text
