"""These tests cover files of no known kind, and what an ingest prints while it runs."""

import gzip
import os
import pty
import re
import subprocess

import pytest
from fastapi.testclient import TestClient

from archive.server import create_app
from tests.support import COMMAND, frame, put, run

FOREIGN = {
    "night.log": b"dew at 3\n",
    "empty.txt": b"",
    "a.jpg": b"\xff\xd8" + bytes(3 << 20),
    "b.JPG": b"\xff\xd8",
    "logs.tar.gz": gzip.compress(b"private words" * 99, mtime=7),
}


@pytest.fixture
def folder(data):
    for name, raw in (FOREIGN | {"light.fits": frame("M1", 1)}).items():
        put(data / name, raw)
    return data


def test_they_are_summed_up_until_they_are_asked_for(sky, db, folder, tmp_path):
    put(folder / "bad.fits", b"no FITS")
    told = run("ingest", folder, db=db, status=1).stderr
    assert "5 files of no known kind (2 .jpg, " in told and "--keep-others" in told
    assert "night.log" not in told and "bad.fits: unrecognised" in told
    assert [os.path.basename(one["path"]) for one in sky.status()["failures"]] == ["bad.fits"]
    assert sky.ingest(folder, keep_others=True).counts["other", "stored"] == 6
    assert (
        sky.ingest(folder, reread=True).not_archived == len(sky.verify(folder, originals=True)) == 0
    )
    put(folder / "night.log", b"dew at 3\nclouds at 4\n")
    put(folder / "light.fits", bytes(5760))
    assert sky.ingest(folder).not_archived == 2
    assert "only --keep-others" in sky.files(path="night.log")[0]["reason"]
    # Zeros in place of a frame are damage.
    assert sky.ingest(folder, keep_others=True).not_archived == 1
    assert sky.export("night.log", to=tmp_path)[0].read_bytes().endswith(b"at 4\n")
    put(folder / "night.log", b"")
    sky.ingest(folder, keep_others=True)
    assert sky.export("night.log", to=tmp_path / "emptied")[0].read_bytes() == b""
    for _ in "again":
        sky.export(*FOREIGN, to=tmp_path / "out", version=1)
    assert {name: (tmp_path / "out" / name).read_bytes() for name in FOREIGN} == FOREIGN
    assert sky.status()["lacking"]["name"] == 0


def test_the_server_offers_them_only_if_it_is_told_to(sky, folder):
    sky.ingest(folder, keep_others=True)
    number = sky.show("night.log")["id"]
    query = "/tap/sync?LANG=ADQL&QUERY=SELECT path FROM files"
    listings = [
        "/",
        "/api/files",
        "/api/files?kind=other",
        "/api/export",
        "/api/extract?merge=true",
        query,
    ]
    own = [f"/file/{number}", f"/api/files/{number}", f"/api/files/{number}/download"]
    for offered in (False, True):
        with TestClient(create_app(sky, offer_others=offered), "http://localhost") as client:
            assert {b"night.log" in client.get(url).content for url in listings} == {offered}
            assert {client.get(url).status_code for url in own} == {200 if offered else 404}


def test_progress_has_bytes_a_total_and_the_time_left(folder, tmp_path):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "ingest", folder, "--keep-others", "--db", tmp_path / "a.db"]
    subprocess.run(command, stderr=theirs, stdout=subprocess.DEVNULL, check=True, timeout=120)
    shown = os.read(ours, 9999).decode()
    os.close(ours), os.close(theirs)
    assert re.search(r"Read 1 of 6 files, [\d.]+ \w?B of 3.15 MB; \d+s left", shown), shown
