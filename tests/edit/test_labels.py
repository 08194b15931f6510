"""Labels change what searches and listings say of a file, and nothing of the file itself."""

import shutil
from concurrent.futures import Future

import numpy as np
import pytest
from astropy.io import fits

from archive import UsageError
from archive.formats.base import TypedText
from archive.formats.label_values import make_label
from archive.store.workers import batches
from archive.store.workers.process import WorkerProcess
from tests.command_line import listed, run
from tests.support import content, frame, names, put, table_file

CURVE = "".join(f"{9000.5 + n / 10:.2f} {12 + n / 100:.2f} 0.01\n" for n in range(8)).encode()
TITLES = "HJD-2450000,MAG,MAG_ERR"


@pytest.fixture
def frames(sky, data):
    """Provide two files with the same bytes, and one with others."""
    cards = {"DATE-OBS": "2024-03-05T22:00:00", "MJD-OBS": 60374 + 22 / 24, "EXPTIME": 60}
    cards |= {"FILTER": "V", "RA_TARG": 10.0, "DEC_TARG": 41.0, "GAIN": 100}
    put(data / "a.fits", frame("M31", 1, **cards))
    shutil.copy(data / "a.fits", data / "twin.fits")
    put(data / "b.fits", frame("M33", 2, **cards))
    sky.ingest(data)
    return sky


def test_a_label_outranks_every_card_that_states_the_same_thing(frames):
    labels = {"OBJECT": "M42", "RA": "05:35:17", "DEC": "-05:23:28", "FILTER": "Ha"}
    frames.label("a.fits", set=labels | {"DATE-OBS": "2020-01-02T12:00", "IMAGETYP": "flat"})
    (hit,) = frames.iter_search(object="M42")
    assert (hit.band, hit.type, hit.exposure, hit.version) == ("Ha", "flat", 60, 1)
    assert (hit.ra, hit.dec) == pytest.approx((83.8208, -5.3911), abs=1e-4)
    assert (hit.mjd_start, hit.mjd_end) == pytest.approx((58850.5, 58850.5 + 60 / 86400), abs=1e-7)
    for filters in ({"near": "M42", "radius": "1deg"}, {"at": "2020-01"}, {"band": "Ha"}):
        assert names(frames.search(**filters)) == ["a.fits"]
    assert names(frames.search(object="M31")) == ["twin.fits"]
    assert sorted(names(frames.search(near=(10, 41)))) == ["b.fits", "twin.fits"]
    assert not len(frames.verify())


def test_deleting_a_label_brings_the_cards_back(frames):
    before = list(frames.iter_search())
    frames.label("a.fits", set=["OBJECT=M42", "FILTER=Ha"])
    changes = frames.label("a.fits", delete="*")
    assert list(zip(changes["keyword"], changes["old"], strict=True)) == [
        ("FILTER", "Ha"),
        ("OBJECT", "M42"),
    ]
    assert list(frames.iter_search()) == before
    assert not len(frames.sql("SELECT * FROM labels"))


def test_the_file_itself_is_left_alone(frames, data, tmp_path):
    before = frames.entry(1), len(frames.validate()), len(frames.sql("SELECT * FROM cards"))
    frames.label(path="*", set=["OBJECT=M42", "EXPTIME=5", "SEEING=1.5"])
    assert before == (
        frames.entry(1),
        len(frames.validate()),
        len(frames.sql("SELECT * FROM cards")),
    )
    assert frames.header("a.fits")["OBJECT"] == "M31"
    (written,) = frames.export("a.fits", to=tmp_path / "out")
    assert content(written) == content(data / "a.fits")
    assert (
        list(frames.sql("SELECT number FROM labels WHERE keyword = 'SEEING'")["number"])
        == [1.5] * 3
    )
    shown = frames.show("a.fits")
    assert [label["keyword"] for label in shown["labels"]] == ["EXPTIME", "OBJECT", "SEEING"]
    assert "label OBJECT" in [origin["cards"] for origin in shown["origins"]]


