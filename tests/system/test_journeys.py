"""The main commands work from start to end, and keep their guarantees, on this system."""

import gzip
import re
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import Future
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from archive import Archive
from tests.support import COMMAND, ROOT, eventually, frame, image, listed, names, put, run, tree
from tests.system.support import IS_WINDOWS, command_started, held_exclusively, windows_only


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def watching(folder, **options):
    """Watch a folder during the block, and yield the list of the outcomes."""
    stop, outcomes = threading.Event(), []
    folder.mkdir(exist_ok=True)
    with Archive() as sky:
        sky.init()
        options |= {"settle": 0.1, "stop": stop, "progress": outcomes.append}
        thread = threading.Thread(target=sky.watch, args=[folder], kwargs=options)
        thread.start()
        try:
            eventually(lambda: sky.status()["watches"])
            yield outcomes
        finally:
            stop.set()
            thread.join()


@pytest.mark.parametrize("arrays", ["database", "folder"])
@pytest.mark.thorough("database")
def test_from_ingest_to_forget(example_folder, arrays):
    originals = tree(example_folder)
    run("init", *(["--arrays", "arrays"] if arrays == "folder" else []))
    run("ingest", example_folder)
    run("label", "m42_V.fits", "--set", "OBSERVER=Zoë")
    assert names({"path": [row["path"] for row in listed("search", "--object", "M42")]}) == [
        "m42_R.fits",
        "m42_V.fits",
    ]
    run("extract", "--near", "M42", "--cutout", "10arcsec", "--to", "stamps")
    run("build", "cmunipack", "--kind", "cmunipack", "--to", "built")
    assert tree("stamps") and tree("built")
    run("copy", "backup.db")
    run("verify", "--originals", example_folder)
    shutil.rmtree(example_folder)
    run("forget", "--path", "*", "--yes")
    assert listed("files") == [] and not list(Path("arrays").glob("*/*"))
    run("export", "--to", "out", db="backup.db")
    assert tree("out") == originals


@pytest.mark.parametrize("revision", ["0001", "0002"])
@pytest.mark.thorough("0002")
def test_an_archive_of_an_earlier_release_is_upgraded(revision):
    packed = (ROOT / f"tests/fixtures/archive-{revision}.db.gz").read_bytes()
    Path("archive.db").write_bytes(gzip.decompress(packed))
    run("upgrade")
    run("verify")
    assert listed("search")


def test_two_ingests_with_workers_store_each_file_once_although_one_is_killed(data):
    for n in range(600):
        put(data / f"{n:03}.fits", frame("M1", n))
    run("init", "--arrays", "arrays")
    ingest = ("ingest", data, "--workers", 2)
    with command_started(*ingest, db="archive.db") as survivor, Archive() as sky:
        with command_started(*ingest, db="archive.db"):
            eventually(lambda: len(sky.files(limit=1)))
        assert survivor.wait(timeout=300) == 0, survivor.stderr.read()
        assert list(sky.files()["version"]) == [1] * 600
        assert len(sky.verify(data, originals=True)) == 0


@pytest.mark.thorough("")
def test_workers_share_an_export_and_a_verify(data, monkeypatch):
    monkeypatch.setattr("archive.store.workers.batches._MIN_FILES_FOR_WORKERS", 1)
    monkeypatch.setattr("archive.store.workers.batches.choose_worker_count", lambda database: 2)
    monkeypatch.setattr(Future, "cancel", lambda future: False)  # The command takes nothing back.
    run("ingest", *(put(data / f"{n}.fits", image(n)) for n in range(20)))
    run("export", "--to", "out")
    assert "Checked 20 versions" in run("verify").stderr and tree("out") == tree(data)


def test_the_watcher_waits_for_a_writer_and_follows_a_rename(data):
    with watching(data) as outcomes:
        with (data / "a.fits").open("wb", buffering=0) as stream:
            stream.write(image(1)[:3000])
            put(data / "night/b.fits", image(2))
            eventually(lambda: outcomes)
            time.sleep(0.3)
            stream.write(image(1)[3000:])
        eventually(lambda: len(outcomes) == 2)
        (data / "a.fits").rename(data / "c.fits")
        eventually(lambda: outcomes[-1].action == "moved")
    stored = [(Path(one.path).name, one.status) for one in outcomes if one.action != "absent"]
    assert stored == [("b.fits", "stored"), ("a.fits", "stored"), ("c.fits", "stored")]


def test_the_watcher_runs_a_command_on_each_file(data):
    move = f'"{sys.executable}" -c "import os, sys; os.rename(sys.argv[1], \'done\')" {{}}'
    with watching(data, exec=move):
        put(data / "M31 & M32.fits", image(1))
        eventually(Path("done").exists)
    assert Path("done").read_bytes() == image(1)


@windows_only
def test_a_locked_file_is_tried_again(data, monkeypatch):
    monkeypatch.setattr("archive.ingest.settle._MAX_WRITER_WAIT_SECONDS", 0)
    monkeypatch.setattr("archive.system.windows.handles._PATIENCE_SECONDS", 0.1)
    path = put(data / "a.fits", image(1))
    with held_exclusively(path):
        assert (
            "a.fits: damaged: another program has locked it" in run("ingest", data, status=1).stderr
        )
    with watching(data / "new") as outcomes:
        path = path.rename(data / "new/a.fits")
        with held_exclusively(path):
            time.sleep(2)
        eventually(lambda: outcomes)
    assert [(one.status, one.action) for one in outcomes] == [("stored", "new")]


