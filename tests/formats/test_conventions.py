"""These tests cover OIFITS, SDFITS, UVFITS, DESI's redshift files and the rows of real files."""

import csv

import healpy
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits

from archive import Archive
from tests.conftest import DATABASES, _location
from tests.support import SHARED, names, put, table_file, table_hdu

WILD = SHARED / "wild"


def lines():
    if not WILD.is_dir():
        return []
    with open(WILD / "rows.tsv") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


@pytest.fixture(scope="module", params=DATABASES)
def wild(request, tmp_path_factory):
    with Archive(_location(request, tmp_path_factory.mktemp("wild"))) as sky:
        sky.ingest(*{WILD / "files" / line["file"] for line in lines()})
        yield sky


@pytest.mark.skipif(not WILD.is_dir(), reason="../shared/wild is absent")
def test_the_rows_of_real_files(wild):
    for line in lines():
        asked = [{"near": (line["ra"], line["dec"]), "radius": "5arcsec"}]
        if line["name"]:
            asked.append({"object": line["name"]})
        if line["mjd"]:
            mjd = float(line["mjd"])
            asked.append({"after": f"MJD {mjd - 1e-6}", "before": f"MJD {mjd + 1e-6}"})
        for filters in asked:
            found = {(hit.part, hit.row) for hit in wild.iter_search(path=line["file"], **filters)}
            wanted = {(int(line["hdu"]), int(line["row"]))}
            assert found >= wanted if line["class"] == "catalogue" else found, (line, filters)
    assert len(wild.verify()) == 0


def spans(sky):
    return {hit.object: (hit.mjd_start, hit.mjd_end) for hit in sky.iter_search()}


def test_oifits_targets_have_their_own_intervals(lite, data):
    targets = {
        "TARGET_ID": [7, 3, 9],
        "TARGET": ["A", "B", "Unused"],
        "RAEP0": [1.0, 2, 3],
        "DECEP0": [4.0, 5, 6],
    }
    squared = {"TARGET_ID": [3, 7, 3], "MJD": [56000.1, 56000.2, 56000.3], "TIME": [9.0, 9, 9]}
    early = {"TARGET_ID": [7], "MJD": [56001.0], "TIME": [21600.0]}
    more = table_hdu(squared, "OI_VIS2", DATE__OBS="2012-03-14"), table_hdu(early, "OI_T3")
    lite.ingest(put(data / "a.oifits", table_file(targets, "OI_TARGET", more=more)))
    assert spans(lite) == {
        "A": (56000.2, 56001.25),
        "B": (56000.1, 56000.3),
        "Unused": (None, None),
    }
    assert list(lite.search(near=(2, 5))["object"]) == ["B"]


def test_sdfits_rows_have_their_own_frames(lite, data):
    place = SkyCoord(114.7, 35.5, unit="deg")
    rows = {
        "OBJECT": ["ON", "OLD", "PLANE", "VANE"],
        "CTYPE2": ["RA", "RA", "GLON", "AZ"],
        "CRVAL2": [114.7, place.fk4.ra.deg, place.galactic.l.deg, 114.7],
        "CRVAL3": [35.5, place.fk4.dec.deg, place.galactic.b.deg, 35.5],
        "RADESYS": ["FK5", "FK4", "", ""],
        "EQUINOX": [2000.0, 1950, 0, 0],
        "DATE-OBS": ["2021-02-10"] * 4,
        "TIME": [21600.0, 43200, 64800, 0],
    }
    lite.ingest(put(data / "a.fits", table_file(rows, "SINGLE DISH")))
    found = lite.search(near=place, radius="0.2arcsec")
    assert found["object", "mjd_start"].as_array().tolist() == [
        ("ON", 59255.25),
        ("OLD", 59255.5),
        ("PLANE", 59255.75),
    ]


