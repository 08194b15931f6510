"""These tests search by names, times, places and headers, as astronomers do."""

import csv
import io
import json
import os
from datetime import date

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS

from archive import UsageError
from archive.examples import fits_files
from archive.sky import names as sky_names
from archive.sky import positions, times
from tests.support import execute, extension, names, primary, put, run


@pytest.mark.parametrize(
    "spellings",
    [
        ["M1", "m 1", "MESSIER 001", "M-1"],
        ["EX Lup", "EX-Lup", "ex_lup", "V* EX Lup"],
        ["HIP 32349", "HIC032349"],
        ["PSR B1509-58", "PSR_B1509\u221258"],
        ["η Car", "Eta Car"],
        ["TYC 1234-567-1", "TYC 1234-00567-1"],
    ],
)
def test_spellings_of_one_name(spellings):
    assert len(set(map(sky_names.object_name_key, spellings))) == 1


@pytest.mark.parametrize(
    "pair",
    [
        ("J1234+56", "J1234-56"), ("M 1-92", "M 192"), ("396278", "-396278"), ("BD+20 307",
        "BD-20 307"),
        ("PKS 0003-06", "PKS 0003-006"), ("G43.17+0.01", "G43.17+0.1"), ("HD 100", "HD 1"),
    ],
)  # fmt: skip
def test_different_objects_stay_different(pair):
    assert sky_names.object_name_key(pair[0]) != sky_names.object_name_key(pair[1])


def test_numbers_wildcards_and_suggestions(sky, data, caplog):
    for n, name in enumerate(
        ["HIP 192", "192", "M 192", "M 1-92", "NGC 4151", "PSR J0030+0451", "100%"]
    ):
        put(data / f"{n}.fits", primary(OBJECT=name, TARGNAME=f"also {n}"))
    sky.ingest(data)
    wanted = {
        "192": ["HIP 192", "192"], "m 1-*": ["M 1-92"], "M*92": ["M 192", "M 1-92"],
        "ngc 041*": ["NGC 4151"],
        "*J0030*": ["PSR "
        "J0030+0451"], "*+0451": ["PSR J0030+0451"], "ALSO_4": ["NGC 4151"], "1%": [],
    }  # fmt: skip
    assert {name: list(sky.search(object=name)["object"]) for name in wanted} == wanted
    assert len(sky.search(object="NCG 4151")) == 0
    assert "Close names: NGC 4151" in caplog.text


@pytest.mark.parametrize(
    "given",
    [
        "2021-04-07T07:12:00",
        "2021-04-07 09:12+02:00",
        "MJD 59311.3",
        "jd2459311.8",
        Time(59311.3, format="mjd").tt,
    ],
    ids=str,
)
def test_spellings_of_one_time(given):
    assert times.parse_time(given) == pytest.approx((59311.3, 59311.3), abs=1e-8)


@pytest.mark.parametrize("given", ["04/07/2021", "59311.3", "7.4.21", "2021-02-30", "yesterday"])
def test_unclear_times_are_refused_with_an_example(given):
    with pytest.raises(UsageError, match="2021-04-07"):
        times.parse_time(given)


@pytest.mark.parametrize(
    "given",
    [
        "83.0 -0.3", "83.0,-0.3", "83,0; -0,3", "05:32:00 -00:18:00", "5 32 0 "
        "\u22120 18 0", "5h32m-0d18m",
        "05h32m00s -00°18′00″", (83, -0.3), SkyCoord(83, -0.3, unit="deg").galactic,
    ],
    ids=range(9),
)  # fmt: skip
def test_spellings_of_one_position(given):
    assert positions.parse_position(given) == pytest.approx((83, -0.3))


@pytest.mark.parametrize(
    "filters",
    [
        {"near": "10 95"},
        {"near": "my star"},
        {"near": "1 2", "radius": 5},
        {"healpix": "63/1"},
        {"where": "A>"},
        {"where": "A!=V and B>1"},
        {"where": "A<60s"},
        {"where": "A 60"},
        {"kind": "fit"},
        {"objects": "x"},
    ],
)
def test_unclear_filters_are_refused(lite, data, filters):
    lite.ingest(data)
    with pytest.raises(UsageError):
        lite.search(**filters)


