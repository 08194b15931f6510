"""`forget` and `edit` list their changes, and refuse a bad listing before they change anything."""

import csv
import os
import shlex
import subprocess

import pytest

from archive import IncompleteError, UsageError
from tests.support import COMMAND, frame, listed, names, put, run

CHANGES = {"forget": ["--yes"], "edit": ["--set", "OBSERVER=me"]}


@pytest.fixture
def three(lite, data):
    """Return the address of an archive of three files."""
    lite.ingest(put(data / f"{name}.fits", frame("M1", n)) for n, name in enumerate("abc"))
    return lite._database.address


def is_untouched(sky):
    return list(sky.files()["version"]) == [1, 1, 1]


def letters(rows):
    return "".join(os.path.basename(row["path"])[0] for row in rows)


@pytest.mark.parametrize("command", CHANGES)
def test_format_and_sort(three, command):
    rows = listed(command, "--path", "*", *CHANGES[command], "--sort", "-path", db=three)
    assert letters(rows) == "cba"


def test_a_forget_that_lists_to_a_file_still_shows_what_goes(lite, three, tmp_path):
    asked = "forget", "--path", "*", "--output", tmp_path / "going.csv"
    shown = run(*asked, db=three, status=2)
    assert "b.fits" in shown.stdout and "Add --yes to forget 3 versions" in shown.stderr
    assert is_untouched(lite)
    assert "Forgot 3 versions" in run(*asked, "--yes", db=three).stderr
    assert letters(csv.DictReader((tmp_path / "going.csv").read_text().splitlines())) == "abc"


@pytest.mark.parametrize("command", CHANGES)
def test_the_command_refuses_a_bad_listing_first(lite, three, data, command):
    for wrong in (
        ["--limit", "1"],
        ["--sort", "colour"],
        ["--format", "xls"],
        ["--output", data / "absent/list.csv"],
        ["--output", data / "a.fits"],
    ):
        refused = run(command, "--path", "*", *CHANGES[command], *wrong, db=three, status=2)
        assert not refused.stdout and is_untouched(lite), wrong


def test_the_methods_refuse_a_bad_listing_first(lite, three, data):
    for wrong in (
        {"limit": 1},
        {"sort": "colour"},
        {"format": "xls"},
        {"output": data / "absent/list.csv"},
        {"output": data},
        {"output": three},
    ):
        with pytest.raises(UsageError):
            lite.forget(path="*", yes=True, **wrong)
        with pytest.raises(UsageError):
            lite.edit(path="*", set="OBSERVER=me", **wrong)
        assert is_untouched(lite), wrong
    assert sorted(os.listdir(data)) == ["a.fits", "b.fits", "c.fits"]


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no device that is full")
@pytest.mark.parametrize("command", CHANGES)
@pytest.mark.parametrize("full", ["--output", ">"])
def test_changes_that_cannot_be_listed_are_named_all_the_same(three, command, full):
    words = shlex.join([*COMMAND, command, "b.fits", *CHANGES[command], "--db", three])
    done = subprocess.run(f"{words} {full} /dev/full", shell=True, capture_output=True, text=True)
    assert done.returncode == 1, done.stderr
    assert "b.fits" in done.stderr and done.stderr.endswith("No space left on device\n")


@pytest.mark.parametrize("name", ["", "folder/", "x" * 300], ids=["empty", "folder", "long"])
def test_an_output_without_a_usable_name_stops_a_forget(lite, three, tmp_path, name):
    run("forget", "a.fits", "--yes", "--output", name, db=three, cwd=tmp_path, status=2)
    assert is_untouched(lite)


def test_a_sorted_edit_lists_its_changes_before_its_failures(lite, three, data):
    lite.ingest(put(data / "0.fits", frame("M1", 9)), index_only=True)
    changes = []
    with pytest.raises(IncompleteError):
        for change in lite.iter_edit(path="*", set="OBSERVER=me", sort="-path"):
            changes.append({"path": change.path})
    assert letters(changes) == "cba"
    assert names(lite.files(where="OBSERVER=me")) == ["a.fits", "b.fits", "c.fits"]