def uvfits(path, *more):
    parameters = [np.full(4, 2456000.5), np.array([1.25, 1.5, 1.75, 2.125]), np.array([1, 2, 2, 1])]
    groups = fits.GroupData(
        np.zeros((4, 1, 3), "f8"),
        parnames=["DATE", "DATE", "SOURCE"],
        pardata=parameters,
        bitpix=-64,
    )
    hdu = fits.GroupsHDU(groups)
    hdu.header.update({"OBJECT": "MULTI" if more else "3C279", "DATE-OBS": "2012-03-14"})
    fits.HDUList([hdu, *more]).writeto(path, output_verify="silentfix")
    return path


def test_uvfits_has_the_times_of_its_groups(lite, data):
    sources = {"ID. NO.": [1, 2], "SOURCE": ["A", "B"], "RAEPO": [1.0, 2], "DECEPO": [3.0, 4]}
    uvfits(data / "one.uvfits")
    uvfits(data / "many.uvfits", table_hdu(sources, "AIPS SU"))
    lite.ingest(data)
    whole = (56001.25, 56002.125)
    assert spans(lite) == {"3C279": whole, "MULTI": whole, "A": whole, "B": (56001.5, 56001.75)}


def test_uvfits_that_is_only_indexed_keeps_its_headers_day(lite, data):
    lite.ingest(uvfits(data / "one.uvfits"), index_only=True)
    assert (spans(lite), len(lite.verify())) == ({"3C279": (56000, 56001)}, 0)


def test_desi_redshift_files(sky, data):
    ids, places = (
        np.array([39627800529900001, -5, 7]),
        {"TARGET_RA": [10.0, 20, 30], "TARGET_DEC": [1.0, 2, 3]},
    )
    fitted = {"TARGETID": ids, "Z": [0.5, 1.5, 2.5], "ZERR": [0.1] * 3, "ZWARN": [0, 4, 0]}
    exposures = {
        "TARGETID": ids[[0, 0, 2]],
        "MJD": [59000.25, 59010.25, 59005.5],
        "EXPTIME": [0.0] * 3,
    }
    fibres = table_hdu({"TARGETID": ids, **places}, "FIBERMAP")
    shuffled = table_hdu(
        {name: np.array(v)[[2, 0, 0, 1]] for name, v in {"TARGETID": ids, **places}.items()},
        "FIBERMAP",
    )
    put(
        data / "redrock-main-dark-77.fits",
        table_file(fitted, "REDSHIFTS", more=[fibres, table_hdu(exposures, "EXP_FIBERMAP")]),
    )
    put(data / "zbest-64-77.fits", table_file(fitted, "ZBEST", more=[shuffled]))
    put(data / "zpix-main-dark.fits", table_file(fitted | places, "ZCATALOG"))
    put(
        data / "emline-main-dark-77.fits",
        table_file({"TARGETID": ids, "Z": fitted["Z"], **places}, "EMLINEFIT"),
    )
    sky.ingest(data)
    for filters in (
        {"object": -5},
        {"near": (20, 2)},
        {"healpix": (64, healpy.ang2pix(64, 20, 2, True, True))},
        {"rows": ["Z>1", "Z<2"]},
    ):
        found = sky.search(columns="Z", **filters)
        assert (len(names(found)), set(found["object"]), list(found["Z"])) == (4, {"-5"}, [1.5] * 4)
    assert len(sky.files(healpix="64/77")) == 3
    (hit,) = sky.iter_search("redrock-main-dark-77.fits", object=ids[0])
    assert (hit.part, hit.row, hit.mjd_start, hit.mjd_end) == (2, 0, 59000.25, 59010.25)
    assert list(sky.sql("SELECT z FROM desi_redshifts WHERE targetid = -5")["z"]) == [1.5] * 3
    sky.forget(path="*z[bp]*", yes=True)
    assert len(sky.sql("SELECT * FROM desi_redshifts")) == 3


def test_desi_spectra_have_their_wavelengths(lite, example_folder):
    lite.ingest(example_folder)
    hit = next(lite.iter_search(kind="desi-spectra"))
    with fits.open(hit.path) as hdus:
        grid = np.concatenate([hdu.data for hdu in hdus if hdu.name.endswith("_WAVELENGTH")])
    assert (hit.wavelength_min, hit.wavelength_max) == pytest.approx(
        (grid.min() / 10, grid.max() / 10)
    )
