"""These tests fill a real file system that is too small for the archive."""

import shutil
import sqlite3
import threading
from contextlib import closing, suppress

import numpy as np
import pytest

from archive import Archive
from tests.support import count, eventually, frame, image, listed, primary, put, run, tree


@pytest.fixture
def small(mount):
    return mount("-t", "tmpfs", "-o", "size=60m", "tmpfs")


def too_large():
    return image(1, (3200, 3200))


def test_a_file_that_does_not_fit_leaves_nothing_and_stops_nothing(small, data):
    put(data / "a.fits", too_large())
    put(data / "b.fits", image(2, (1000, 1000)))
    db = small / "a.db"
    assert "a.fits: damaged: it does not fit" in run("ingest", data, db=db, status=1).stderr
    assert [file["status"] for file in listed("files", db=db)] == ["damaged", "stored"]
    assert shutil.disk_usage(small).used < 15e6


def test_a_reader_that_pins_the_wal_does_not_wedge_it(small, data):
    with Archive(small / "a.db") as sky, closing(sqlite3.connect(small / "a.db")) as reader:
        sky.ingest(put(data / "first.fits", frame("M31", 1)))
        reader.executescript("BEGIN; SELECT COUNT(*) FROM files")
        sky.ingest(put(data / "big.fits", too_large()))
        reader.rollback()
        sky.ingest(put(data / "next.fits", image(2, (1000, 1000))))
        assert list(sky.files()["status"]) == ["damaged", "stored", "stored"]


def test_the_watcher_reports_it_and_goes_on(small, data):
    stop = threading.Event()
    with Archive(small / "a.db") as sky:
        sky.ingest(data)
        watcher = threading.Thread(target=lambda: sky.watch(data, settle=0, stop=stop))
        watcher.start()
        try:
            put(small.parent / "big.fits", too_large()).rename(data / "big.fits")
            eventually(lambda: "does not fit" in str(sky.status()["failures"]))
            put(data / "next.fits", image(2, (1000, 1000)))
            eventually(lambda: len(sky.files(status="stored")))
        finally:
            stop.set()
            watcher.join()


def test_a_full_disk_can_be_read_and_cleared(small, data, tmp_path):
    put(data / "a.fits", image(1, (1000, 1000)))
    put(data / "b.fits", frame("M31", 1))
    db = small / "a.db"
    run("ingest", data, db=db)
    with suppress(OSError), open(small / "filler", "wb", buffering=0) as filler:
        while filler.write(bytes(4096)):
            pass
    assert len(listed("search", "--object", "M31", db=db)) == 1
    assert listed("sql", "SELECT COUNT(*) AS n FROM files", db=db) == [{"n": 2}]
    run("export", "--to", tmp_path / "out", db=db)
    run("copy", tmp_path / "copy.db", db=db)
    assert tree(tmp_path / "out") == tree(data)
    run("forget", "a.fits", "--yes", db=db)
    assert shutil.disk_usage(small).free > 6e6


def test_a_copy_is_one_file_even_where_it_barely_fits(small, lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", image(1, (2600, 2600))))
    lite.copy(small / "backup.db")
    assert [path.name for path in small.iterdir()] == ["backup.db"]
    run("verify", db=shutil.copy(small / "backup.db", tmp_path / "restored.db"))


def test_a_large_file_that_fails_late_leaves_no_chunks(sky, data, monkeypatch):
    whole = image(1, (3000, 1000)) + primary()
    sky.ingest(put(data / "a.fits", whole))
    stored = count(sky, "store_chunks")
    sky.forget("a.fits", yes=True)
    monkeypatch.setattr("archive.formats.fits.Fits.healpix", lambda *_: np.zeros(0)[0])
    assert (sky.ingest(data).not_archived, stored > 16) == (1, True)
    assert (count(sky, "store_chunks"), count(sky, "store_claims")) == (0, 0)