@pytest.mark.parametrize("also", [{}, {"after": "2024"}], ids=["as the lookup", "as a test"])
def test_where_reads_labels_first(frames, also):
    frames.label("a.fits", set=["GAIN=200", "NOTE=Thin cloud"])

    def found(*conditions):
        return names(frames.files(where=conditions, **also))

    assert found("GAIN>150") == found("NOTE=thin*") == found("GAIN=200", "NOTE") == ["a.fits"]
    assert found("GAIN=100") == found("GAI*=100") == found("!NOTE") == ["b.fits", "twin.fits"]
    assert found("OBJECT=M31") == ["a.fits", "twin.fits"]


def test_listings_and_folders_read_labels_first(frames, tmp_path):
    frames.label("a.fits", set=["GAIN=200", "SITE=La Palma"])
    assert list(frames.files(columns="GAIN")["GAIN"]) == [200, 100, 100]
    assert frames.search("a.fits", columns="SITE")["SITE"][0] == "La Palma"
    assert list(frames.summary("a.fits", "b.fits", by="GAIN")["GAIN"]) == [100, 200]
    (written,) = frames.export("a.fits", to=tmp_path / "out", layout="{SITE}/{GAIN}/{name}")
    assert written == tmp_path / "out/La Palma/200/a.fits"


def test_cached_counts_follow_labels(frames):
    assert frames.browse(band="V").total == 3
    frames.label("a.fits", set="FILTER=B")
    assert frames.browse(band="V").total == 2


def test_titles_make_a_light_curve_of_bare_numbers(sky, data, tmp_path):
    put(data / "RR Lyr/a.dat", CURVE)
    put(data / "other/b.dat", CURVE + b"9100.5 13 0.02\n")
    sky.ingest(data)
    assert names(sky.files(lacks="time")) == ["a.dat", "b.dat"]
    assert not len(sky.without_others().files())
    sky.label("a.dat", titles=TITLES, set="OBJECT={folder}")
    sky.label("b.dat", titles="X,Y,MAG")
    curve = sky.lightcurve(object="RR Lyr")
    assert list(curve["value"]) == pytest.approx(12 + np.arange(8) / 100)
    assert curve["mjd"][0] == pytest.approx(59000, abs=0.01)
    assert names(sky.files(lacks="time")) == ["b.dat"]
    assert names(sky.without_others().files(object="RR Lyr")) == ["a.dat"]
    assert sky.table("a.dat").colnames == TITLES.split(",")
    bright = sky.search(rows="MAG>12.055", columns="MAG")
    assert (names(bright), list(bright["MAG"])) == (["a.dat"], [12.06, 12.07])
    assert set(names(sky.search(rows="MAG<1"))) == {"b.dat"}
    (cut,) = sky.extract("a.dat", rows="MAG>12.055", to=tmp_path / "out")
    assert content(cut).splitlines() == CURVE.splitlines()[-2:]
    assert not len(sky.verify())


def test_a_label_renames_a_curve_whose_rows_name_its_star(lite, data):
    rows = "".join(f"RR Lyr,{59000 + n / 10},12.{n},{'BV'[n % 2]}\n" for n in range(10))
    put(data / "a.csv", f"name,MJD,mag,band\n{rows}".encode())
    lite.ingest(data, label=["OBJECT=XZ Cyg", "FILTER=R"])
    assert list(lite.search()["object"]) == ["XZ Cyg"]
    assert list(lite.lightcurve(object="XZ Cyg")["band"]) == ["B", "V"] * 5


def test_a_name_and_a_time_leave_no_rival_in_any_header(lite, data):
    chip = fits.ImageHDU(np.ones((4, 4)), fits.Header({"EXPSTART": 50000.1, "TARGNAME": "M32"}))
    first = fits.PrimaryHDU(header=fits.Header({"EXPSTART": 50000.1, "TARGNAME": "M32"}))
    put(data / "a.fits", fits.HDUList([first, chip, chip.copy()]))
    lite.ingest(data, label=["OBJECT=M33", "DATE-OBS=2020-01-02T12:00"])
    assert [(hit.object, hit.mjd_start) for hit in lite.iter_search()] == [("M33", 58850.5)]
    assert not len(lite.search(object="M32"))


