"""These tests run `tests/system` on a Windows Python, and carry archives between the two systems.

`make test-windows` runs them.
"""

import json
import shutil

import pytest

from tests import wine
from tests.support import ROOT, SHARED, content, frame, listed, needs_samples, put, run, tree


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    """Return a folder that holds the drive D: and the share //nas/astro of a running Wine."""
    try:
        wine.set_up()
    except wine.UnavailableError as error:
        pytest.skip(f"Windows cannot be tested, since {error}")
    folder = tmp_path_factory.mktemp("wine")
    devices = {"d:": folder / "drive", "unc/nas/astro": folder / "share"}
    for device in devices.values():
        device.mkdir()
    with wine.running(devices):
        yield folder


def on_windows(*arguments, cwd, status=0):
    done = wine.python("-m", "archive", *arguments, cwd=cwd, status=status)
    assert "Traceback" not in done.stderr
    return done


def test_the_system_suite_passes(scratch, pytestconfig):
    # The tests are copied, so that they import the wheel and not the checkout.
    shutil.copytree(ROOT / "tests", scratch / "tests", ignore=shutil.ignore_patterns("__pycache__"))
    slowest = "nobody_reads or leaves_early or two_ingests"
    options = ["--thorough"] if pytestconfig.getoption("thorough") else ["-k", f"not ({slowest})"]
    places = {"TEST_OTHER_DRIVE": "D:\\", "TEST_SHARE": "\\\\nas\\astro"}
    options += ["-q", "-rs", "--tb=short", "--durations=5"]
    done = wine.python("-m", "pytest", *options, "tests/system", cwd=scratch, **places)
    print(done.stdout)
    assert " passed" in done.stdout


def test_an_archive_moves_to_windows_and_back(scratch, example_folder, tmp_path):
    originals = tree(example_folder)
    odd = {b"T21:30:00.fits": "T21_30_00.fits", b"aux.fits": "aux_.fits", b"caf\xe9": "caf_"}
    for seed, name in enumerate(odd):
        put(example_folder / name.decode(errors="surrogateescape"), frame("M1", seed))
    db = tmp_path / "made/archive.db"
    run("init", "--arrays", db.parent / "arrays", db=db)
    run("ingest", example_folder, db=db)

    moved = shutil.move(db.parent, scratch / "drive/moved")
    put(scratch / "drive/new/α Cen.fits", frame("alf Cen", 9))
    on_windows("ingest", "D:\\new", cwd=moved)
    assert "Compared 1 file on" in on_windows("verify", "--originals", cwd=moved).stderr
    said = on_windows("export", "--path", f"{example_folder}/*", "--to", "out", cwd=moved).stderr
    assert all(f"is written as {name}," in said for name in odd.values())
    renamed = {
        (moved / name).relative_to(moved): frame("M1", n) for n, name in enumerate(odd.values())
    }
    assert tree(moved / "out") == originals | renamed

    db = shutil.move(moved, tmp_path / "back") / "archive.db"
    run("ingest", put(tmp_path / "later.fits", frame("M2", 10)), db=db)
    run("verify", db=db)
    assert [row["path"] for row in listed("search", "--object", "alf Cen", db=db)] == [
        "D:/new/α Cen.fits"
    ]
    run("export", "D:\\new\\α Cen.fits", "later.fits", "--to", tmp_path / "both", db=db)
    assert (tmp_path / "both/D/new/α Cen.fits").read_bytes() == frame("alf Cen", 9)


@needs_samples
@pytest.mark.thorough("")
def test_both_systems_read_the_real_files_alike(scratch, tmp_path):
    folders = [SHARED / name for name in ("samples", "wild/files", "tables/files")]
    ingest = ("ingest", "--keep-others", "--db")
    run(*ingest, "linux.db", *folders, cwd=tmp_path, status=1)  # Two files are cut short.
    on_windows(*ingest, "windows.db", *map(wine.windows_path, folders), cwd=tmp_path, status=1)
    run("verify", db="windows.db", cwd=tmp_path)
    on_windows("verify", "--db", "linux.db", cwd=tmp_path)
    run("export", "--to", "on-linux", db="windows.db", cwd=tmp_path)
    on_windows("export", "--to", "on-windows", "--db", "linux.db", cwd=tmp_path)
    exported = tree(tmp_path / "on-linux")
    assert len(exported) > 380 and exported == tree(tmp_path / "on-windows")
    assert all(held == content(SHARED / path) for path, held in exported.items())
    summary = ("summary", "--by", "kind,band,night", "--db")
    there = on_windows(*summary, "windows.db", "--format", "json", cwd=tmp_path)
    here = listed(*summary, "linux.db", cwd=tmp_path)
    assert [pytest.approx(row) for row in json.loads(there.stdout)] == here