def test_cones_and_times_equal_brute_force(sky, data):
    random, count = np.random.default_rng(7), 3000
    centres = SkyCoord([0, 0, 0, 123], [90, -90, 0, 41.8], unit="deg")
    spread = 10 ** random.uniform(-4, 2, count) * u.deg
    places = centres[np.arange(count) % 4].directional_offset_by(
        random.uniform(0, 360, count) * u.deg, spread
    )
    start, length = random.uniform(58000, 58100, count), 10 ** random.uniform(-1, 8, count)
    hdus = fits_files.simulate_desi()
    columns = {
        "TARGETID": np.arange(count),
        "TARGET_RA": places.ra.deg,
        "TARGET_DEC": places.dec.deg,
    }
    hdus[1] = fits.BinTableHDU(Table(columns | {"MJD": start, "EXPTIME": length}), name="FIBERMAP")
    sky.ingest(put(data / "a.fits", hdus))
    for n in range(60):
        centre, radius = (centres[n] if n < 4 else places[n]), 10 ** random.uniform(-3, 2.2) * u.deg
        found, distance = sky.search(near=centre, radius=radius), places.separation(centre)
        assert sorted(found["row"]) == list(np.flatnonzero(distance <= radius))
        np.testing.assert_allclose(found["separation"], distance.arcsec[found["row"]], atol=1e-5)
        low = random.uniform(57990, 58300)
        high = low + 10 ** random.uniform(-4, 1)
        found = sky.search(after=f"MJD {low!r}", before=f"MJD {high!r}")
        assert sorted(found["row"]) == list(
            np.flatnonzero((start + length / 86400 >= low) & (start < high))
        )


def test_dates_months_and_nights(sky, data):
    put(data / "day.fits", primary(DATE__OBS="2024-02-29"))
    put(data / "chile.fits", primary(DATE__OBS="2024-03-02T14:00:00", SITELONG=289.3))
    put(data / "japan.fits", primary(DATE__OBS="2024-03-01T10:00:00", SITELONG="+138:00:00"))
    put(data / "utc.fits", primary(DATE__OBS="2024-03-02T11:59:00"))
    sky.ingest(data)
    assert (
        names(sky.search(at="2024-02")) == names(sky.files(at="2024-02-29T23:00")) == ["day.fits"]
    )
    assert (
        names(sky.search(at=date(2024, 3, 1)))
        == names(sky.search(at="2024-03-01T10:00:00"))
        == ["japan.fits"]
    )
    assert names(sky.search(night="2024-03-01")) == ["chile.fits", "japan.fits", "utc.fits"]
    assert names(sky.search(night="2024-03-02")) == []


@pytest.mark.parametrize(
    ("axes", "centre", "size"),
    [
        (("RA---TAN", "DEC--TAN"), (0.01, 89.98), 1e-3),
        (("RA---SIN", "DEC--SIN"), (359.9, -5), 0.05),
        (("GLON-AIT", "GLAT-AIT"), (0, 0), 1.0),
    ],
)
def test_an_image_is_found_by_its_footprint(sky, data, axes, centre, size):
    header = fits.Header(
        dict(zip(("CTYPE1", "CTYPE2", "CRVAL1", "CRVAL2"), axes + centre, strict=True))
    )
    header.update(CRPIX1=60.0, CRPIX2=30.0, CDELT1=-size, CDELT2=size, CROTA2=20.0)
    sky.ingest(
        put(data / "a.fits", fits.HDUList([fits.PrimaryHDU(np.zeros((60, 120), "u1"), header)]))
    )
    for x, y, radius, found in [
        (1, 1, 0, 1),
        (118, 58, 0, 1),
        (60, 63, 1, 0),
        (60, 63, 5, 1),
        (-4, 30, 1, 0),
    ]:
        assert (
            len(sky.search(near=WCS(header).pixel_to_world(x, y), radius=radius * size * u.deg))
            == found
        )


