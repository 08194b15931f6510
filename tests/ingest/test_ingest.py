"""These tests run `ingest` on real folders."""

import bz2
import gzip
import os
import shutil

import numpy as np
import pytest
from astropy.io import fits

from archive import Archive, IncompleteError, NotFoundError
from archive.examples import fits_files, to_bytes
from archive.model import blobs
from tests.support import count, image, names, primary, put, run, tree, unprivileged


def entry(sky, name):
    (row,) = sky.files(path=name)
    return row


@pytest.fixture
def reads(monkeypatch):
    """Record the ranges of bytes that this process reads from files."""
    seen, read = [], blobs.OpenFile.read
    monkeypatch.setattr(
        blobs.OpenFile, "read", lambda s, o, n: seen.append((o, n)) or read(s, o, n)
    )
    return seen


def test_unchanged_files_are_not_read_again(sky, example_folder, reads):
    first = sky.ingest(example_folder, workers=1)
    assert reads
    reads.clear()
    second = sky.ingest(example_folder, workers=1)
    assert (second.counts, second.actions, reads) == (first.counts, {"unchanged": first.stored}, [])


def test_a_changed_file_is_a_new_version(sky, data, tmp_path):
    path = put(data / "a.fits", image(1))
    sky.ingest(data)
    before = path.stat()
    put(path, image(2))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert sky.ingest(data).actions == {"updated": 1}
    path.touch()
    assert sky.ingest(data).actions == {"unchanged": 1}
    assert entry(sky, "a.fits")["version"] == 2
    assert sky.export(to=tmp_path / "new")[0].read_bytes() == image(2)
    assert sky.export(to=tmp_path / "old", version=1)[0].read_bytes() == image(1)


def test_damage_leaves_the_last_good_version_current(sky, data, tmp_path):
    sky.ingest(put(data / "a.fits", image(1)))
    put(data / "a.fits", image(2)[:5000])
    assert [sky.ingest(data).not_archived for _ in range(2)] == [1, 1]
    row = entry(sky, "a.fits")
    assert (row["status"], row["version"]) == ("stored", 1)
    assert "damaged: HDU 0 needs 16000 bytes" in row["reason"]
    assert sky.export(to=tmp_path / "out")[0].read_bytes() == image(1)
    put(data / "a.fits", image(2))
    assert sky.ingest(data).not_archived == 0
    assert entry(sky, "a.fits")["reason"] is np.ma.masked


@pytest.mark.parametrize("index_only", [False, True])
def test_a_move_keeps_the_entry(sky, data, index_only):
    sky.ingest(put(data / "z/a.fits", image(1)), index_only=index_only)
    before = entry(sky, "a.fits")["id"]
    os.renames(data / "z/a.fits", data / "b/c.fits")
    report = sky.ingest(data, index_only=index_only)
    assert (report.actions, report.absent) == ({"moved": 1}, 0)
    assert [(r["id"], r["path"], r["present"]) for r in sky.files()] == [
        (before, str(data / "b/c.fits"), True)
    ]


def test_a_copy_costs_no_rows(sky, data):
    sky.ingest(put(data / "a.fits", fits_files.simulate_desi()))
    tables = ("store_chunks", "store_cards", "store_parts", "store_batches", "store_observations")
    before = [count(sky, table) for table in tables]
    shutil.copy2(data / "a.fits", data / "b.fits")
    sky.ingest(data)
    assert [count(sky, table) for table in tables] == before
    assert names(sky.search(object=fits_files.FIRST_TARGET_ID)) == ["a.fits", "b.fits"]


def test_vanished_files_stay_and_return(sky, data, tmp_path):
    for name in ("a.fits", "deep/er/b.fits"):
        put(data / name, image(len(name)))
    sky.ingest(data)
    shutil.move(data, tmp_path / "away")
    data.mkdir()
    assert sky.ingest(data).absent == 2
    assert list(sky.files()["present"]) == [False, False]
    data.rmdir()
    shutil.move(tmp_path / "away", data)
    assert sky.ingest(data).actions == {"returned": 2}
    assert [(row["present"], row["version"]) for row in sky.files()] == [(True, 1)] * 2


def test_bad_files_are_listed_and_the_rest_go_on(db, data):
    bad = {
        "empty.fits": (b"", "unrecognised", "empty"),
        "notes.txt": (b"clear skies", "unrecognised", "no known kind"),
        "notes.gz": (gzip.compress(b"clear skies"), "unrecognised", "no known kind"),
        "data.fits": (image(1)[:4000], "damaged", "from byte 2880, but the file ends after 1120"),
        "header.fits": (image(1)[:300], "damaged", "without an END card"),
        "second.fits": (image(1) + b"XTENS", "damaged", "HDU 1"),
        "cut.fits.gz": (gzip.compress(image(1))[:-9], "damaged", "breaks off"),
        "crc.fits.gz": (gzip.compress(image(1))[:-8] + bytes(8), "damaged", "corrupt"),
    }
    for name, (content, _, _) in bad.items():
        put(data / name, content)
    put(data / "good.dat", image(1))
    done = run("ingest", data, db=db, status=1)
    assert "8 files not archived" in done.stderr
    with Archive(db) as sky:
        assert entry(sky, "good.dat")["status"] == "stored"
        for name, (_, status, cause) in bad.items():
            assert entry(sky, name)["status"] == status
            assert cause in entry(sky, name)["reason"]
            # Files of no known kind are only summed up.
            assert (name in done.stderr) == (".fits" in name)


