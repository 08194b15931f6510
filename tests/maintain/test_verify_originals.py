"""These tests cover `verify --originals`, which says whether a folder can be deleted."""

import gzip
import os
import shutil
import zipfile

import pytest

from archive import Archive
from archive.formats import compression
from tests.formats.test_compression import compress, zipped
from tests.support import execute, frame, image, listed, primary, put, run


def states(sky, *files, **filters):
    problems = sky.iter_verify(*files, originals=True, **filters)
    return {os.path.basename(problem.path): problem.state for problem in problems}


def test_every_file_on_disk_is_accounted_for(sky, db, data, monkeypatch):
    monkeypatch.setattr("archive.maintain.verify_originals._FILES_PER_QUERY", 3)
    for n, name in enumerate(["good.fits", "changed.fits", "rotten.fits", "sub/.git/HEAD"]):
        put(data / name, frame(name[:6], n))
    put(data / "packed.gz", gzip.compress(frame("M1", 5)))
    put(data / "sub/.DS_Store", b"litter")
    sky.ingest(data)
    assert "every file" in run("verify", "--originals", data, db=db).stderr
    put(data / "cut.fits", frame("M2", 6)[:4000])
    put(data / "notes.txt", b"cloudy")
    put(data / "late.fits.part", frame("M3", 7))
    sky.ingest(data)
    sky.ingest(put(data / "indexed.fits", frame("M4", 8)), index_only=True)
    put(data / "sub/night2/new.fits", frame("M5", 9))
    before = (data / "changed.fits").stat()
    put(data / "changed.fits", frame("change", 10))
    os.utime(data / "changed.fits", ns=(before.st_atime_ns, before.st_mtime_ns))
    execute(sky, "UPDATE store_cards SET image = ? WHERE text = 'rotten'", b"x")
    wanted = {
        "changed.fits": "changed", "rotten.fits": "damaged", "cut.fits": "damaged",
        "notes.txt": "unrecognised", "late.fits.part": "left out", "indexed.fits": "only indexed",
        "new.fits": "never seen",
    }  # fmt: skip
    assert states(sky, data) == states(sky) == wanted
    # Neither a filter nor a sample narrows the walk.
    assert states(sky, object="M1") == states(sky, data, sample="1%") == wanted
    assert "7 problems: 2 damaged" in run("verify", "--originals", data, db=db, status=1).stderr
    assert len(listed("verify", "--originals", data, db=db, status=1)) == 7
    assert states(sky, "good.fits") == states(sky, data / "packed.gz") == {}
    assert states(sky, data / "sub/night2/new.fits") == {"new.fits": "never seen"}


def test_nothing_is_not_sound(lite, data, tmp_path):
    db = lite._database.address
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    (tmp_path / "unmounted").mkdir()
    for arguments in (["--path", "nosuch"], ["--originals", tmp_path / "unmounted"]):
        assert "sound" not in run("verify", *arguments, db=db, status=1).stderr
    run("verify", "--originals", tmp_path / "nosuch", db=db, status=2)


def test_a_folder_that_holds_the_archive_is_not_safe_to_delete(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    assert states(lite, tmp_path) == {"archive.db": "left out"}


@pytest.mark.parametrize(
    ("database", "arrays", "links", "checked"),
    [
        ("data/.git/deep/archive.db", None, {}, "data"),
        ("data/._archive.db", None, {}, "data"),
        ("archive.db", "data/.snapshots/arrays", {}, "data"),
        ("archive.db", "data/.Trash/link/arrays", {"data/.Trash/link": "disk"}, "data"),
        ("archive.db", "arrays", {"arrays": "data/._link", "data/._link": "disk"}, "data"),
        ("data/.git/link/archive.db", None, {"data/.git/link": "disk"}, "data"),
        ("data/link.db", None, {"data/link.db": "disk/archive.db"}, "data"),
        ("data/up/archive.db", None, {"data/up": "."}, "data"),
        ("archive.db", "arrays", {}, "arrays"),
        ("archive.db", "arrays", {}, "arrays/??"),
        ("archive.db", "arrays", {}, "arrays/??/*.pack"),
        ("archive.db", None, {}, "archive.db"),
    ],
)
def test_the_archive_is_found_wherever_it_lies(tmp_path, data, database, arrays, links, checked):
    (tmp_path / "disk").mkdir()
    for link, target in links.items():
        (tmp_path / link).parent.mkdir(exist_ok=True)
        (tmp_path / link).symlink_to(tmp_path / target)
    (tmp_path / database).parent.mkdir(parents=True, exist_ok=True)
    safe = put(tmp_path / "safe/b.fits", frame("M2", 2)).parent
    with Archive(tmp_path / database) as sky:
        sky.init(arrays=arrays and tmp_path / arrays)
        sky.ingest(put(data / "a.fits", image(1, (200, 200))), safe)
        assert states(sky, safe) == {}
        (problem,) = sky.iter_verify(safe, next(tmp_path.glob(checked)), originals=True)
        assert "archive itself" in problem.problem


def test_a_housekeeping_file_counts_once_it_was_ingested(lite, data):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    lite.ingest(put(data / ".snapshots/b.fits", frame("M2", 2)).parent, index_only=True)
    assert states(lite, data) == {"b.fits": "only indexed"}


def test_joined_zips_fail_even_if_the_last_was_archived(lite, data, monkeypatch):
    put(data / "night.zip", zipped({"a.fits": image(1)}) + zipped({"b.fits": image(2)}))
    with monkeypatch.context() as lenient:
        lenient.setattr(compression, "_first_stray_byte", lambda *_: None)
        assert lite.ingest(data, workers=1).not_archived == 0
    (problem,) = lite.iter_verify(data, originals=True)
    assert problem.state == "left out" and "joined end to end" in problem.problem


def test_what_unpacking_drops_is_not_safe(lite, data):
    with zipfile.ZipFile(put(data / "note.zip", zipped({"a.fits": image(1)})), "a") as opened:
        opened.comment = b"clouds after midnight"
    plain = gzip.compress(image(2))
    put(data / "note.gz", plain[:3] + b"\x10" + plain[4:10] + b"windy\0" + plain[10:])
    large = compress(image(3, (200, 200)))  # Its table of codes is full, so any bytes decompress.
    put(data / "joined.Z", large + compress(primary(OBJECT="M1")))
    put(data / "padded.Z", large + bytes(512))
    assert lite.ingest(data).not_archived == 0
    assert states(lite, data) == dict.fromkeys(["note.zip", "note.gz", "joined.Z"], "left out")


def test_an_original_whose_version_was_forgotten_is_not_safe(lite, data):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    lite.edit("a.fits", set="A=1")
    assert states(lite, data) == {}
    lite.forget(old_versions=True, yes=True)
    assert states(lite, data) == {"a.fits": "changed"}


def test_indexed_files_are_never_passed_off_as_stored(sky, db, data, tmp_path):
    sky.ingest(put(data / "a.fits", frame("M1", 1)), index_only=True)
    for command in (["verify"], ["copy", tmp_path / "copy.db"]):
        assert "only indexed" in run(*command, db=db).stderr
    shutil.rmtree(data)
    assert states(sky) == {"a.fits": "only indexed"}


def test_forget_looks_at_the_disk(sky, data):
    for n, name in enumerate(["changed", "gone", "same", "touched"]):
        put(data / name, frame("M1", n))
    sky.ingest(data)
    put(data / "changed", frame("M1", 9))
    (data / "gone").unlink()
    (data / "touched").touch()
    assert sky.forget(path="*")["on_disk"].tolist() == [False, False, True, True]