def test_conditions_on_headers(sky, data):
    deep = extension("IMAGE", 0, b"", "HIERARCH ESO DET DIT = 2.5", FLAG=True, ID=39627800529900001)
    put(data / "a.fits", primary(EXPTIME=60, FILTER="H_alpha", DATE__OBS="2024-03-05") + deep)
    put(
        data / "b [1].fits",
        primary("HISTORY flat 50% done", EXPTIME="120.0", FILTER="V", ID=39627800529900002),
    )
    sky.ingest(data)
    wanted = {
        "exptime>60": "b", "EXPTIME >= 60": "ab", "EXPTIME=120": "b", "EXPTIME!=60": "b",
        "EXPTIME<1e2": "a",
        "FILTER=v": "b", "FILTER!=V": "a", "FILTER=h*": "a", "FILTER='H_ALPHA'": "a",
        "FILTER=_": "",
        "HIERARCH ESO DET DIT<=2.5": "a", "eso det dit": "a", "!FLAG": "b", "FLAG=T": "a",
        "DATE-OBS>2024-01-01": "a", "DATE-OBS<=2024-03": "a", "DATE-OBS>2024": "",
        "HISTORY=*50%*": "b", "ID=39627800529900001": "a", "A=';--": "",
    }  # fmt: skip
    # The condition serves as the lookup, and as a further test.
    for also in ({}, {"where": "SIMPLE=T"}):
        found = {
            c: "".join(n[0] for n in names(sky.search(where=[*also.values(), c]))) for c in wanted
        }
        assert found == wanted
    assert sky.files(columns="FILTER,eso det dit")["ESO DET DIT"].tolist() == [2.5, None]
    assert names(sky.files(path="*/data/?.fit*")) == names(sky.files(path="[a].fits")) == ["a.fits"]
    assert names(sky.files(path=data / "b [1].fits")) == ["b [1].fits"]


def test_reindex_rebuilds_the_observations(sky, example_folder):
    sky.ingest(example_folder)
    before = sky.search().as_array().tolist()
    execute(sky, "DELETE FROM store_observations WHERE part = 0")
    execute(sky, "UPDATE store_observations SET ra = 1")
    sky.reindex()
    assert sky.search().as_array().tolist() == before


@pytest.mark.parametrize("format", ["csv", "json", "ecsv", "votable", "fits"])
def test_each_format_keeps_ids_units_and_nulls(lite, data, tmp_path, format):
    put(data / "a.fits", fits_files.simulate_desi())
    put(data / "é <b>.fits", primary(OBJECT="η Car\x07"))
    lite.ingest(data)
    path, query = (
        tmp_path / "out",
        "SELECT targetid FROM desi_fibermap UNION SELECT NULL ORDER BY 1 DESC",
    )
    read = {
        "csv": lambda: list(csv.DictReader(io.StringIO(path.read_text()))),
        "json": lambda: json.loads(path.read_text()),
    }.get(format, lambda: Table.read(path, format={"ecsv": "ascii.ecsv"}.get(format, format)))
    lite.sql(query, format=format, output=path)
    assert int(read()[0]["targetid"]) == fits_files.FIRST_TARGET_ID + 2
    lite.search(format=format, output=path)
    rows = read()
    assert (len(rows), rows[0]["object"]) == (7, str(fits_files.FIRST_TARGET_ID))
    assert rows[6]["row"] is np.ma.masked or rows[6]["row"] in (None, "")
    assert format in ("csv", "json") or rows["ra"].unit == u.deg


@pytest.mark.parametrize("width", [40, 80, 120])
def test_the_table_fits_the_terminal(lite, example_folder, width):
    lite.ingest(example_folder)
    text = run(
        "search",
        "--object",
        "M42",
        db=lite._database.address,
        env=os.environ | {"COLUMNS": str(width)},
    ).stdout
    assert max(map(len, text.splitlines())) <= width
    assert width < 80 or "2024-03-05 21:30:00" in text


def test_the_terminal_shows_single_precision_without_noise(lite, tmp_path):
    columns = {"NAME": ["Vega"], "MAG": np.float32([15.3]), "FLUX": [1 / 3], "PLX": [2459000.25]}
    Table(columns).write(tmp_path / "stars.fits")
    lite.ingest(tmp_path / "stars.fits")
    text = run("search", "--columns", "MAG,FLUX,PLX", db=lite._database.address).stdout
    assert {"15.3", repr(1 / 3), "2459000.25"} <= set(text.split())
