"""These tests check why a file is found or not: its cards, its gaps and its inferred names."""

import numpy as np
import pytest
from astropy.io import fits

from archive import UsageError
from archive.model import records
from archive.store.index import observations
from tests.support import extension, listed, names, primary, put, run

ISO = "2024-03-05T21:30:00"


def catalogue(rows, **columns):
    made = [
        fits.Column(name, "D", array=np.full(rows, v) + np.arange(rows) / rows)
        for name, v in columns.items()
    ]
    return fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU.from_columns(made)])


def test_show_gives_the_cards_behind_each_value(lite, data):
    cards = "DATE-OBS= '2024-03-05T21:31:00' / end of exposure", "RA      = 0.7123 / [h]"
    put(data / "a.fits", primary(*cards, OBJECT="M31 Panel 2", DEC=41.269, EXP=60))
    put(data / "b.fits", catalogue(9, MJD=60000, MAG=10))
    lite.ingest(data)
    assert [tuple(entry.values()) for entry in lite.show("a.fits")["origins"]] == [
        (0, "name", "M31 Panel 2", "OBJECT"),
        (0, "name", "M31", "OBJECT (inferred)"),
        (0, "time", "2024-03-05 21:30:00 to 21:31:00", "DATE-OBS (the end, less the exposure)"),
        (0, "position", "10.68450 +41.26900", "RA, DEC (RA in hours)"),
        (0, "exposure", "60 s", "EXP"),
    ]
    (time,) = lite.show("b.fits")["origins"]
    assert (time["role"], time["cards"]) == ("time", "the rows of its data")


def test_the_examples_of_the_specified_kinds_say_why_too(lite, example_folder):
    lite.ingest(example_folder)
    for kind in "eso-spectrum", "omdx", "cmunipack":
        roles = {entry["role"] for entry in lite.show(lite.files(kind=kind)["id"][0])["origins"]}
        assert {"name", "time", "exposure"} <= roles, kind


def test_status_counts_the_files_that_lack_something_and_a_filter_lists_them(sky, db, data):
    put(data / "whole.fits", primary(OBJECT="M1", DATE__OBS=ISO, RA=83.6, DEC=22.0))
    put(data / "sun.fits", primary(TELESCOP="SOHO", DATE__OBS=ISO))
    put(data / "bare.fits", primary())
    put(data / "few.fits", catalogue(5, RA=10, DEC=10))
    put(data / "many.fits", catalogue(observations.LARGE_TABLE_ROWS, RA=10, DEC=10))
    put(data / "timed.fits", catalogue(observations.LARGE_TABLE_ROWS, RA=10, DEC=10, MJD=60000))
    put(data / "notes.txt", b"cloudy")
    sky.ingest(data)
    lacking = {
        "name": ["bare.fits", "few.fits", "many.fits", "timed.fits"],
        "time": ["bare.fits", "few.fits", "many.fits"],
        "position": ["bare.fits", "sun.fits"],
    }
    assert {role: names(sky.files(lacks=role)) for role in lacking} == lacking
    assert sky.status()["lacking"] == {role: len(found) for role, found in lacking.items()}
    assert len(listed("files", "--lacks", "time", "--lacks", "position", db=db)) == 4
    assert names(sky.search(lacks="time", near="10.2 10.2")) == ["few.fits", "many.fits"]
    assert "archive files --lacks time" in run("status", db=db).stdout
    with pytest.raises(UsageError, match="name, time or position"):
        sky.files(lacks="colour")


def test_inferred_names_and_bare_numbers_find_but_never_forget(sky, data):
    found_by = {"Sun": "euv.fits", "M 31": "panel.fits", "123456780": "tic.fits"}
    put(data / "euv.fits", primary(CTYPE1="HPLN-TAN"))
    put(data / "panel.fits", primary(OBJECT="M31 Panel 2"))
    put(data / "tic.fits", primary(OBJECT="TIC 123456780"))
    put(data / "region.fits", primary(CTYPE1="HPLN-TAN", OBJECT="AR 11158"))
    sky.ingest(data)
    sky.names("add", "M31", "Andromeda", position="10.68 41.27")
    for name, file in found_by.items():
        assert file in names(sky.files(object=name))
        assert file in names(sky.files(targets=[name]))
        sky.forget(object=name, yes=True)
        sky.forget(targets=[name], yes=True)
        sky.edit(object=name, set={"OBSERVER": "someone"})
    sky.forget(object=["Andromeda", "Su*"], yes=True)
    sky.forget(near="10.68 41.27", yes=True)
    assert list(sky.files()["version"]) == [1] * 4
    assert len(sky.verify()) == 0
    sky.forget(object=["M31 Panel 2", "TIC 123456780", "AR 11158"], yes=True)
    assert names(sky.files()) == ["euv.fits"]


def test_tables_follow_the_standard_on_implied_points_and_nulls(sky, data, tmp_path, monkeypatch):
    spelled = extension(
        "TABLE", 6, b" 12345  1.5  -25E1", TFIELDS=1, TFORM1="F6.2", TBCOL1=1, TTYPE1="X"
    )
    heap = np.array([1, -99, 3], ">i2").tobytes()
    pointer = np.array([3, 0], ">i4").tobytes()
    arrays = extension("BINTABLE", 8, pointer, heap=heap, TFIELDS=1, TFORM1="PI", TNULL1=-99)
    raw = primary() + spelled + arrays
    put(data / "t.fits", raw)
    with monkeypatch.context() as released:
        released.setattr(records, "implied_decimals", lambda column: 0)
        sky.ingest(data, workers=1)
    assert not sky.files(rows="X=123.45")
    sky.reindex()
    assert names(sky.files(rows="X=123.45")) == ["t.fits"]
    assert list(sky.table("t.fits", 1)["X"]) == [123.45, 1.5, -2.5]
    assert sky.table("t.fits", 2).columns[0][0].tolist() == [1, None, 3]
    sky.export(to=tmp_path / "out")
    assert (tmp_path / "out/t.fits").read_bytes() == raw