def test_a_column_keeps_its_limits_under_a_new_title(lite, data):
    put(data / "a.dat", b"2458000.5 7.1 0.01\n2458001.5 <8.0 0.02\n2458003.5 7.5 0.01\n")
    lite.ingest(data)
    lite.label("a.dat", titles="JD,mag,err")
    assert list(lite.lightcurve("a.dat", with_limits=True)["value"]) == [7.1, 8, 7.5]


def test_a_corrected_text_keeps_its_labels_and_gives_the_new_value(sky, data):
    path = put(data / "a.dat", CURVE)
    sky.ingest(data)
    sky.label("a.dat", titles=TITLES, set="OBJECT=X")
    put(path, CURVE.replace(b"12.03", b"12.53"))
    sky.ingest(data)
    assert list(sky.lightcurve(object="X")["value"][2:5]) == [12.02, 12.53, 12.04]
    put(path, CURVE.replace(b"900", b"800"))
    sky.ingest(data)
    assert sky.show("a.dat")["labels"] == [] and not len(sky.verify())


def test_copies_that_are_labelled_differently_each_give_their_curve(lite, data):
    for name in "AB":
        put(data / f"{name}.dat", CURVE)
    lite.ingest(data, label=["OBJECT=Star {stem}", "TTYPE1=HJD-2450000", "TTYPE2=MAG"])
    assert set(lite.lightcurve("A.dat", "B.dat")["source"]) == {"Star A", "Star B"}


def test_a_table_with_a_labelled_unit_is_not_merged(lite, data, tmp_path, caplog):
    for n in range(3):
        put(data / f"{n}.fits", table_file({"NAME": ["a", "b"], "FLUX": [n, 9.0]}))
    lite.ingest(data)
    lite.label("2.fits", set="TUNIT2=mJy")
    written = lite.extract(rows="FLUX<5", merge=True, to=tmp_path / "out")
    assert sorted(len(fits.getdata(path)) for path in written) == [1, 2]
    assert "labels describe its columns" in caplog.text


def test_a_unit_makes_a_spectrum_of_bare_numbers(lite, data):
    put(data / "a.dat", "".join(f"{0.5 + n / 1000} {n % 7 + 0.5}\n" for n in range(60)).encode())
    lite.ingest(data)
    lite.label("a.dat", titles="wavelength [um], flux")
    (hit,) = lite.iter_search(product="spectrum")
    assert (hit.wavelength_min, hit.wavelength_max) == pytest.approx((500, 559))
    assert len(lite.spectra()) == 1


@pytest.mark.parametrize("rows", [50, 20_000], ids=["small", "large"])
def test_titles_place_the_rows_of_a_catalogue(sky, data, rows):
    ra = np.linspace(10, 20, rows)
    put(data / "a.fits", table_file({"A": ra, "B": ra - 5, "C": np.arange(rows)}))
    shutil.copy(data / "a.fits", data / "twin.fits")
    sky.ingest(data)
    sky.label("a.fits", titles="RA [deg],DEC [deg],NUMBER")
    (hit,) = sky.iter_search(near=(ra[7], ra[7] - 5), radius="1arcsec", columns="NUMBER")
    assert (hit.row, hit.keywords) == (7, {"NUMBER": 7})
    assert list(sky.search(rows="NUMBER=9")["ra"]) == [ra[9]]
    assert not len(sky.verify())
    sky.label("a.fits", delete="*")
    assert not len(sky.search(near=(ra[7], ra[7] - 5)))


