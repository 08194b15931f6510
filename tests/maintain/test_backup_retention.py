"""These tests cover what `copy` verifies in an earlier backup, and what it refuses to delete."""

import os
import shutil

import pytest

from archive import IncompleteError, UsageError
from tests.support import frame, names, put, refresh, run, tree


def store(sky, data, *numbers):
    sky.ingest([put(data / f"{n}.fits", frame(f"M{n}", n)) for n in numbers])


def aliases(sky):
    return sorted(known.aliases for known in sky.iter_names())


def test_a_new_file_is_verified_though_the_backup_has_its_data(lite, backup, data, tmp_path):
    store(lite, data, 1)
    refresh(lite, backup, arrays=tmp_path / "arrays")
    (pack,) = tmp_path.glob("arrays/*/*")
    put(pack, pack.read_bytes()[:500] + b"rot" + pack.read_bytes()[503:])
    lite.ingest(shutil.copy(data / "1.fits", data / "again.fits"))
    refresh(lite, backup)
    assert (names(backup.files()), len(backup.verify())) == (["1.fits", "again.fits"], 0)


@pytest.mark.parametrize("lost_bytes", [None, 5, 2000])
def test_a_missing_or_short_pack_is_sent_again(lite, backup, data, tmp_path, lost_bytes):
    store(lite, data, 1, 2)
    refresh(lite, backup, arrays=tmp_path / "arrays")
    (pack,) = tmp_path.glob("arrays/*/*")
    whole = pack.read_bytes()
    put(pack, whole[:-lost_bytes]) if lost_bytes else pack.unlink()
    said = run("copy", tmp_path / "backup.db", db=tmp_path / "archive.db").stderr
    assert "Sending them again" in said and "every pack is present and has the right size" in said
    assert [path.stat().st_size for path in tmp_path.glob("arrays/*/*")] == [len(whole)]
    assert len(backup.verify()) == 0


def test_a_lost_pack_that_cannot_be_sent_again_is_reported(lite, backup, data, tmp_path):
    store(lite, data, 1, 2)
    refresh(lite, backup, arrays=tmp_path / "arrays")
    lite.forget("1.fits", yes=True)
    os.unlink(*tmp_path.glob("arrays/*/*"))
    with pytest.raises(IncompleteError, match="1.fits: damaged in the copy.*--prune") as raised:
        refresh(lite, backup, keep_forgotten=True)
    assert (len(raised.value.failures), names(backup.verify())) == (1, ["1.fits"])
    refresh(lite, backup, prune=True)
    assert (names(backup.files()), len(backup.verify())) == (["2.fits"], 0)


def test_a_version_number_that_was_given_out_twice_asks_for_a_new_copy(
    lite, backup, data, tmp_path
):
    store(lite, data, 1)
    lite.close()
    yesterday = (tmp_path / "archive.db").read_bytes()
    lite.ingest(put(data / "1.fits", frame("M2", 2)))
    refresh(lite, backup)
    lite.close()
    put(tmp_path / "archive.db", yesterday)
    lite.ingest(put(data / "1.fits", frame("M3", 3)))
    with pytest.raises(IncompleteError, match="their own version 2.*begin a new one"):
        refresh(lite, backup)
    assert sorted(backup.search()["object"]) == ["M1", "M2"]


def test_over_half_of_a_backup_goes_only_with_prune(lite, backup, data, tmp_path):
    store(lite, data, 1, 2, 3, 4)
    refresh(lite, backup)
    lite.forget("1.fits", "2.fits", "3.fits", yes=True)
    store(lite, data, 5)
    command = "copy", tmp_path / "backup.db", "--db", tmp_path / "archive.db"
    assert "(3 of 4)" in run(*command, status=1).stderr
    assert len(backup.files()) == 5
    with pytest.raises(UsageError, match="contradict"):
        refresh(lite, backup, prune=True, keep_forgotten=True)
    run(*command, "--prune")
    assert names(backup.files()) == ["4.fits", "5.fits"]
    lite.forget("4.fits", yes=True)  # Half is not over half.
    refresh(lite, backup)
    assert names(backup.files()) == ["5.fits"]


def test_keep_forgotten_deletes_nothing_and_copies_all_that_is_new(sky, backup, data, caplog):
    caplog.set_level("INFO")
    store(sky, data, 1, 2, 3)
    sky.edit("2.fits", set="A=1")
    sky.ingest(put(data / "3.fits", frame("M33", 33)))
    sky.names("add", "Mine", "M1")
    refresh(sky, backup)
    backup.export(to=data.parent / "before")
    sky.forget("1.fits", yes=True)
    sky.forget(old_versions=True, yes=True)
    sky.forget(object="M33", yes=True)
    sky.names("remove", "Mine")
    sky.ingest(put(data / "1.fits", frame("M11", 11)), put(data / "3.fits", frame("M34", 34)))
    for _ in range(2):
        caplog.clear()
        refresh(sky, backup, keep_forgotten=True)
    assert "keeps: 3" in caplog.text and "changed" not in caplog.text
    assert sorted(backup.search()["object"]) == ["M1", "M11", "M2", "M3", "M33", "M34"]
    assert names(backup.search(object="Mine")) == ["1.forgotten1.fits"]
    assert (len(backup.show("2.fits")["versions"]), len(backup.verify())) == (2, 0)
    backup.export(to=data.parent / "after")
    assert set(tree(data.parent / "before").values()) < set(tree(data.parent / "after").values())

    assert len(sky.verify(heal_from=backup._database.name)) == 0
    assert (sorted(sky.search()["object"]), aliases(sky)) == (["M11", "M2", "M3", "M34"], ["M1"])
    refresh(sky, backup)
    assert sorted(backup.search()["object"]) == sorted(sky.search()["object"])
    assert aliases(backup) == ["M1"]


@pytest.mark.parametrize("later", [("Mine", "M1"), ("A", "C")], ids=["added", "joined"])
def test_aliases_that_are_newer_than_the_archive_stay_and_heal_it(lite, backup, tmp_path, later):
    lite.init()
    lite.names("add", "A", "B")
    lite.names("add", "C", "D")
    lite.close()
    yesterday = (tmp_path / "archive.db").read_bytes()
    lite.names("add", *later)
    refresh(lite, backup)
    wanted = aliases(lite)
    lite.close()
    put(tmp_path / "archive.db", yesterday)
    with pytest.raises(IncompleteError, match="aliases are older than those of the copy"):
        refresh(lite, backup, prune=True)
    lite.names("add", "X", "Y")
    assert (aliases(backup), len(lite.verify(heal_from=tmp_path / "backup.db"))) == (wanted, 0)
    refresh(lite, backup)
    assert aliases(lite) == aliases(backup) == [*wanted, "X | Y"]