def test_the_watcher_goes_on_although_nobody_reads_its_log(data):
    for n in range(320):  # Their lines are more than any pipe holds.
        put(data / f"{n:0100}.fits", b"SIMPLE  =")
    put(data / "$Recycle.Bin/deleted.fits", image(1))
    run("init")
    with command_started("watch", data, "--settle", 0.1, db="archive.db"), Archive() as sky:
        eventually(lambda: len(sky.files()) == 320)
        put(data / "last.fits", image(2))
        assert names(eventually(lambda: sky.files(status="stored") or None)) == ["last.fits"]


def test_the_server_answers_although_nobody_reads_its_log(data):
    run("ingest", put(data / "α Cen.fits", frame("M1", 1)))
    with command_started("serve", "--port", 0, db="archive.db") as server:
        address = eventually(lambda: re.search(r"http://\S+", server.stderr.readline()))[0]
        with httpx.Client(base_url=address, timeout=120, trust_env=False) as client:
            for _ in range(40):
                assert client.get(f"/static/style.css?{'x' * 2000}").status_code == 200
            assert "α Cen.fits" in client.get("/search?object=M1").text
            assert client.get("/api/files/1/download").content == frame("M1", 1)


def test_redirected_output_is_utf8_and_a_quoted_glob_is_not_expanded(data):
    run("ingest", put(data / "α 5°.fits", frame("M1", 1)))
    put(Path("decoy.fits"), b"")
    done = subprocess.run([*COMMAND, "show", "α 5°.fits"], capture_output=True, check=True)
    assert "α 5°.fits" in done.stdout.decode()
    done = subprocess.run([*COMMAND, "files", "--path", "*.fits"], capture_output=True, check=True)
    assert "α 5°.fits" in done.stdout.decode()


def test_a_reader_that_leaves_early_causes_no_message():
    run("init")
    rows = (
        "WITH RECURSIVE n(i) AS (VALUES (1) UNION SELECT i + 1 FROM n LIMIT 200000) SELECT i FROM n"
    )
    with command_started("sql", rows, "--format", "csv", db="archive.db") as process:
        assert process.stdout.readline() == "i\n"
        process.stdout.close()
        assert (process.wait(timeout=120), process.stderr.read()) == (0, "")


def test_long_paths_are_stored_and_exported(tmp_path):
    deep = Path(*["n" * 100] * 3, "a.fits")
    top = Path(f"\\\\?\\{tmp_path}") if IS_WINDOWS else tmp_path
    put(top / "in" / deep, image(1))
    put(top / "in/b.fits", image(2))
    run("ingest", "in")
    run("verify", "--originals", "in")
    run("export", "--to", "out")
    assert (top / "out" / deep).read_bytes() == image(1)


def test_names_that_windows_forbids_are_changed_with_a_note(data):
    run("ingest", put(data / "a.fits", frame("CON", 1, FILTER="Ha: 3nm")))
    said = run("export", "--layout", "{object}/{band}/aux.{name}.", "--to", "out").stderr
    assert list(tree("out")) == [
        Path("CON_/Ha_ 3nm", "aux_.a.fits_" if IS_WINDOWS else "aux.a.fits.")
    ]
    assert "CON is written as CON_" in said and ("aux_.a.fits_" in said) == IS_WINDOWS


@windows_only
def test_backslashes_wildcards_and_any_case_can_be_typed(data):
    put(data / "Night [1]/M31.fits", frame("M31", 1))
    put(data / "Night [1]/bad/b.fits", frame("M31", 2))
    run("ingest", r"DATA\night [1]\*.FITS")
    run("ingest", str(data).lower(), "--exclude", r"Night*\bad")
    (found,) = listed("files", "--path", r"NIGHT*\*.fits")
    assert found["path"] == (data / "Night [1]/M31.fits").resolve().as_posix()
    (data / "Night [1]").rename(data / "other").rename(data / "NIGHT [1]")
    assert "1 moved" in run("ingest", data, "--exclude", "bad").stderr
    shutil.rmtree(data)
    run("export", r"night [1]\m31.FITS", "--layout", r"{object}\{name}", "--to", r"out\a")
    assert list(tree("out")) == [Path("a/M31/M31.fits")]


@windows_only
@pytest.mark.parametrize("place", ["other_drive", "share"])
def test_files_and_the_archive_may_lie_on_another_drive_or_a_share(data, place, request):
    root = request.getfixturevalue(place)
    db = root / "archive.db"
    run("init", "--arrays", "arrays", db=db)
    run("ingest", put(root / "a.fits", image(1)), put(data / "b.fits", image(2)), db=db)
    assert "2 unchanged" in run("ingest", root / "A.FITS", data, db=db).stderr
    run("verify", "--originals", root / "a.fits", db=db)
    run("export", "--to", root / "out", db=db)
    assert sorted(tree(root / "out").values()) == sorted([image(1), image(2)])


@windows_only
def test_mount_says_that_it_is_not_available():
    run("init")
    assert "not available on Windows" in run("mount", "here", status=2).stderr