def test_every_kind_takes_a_name_a_band_a_position_and_a_time(lite, example_folder, caplog):
    lite.ingest(example_folder)
    stored = names(lite.files(status="stored"))
    spectra = len(lite.spectra(kind="eso-spectrum"))
    labels = ["OBJECT=Pet star", "FILTER=Q", "RA=1.5", "DEC=-80", "DATE-OBS=2020-01-02T12:00"]
    lite.label(status="stored", set=labels)
    assert "cannot be read" not in caplog.text
    assert len(lite.spectra(kind="eso-spectrum")) == spectra > 0
    for hit in lite.iter_search(kind=["eso-spectrum", "cmunipack", "xisf"]):
        assert hit.mjd_start == pytest.approx(58850.5, abs=1e-6) and hit.mjd_end < 58850.6
    assert np.allclose(lite.lightcurve(kind="cmunipack", star=1)["mjd"], 58850.5, atol=0.01, rtol=0)
    assert not len(lite.search(near="83.8221 -5.3911", kind="fits"))
    for filters in ({"object": "Pet star"}, {"near": (1.5, -80), "band": "Q"}):
        assert names(lite.files(**filters)) == stored
    assert not len(lite.verify())


@pytest.mark.parametrize(
    ("asked", "named"),
    [
        ({"set": "BZERO=1"}, "BZERO is structural"),
        ({"set": "naxis1=5"}, "NAXIS1 is structural"),
        ({"set": "TFORM1=E"}, "TFORM1 is structural"),
        ({"set": "HISTORY=x"}, "'HISTORY' cannot be"),
        ({"set": "OBJECT"}, "takes KEY=VALUE"),
        ({"set": "OBJECT="}, "OBJECT has no value"),
        ({"set": "OBJECT={path}"}, "unknown field {path}"),
        ({"set": {"OBJECT": "a\0b"}}, "OBJECT must be"),
        ({"set": {"GAIN": float("nan")}}, "GAIN must be"),
        ({"set": "DATE-OBS=2024-13-45"}, "DATE-OBS takes a date"),
        ({"set": "TIME-OBS=25:61"}, "TIME-OBS takes a time of day"),
        ({"set": "DEC=95"}, "DEC takes a coordinate"),
        ({"set": "RA=banana"}, "RA takes a coordinate"),
        ({"set": "RA=50"}, "label both RA and DEC"),
        ({"set": "TIME-OBS=22:00:00"}, "TIME-OBS needs a date"),
        ({"set": "EXPTIME=long"}, "EXPTIME takes a number"),
        ({"set": "IMAGETYP=drak"}, "IMAGETYP takes a type"),
        ({"set": ["OBJECT=M1", "EXPTIME={stem}"]}, "b.dat: the label EXPTIME takes"),
        ({"titles": "A,B,C,D"}, "has 3 columns"),
        ({"titles": "A,a"}, "the title a"),
        ({"reject": True, "accept": True}, "either"),
        ({}, "say what to change"),
    ],
)
def test_a_bad_label_is_named_and_changes_nothing(lite, data, asked, named):
    put(data / "30.dat", CURVE)
    put(data / "b.dat", CURVE)
    lite.ingest(data)
    with pytest.raises(UsageError) as refusal:
        lite.label(path="*", **asked)
    assert named in str(refusal.value)
    assert not len(lite.sql("SELECT * FROM labels"))


def test_sound_values_are_taken_as_people_write_them(lite, data):
    put(data / "a.fits", frame("M31", 1))
    lite.ingest(data)
    for label in (
        *("DATE-OBS=2024-03-05", "DATE-END=2024-03-05T23:00:00", "JD=2460375.4", "MJD-OBS=60374"),
        *("DATE-AVG=2024-03-05T23:00:00", "TIME-OBS=00:00:00", "UT=22:15", "TIME-END=22:15:30"),
        *("RA=0", "RA=5.5", "RA=359.9", "DEC=0", "DEC=-90", "OBJCTRA=05 35 17", "EXPTIME=0"),
    ):
        keyword, _, value = label.partition("=")
        assert make_label(keyword, TypedText(value)).keyword == keyword
    lite.label("a.fits", set=["OBJECT=1e5", "ID=007", "NOTE='{x}'", "GOOD=T", "N=-3"])
    values = {label["keyword"]: label["value"] for label in lite.show("a.fits")["labels"]}
    assert values == {"OBJECT": "1e5", "ID": "007", "NOTE": "{x}", "GOOD": True, "N": -3}