def test_an_unreadable_file_and_folder_are_faults(data, tmp_path):
    put(data / "a.fits", image(1)).chmod(0)
    put(data / "closed/b.fits", image(2)).parent.chmod(0)

    done = run("ingest", data, db=tmp_path / "a.db", status=1, preexec_fn=unprivileged)
    (data / "closed").chmod(0o700)
    assert "a.fits: damaged: it cannot be read: Permission denied" in done.stderr
    assert "closed: damaged: the folder cannot be read" in done.stderr


def test_a_hostile_folder_does_no_harm(sky, data, tmp_path):
    odd = os.fsdecode(b"caf\xe9 \n'%s.fits")
    put(data / odd, image(1))
    put(tmp_path / "elsewhere/linked.fits", image(2))
    for name, target in {
        "loop": ".",
        "up": "..",
        "self": "self",
        "far": "../elsewhere",
        "none": "x",
    }.items():
        (data / name).symlink_to(target)
    os.mkfifo(data / "pipe.fits")
    report = sky.ingest(data)
    assert (report.stored, report.not_archived) == (2, 0)
    assert sky.export(data / odd, to=tmp_path / "out") == [tmp_path / "out" / odd]
    assert sky.show(sky.files()["path"][0])["id"] == sky.files()["id"][0]


def test_the_database_may_lie_in_the_crawled_folder(data):
    put(data / "a.fits", image(1))
    with Archive(data / "archive.db") as sky:
        sky.ingest(data)
        os.link(data / "archive.db", data / "alias")
        assert sky.ingest(data).not_archived == 0
        assert names(sky.files()) == ["a.fits"]


@pytest.mark.parametrize("module", [gzip, bz2])
def test_compressed_files_come_back_compressed(sky, data, tmp_path, module):
    raw = to_bytes(fits.HDUList([fits.PrimaryHDU(np.arange(1_300_000) // 9000)]))
    sky.ingest(put(data / "a.any", module.compress(raw, 1)))
    assert module.decompress(sky.export(to=tmp_path / "out")[0].read_bytes()) == raw


def test_several_workers_store_everything_once(sky, data, tmp_path):
    for n in range(6):
        put(data / f"big{n}.fits", image(n, (1000, 1100)))
    for n in range(700):
        put(data / f"night{n % 3}/{n}.fits", primary(OBJECT=f"star {n % 500}"))
    assert sky.ingest(data, workers=3).actions == {"new": 706}
    assert count(sky, "store_contents") == 506
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(data)


def test_patterns(lite, data):
    for name in (
        "a.fits",
        "b.FIT",
        "c.fits.part",
        ".d.fits.Ab3xYz",
        "._a.fits",
        "raw/e.fits",
        "x/raw/f.fits",
    ):
        put(data / name, primary(OBJECT=name))
    report = lite.ingest(data, include=["*.fit*"], exclude=["raw"])
    assert (names(lite.files()), report.left_out) == (["a.fits", "b.FIT"], 5)
    lite.ingest(data, include=["*.part", "x/*"])
    assert names(lite.files()) == ["a.fits", "b.FIT", "c.fits.part", "f.fits"]


def test_index_only_never_reads_arrays(lite, data, reads):
    lite.ingest(put(data / "a.fits", image(1, (360, 100))), index_only=True)
    assert max(offset + size for offset, size in reads if size) == 2880
    assert count(lite, "store_chunks") == 0


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_index_only_uses_the_original_until_a_full_ingest(sky, data, tmp_path, caplog, pack):
    hdus = fits_files.simulate_desi()
    path = put(data / "a.fits", pack(to_bytes(hdus)))
    assert sky.ingest(data, index_only=True).indexed == 1
    assert (entry(sky, "a.fits")["status"], entry(sky, "a.fits")["sha256"]) == (
        "indexed",
        np.ma.masked,
    )
    np.testing.assert_array_equal(sky.array("a.fits", "B_FLUX", rows=[3]), hdus["B_FLUX"].data[3:4])
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(data)
    assert "unverified" in caplog.text
    assert sky.ingest(data).actions == {"completed": 1}
    assert (entry(sky, "a.fits")["version"], count(sky, "store_contents")) == (1, 1)
    path.unlink()
    np.testing.assert_array_equal(sky.array("a.fits", "B_FLUX"), hdus["B_FLUX"].data)


@pytest.mark.parametrize("change", ["gone", "time", "header"])
def test_index_only_says_when_the_original_will_not_do(lite, data, tmp_path, change):
    path = put(data / "a.fits", fits_files.simulate_desi())
    lite.ingest(data, index_only=True)
    time = path.stat().st_mtime_ns
    put(
        path,
        path.read_bytes().replace(b"Angstrom", b"angstrom" if change == "header" else b"Angstrom"),
    )
    os.utime(path, ns=(time, time + (change == "time") * 10**9))
    if change == "gone":
        path.unlink()
    assert len(lite.table("a.fits", "FIBERMAP")) == 6
    with pytest.raises(NotFoundError, match="a.fits: it was only indexed"):
        lite.array("a.fits", "B_FLUX")
    with pytest.raises(IncompleteError, match="only indexed"):
        lite.export(to=tmp_path / "out")


def test_a_trusted_file_may_expand_without_limit(lite, data, tmp_path, monkeypatch):
    monkeypatch.setattr("archive.formats.limits.EXPANSION_FLOOR", 1 << 20)
    mask = to_bytes(fits.HDUList([fits.PrimaryHDU(np.zeros((2000, 2000), "i2"))]))
    put(data / "mask.fits.gz", gzip.compress(mask))
    assert "--trust-compressed" in lite.ingest(data).faults[0][1]
    assert lite.ingest(data, trust_compressed=True).stored == 1
    assert len(lite.verify(data, originals=True)) == 0
