"""`extract --merge` joins ordinary tables."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from tests.support import fitsverify_errors, frame, put, table_file, table_hdu

pytestmark = pytest.mark.filterwarnings("ignore")


def stars(names, ragged, *, dtype="f4", unit="mag", **cards):
    columns = [
        fits.Column("NAME", f"{max(map(len, names))}A", array=names),
        fits.Column("MAG", "E" if dtype == "f4" else "D", unit, array=np.arange(len(names)) + 10),
        fits.Column("LINES", "PJ()", array=np.array([*map(np.array, ragged), None], object)[:-1]),
    ]
    hdu = fits.BinTableHDU.from_columns(columns[:: 1 if dtype == "f4" else -1], name="STARS")
    hdu.header.update(TUCD2="phot.mag", SURVEY="ours", **cards)
    return fits.HDUList([fits.PrimaryHDU(), hdu])


def test_tables_with_the_same_columns_and_units_are_joined(sky, data, tmp_path, caplog):
    first = stars(["a", "b", "c"], [[1], [2, 3], [4]], FIELDNUM=1)
    put(data / "1.fits", first)
    put(data / "copy.fits", first)
    put(data / "2.fits", stars(["longer", "e"], [[5, 6, 7], [8]], dtype="f8", FIELDNUM=2))
    put(data / "jansky.fits", stars(["f", "g"], [[9], [9]], unit="Jy"))
    put(data / "image.fits", frame("M1", 1))
    sky.ingest(data)
    paths = sky.extract(merge=True, to=tmp_path / "all")
    assert [path.name for path in paths] == ["merged-stars.fits", "image.fits", "jansky.fits"]
    assert "jansky.fits: not merged with" in caplog.text and "the unit of MAG is Jy" in caplog.text
    assert "keywords in which its sources differ: FIELDNUM" in caplog.text
    with fits.open(paths[0], checksum=True) as merged:
        assert list(merged[1].data["NAME"]) == ["a", "b", "c", "longer", "e"]
        assert [merged[1].header[k] for k in ("TUNIT2", "TUCD2", "SURVEY")] == [
            "mag",
            "phot.mag",
            "ours",
        ]
        assert "Source 2 gave rows 4 to 5 of the first table" in merged[0].header["HISTORY"]
    path, _ = sky.extract(rows="MAG=11", merge=True, to=tmp_path / "some")
    assert [cell.tolist() for cell in fits.getdata(path)["LINES"]] == [[2, 3], [8]]
    assert fitsverify_errors(path) == fitsverify_errors(paths[0]) == []


def events(start, name="Crab", epoch=55197):
    times = start + np.arange(30.0)
    more = [
        table_hdu({"START": [start], "STOP": [start + 30]}, "GTI"),
        table_hdu({"CHANNEL": [0, 1]}, "EBOUNDS"),
        fits.ImageHDU(np.full((2, 2), start), name="MAP"),
    ]
    cards = {"OBJECT": name, "MJDREF": epoch, "TSTART": start, "TSTOP": start + 30}
    return table_file({"TIME": times, "PHA": np.ones(30, "i2")}, "EVENTS", more=more, **cards)


def test_only_times_of_one_clock_and_one_object_are_joined(lite, data, tmp_path, caplog):
    files = {
        "a": events(900),
        "b": events(100),
        "c": events(0, "Vela"),
        "d": events(0, epoch=50814),
    }
    for name, hdus in files.items():
        put(data / name, hdus)
    lite.ingest(data)
    merged, *alone = lite.extract(merge=True, to=tmp_path)
    assert [path.name for path in alone] == ["c", "d"]
    assert "MJDREF is 50814" in caplog.text and "it lacks MAP" in caplog.text
    with fits.open(merged) as hdus:
        assert hdus["EVENTS"].data["TIME"].tolist() == [*range(100, 130), *range(900, 930)]
        assert (hdus["GTI"].data.tolist(), len(hdus["EBOUNDS"].data)) == (
            [[100, 130], [900, 930]],
            2,
        )
        assert [hdus[1].header[key] for key in ("TSTART", "TSTOP")] == [100, 930]


def test_an_ascii_table_joins_a_binary_one_with_its_nulls(lite, data, tmp_path):
    spelled = fits.TableHDU.from_columns([fits.Column("N", "I4", array=[1, 2])])
    put(data / "a", fits.HDUList([fits.PrimaryHDU(), spelled]))
    put(data / "b", table_file({"n": np.array([3, -1], "i2")}, TNULL1=-1))
    lite.ingest(data)
    assert Table.read(*lite.extract(merge=True, to=tmp_path))["N"].tolist() == [1, 2, 3, None]


def test_each_row_is_written_once(lite, data, tmp_path, caplog):
    def named(*names, **more):
        return {"OBJECT": list(names), **{key: [value] * len(names) for key, value in more.items()}}

    put(
        data / "a",
        table_file(named("a1", "a2"), "NORTH", more=[table_hdu(named("a3", "a4", "a5"), "SOUTH")]),
    )
    put(data / "b", table_file(named("b1", "b2"), "NORTH"))
    put(
        data / "c",
        table_file(
            named(*(f"c1{n}" for n in range(10))),
            "NORTH",
            more=[table_hdu(named("c4", "c5", ODD=True), "ODD")],
        ),
    )
    lite.ingest(data)
    for folder, filters in ("all", {}), ("rows", {"rows": "OBJECT"}):
        paths = lite.extract(merge=True, to=tmp_path / folder, **filters)
        found = [
            name for path in paths for hdu in fits.open(path)[1:] for name in hdu.data["OBJECT"]
        ]
        assert sorted(found) == sorted(lite.search()["object"])
    assert "c: not merged: the other files have no table like its ODD" in caplog.text