def test_a_date_keeps_the_time_of_day_that_a_file_states(lite, data):
    put(data / "a.fits", frame("M31", 1, **{"TIME-OBS": "18:00:00", "DATE-OBS": "1900-01-01"}))
    lite.ingest(data)
    lite.label("a.fits", set="DATE-OBS=2020-01-02")
    assert lite.search()["mjd_start"][0] == 58850.75


def test_ingest_names_a_tree_and_forget_takes_such_names_as_inferred(db, sky, data):
    put(data / "RR Lyr/a.fits", frame("M31", 1))
    put(data / "W UMa/b.fits.gz", frame("M31", 2))
    run("ingest", data, "--label", "OBJECT={folder}", "--label", "RUN={stem}", db=db)
    rows = listed("search", "--object", "w uma", "--columns", "RUN", db=db)
    assert [row["RUN"] for row in rows] == ["b"]
    assert not len(sky.forget(object="RR Lyr")) and not len(sky.forget(where="OBJECT=RR Lyr"))
    assert not len(sky.forget(object="M31")) and not len(sky.forget(where="OBJECT=M31"))
    run("label", "--object", "RR Lyr", "--set", "OBJECT=RR Lyr", db=db)
    assert names(sky.forget(object="RR Lyr")) == ["a.fits"]
    again = run("ingest", data, "--label", "OBJECT=M1", db=db)
    assert "2 files stored before, and so not labelled" in again.stderr


def test_a_path_that_gives_a_bad_label_does_not_cost_the_file(lite, data, caplog):
    put(data / "misc/a.fits", frame("M31", 1))
    assert lite.ingest(data, label="DATE-OBS={folder}", workers=1).stored == 1
    assert "a.fits: the label DATE-OBS takes a date" in caplog.text
    put(data / "misc/c.fits", frame("M32", 3))
    lite.ingest(data, label="TTYPE1=JD", workers=1)
    assert "c.fits: it has no table" in caplog.text
    put(data / "b.fits", frame("M33", 2))  # The folder's name, data, is a placeholder.
    lite.ingest(data, label="OBJECT={folder}", workers=1)
    assert names(lite.files(object="M33")) == ["b.fits"]


def test_labels_follow_a_file_but_not_onto_another_exposure(sky, data):
    log = put(data / "log.dat", CURVE)
    put(data / "a.fits", frame("M31", 1))
    sky.ingest(data, label="OBJECT=From ingest")
    sky.label(path="*", set="OBJECT=Mine", reject=True)
    put(log, CURVE + b"9100.5 13 0.02\n")
    (data / "a.fits").rename(data / "moved.fits")
    sky.ingest(data, label="OBJECT=From ingest")
    sky.edit("moved.fits", set="GAIN=1")
    fits.setval(data / "moved.fits", "OFFSET", value=3)
    sky.ingest(data)
    mine = sky.files(object="Mine")
    assert (list(mine["version"]), list(mine["rejected"])) == ([2, 3], [True, True])
    put(data / "moved.fits", frame("M33", 2))
    sky.ingest(data)
    assert [(f.version, f.rejected) for f in sky.iter_files(object="M33")] == [(4, False)]
    sky.reindex()
    assert list(sky.files(object="Mine")["version"]) == [2, 3]
    assert not len(sky.verify())


def test_workers_index_labelled_files_as_the_command_does(sky, example_folder, monkeypatch):
    sky.ingest(example_folder)
    monkeypatch.setattr(batches, "_MIN_FILES_FOR_WORKERS", 1)
    monkeypatch.setattr(batches, "choose_worker_count", lambda database: 2)
    monkeypatch.setattr(Future, "cancel", lambda future: False)  # The caller takes nothing back.
    answers, ask = [], WorkerProcess.ask
    monkeypatch.setattr(WorkerProcess, "ask", lambda *a: answers.append(ask(*a)) or answers[-1])
    sky.label(path="*", set={"FILTER": "Sloan z"})
    assert len(answers[-1]) > 10 and len(sky.search(band="Sloan z", kind="fits")) > 10
    assert not len(sky.verify())
