"""These tests check what ivoa.obscore says of files."""

import os

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

from archive import Archive, UsageError
from archive.examples import fits_files
from tests.support import frame, needs_samples, put, table_file

pytestmark = pytest.mark.filterwarnings("ignore")
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.01, "CRVAL2": 40.0}
TAN |= {"CRPIX1": 10.0, "CRPIX2": 10.0, "CDELT1": -0.01, "CDELT2": 0.01}


def obscore(sky, where="1 = 1", **options):
    query = f"SELECT o.*, path FROM ivoa.obscore o JOIN files ON id = file_id WHERE {where}"
    with sky.adql(query, **options) as (columns, rows):
        return [{c.name: value for c, value in zip(columns, row, strict=True)} for row in rows]


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        ({}, {"calib_level": 1, "em_min": None, "facility_name": None, "s_region": None}),
        ({"TELESCOP": "RC 16", "FILTER": "V"}, {"facility_name": "RC 16", "em_min": None}),
        ({"CALSTAT": "BDF"}, {"calib_level": 2}),
        ({"BUNIT": "MJy/sr"}, {"calib_level": 2}),
        ({"STACKCNT": 12}, {"calib_level": 3}),
        ({"CTYPE3": "WAVE", "CRVAL3": 500.0, "CDELT3": 20.0, "CUNIT3": "nm"}, {"em_min": 4.9e-7}),
        (TAN | {"RA": 0.01, "DEC": 40.05}, {"s_dec": 40.05}),
        (TAN | {"RA": 0.01, "DEC": 40.6}, {"s_dec": pytest.approx(40.085, abs=0.001)}),
        ({"WAVELMIN": 500.0, "WAVELMAX": 600.0}, {"em_min": 5e-7, "em_max": 6e-7}),
        ({"TELESCOP": "SDO/AIA", "WAVELNTH": 171}, {"em_min": 1.71e-8, "em_max": 1.71e-8}),
        ({"TELESCOP": "HST", "PHOTPLAM": 5000.0, "PHOTBW": 100.0}, {"em_max": 5.11775e-7}),
    ],
)
def test_what_a_header_gives(lite, data, cards, expected):
    lite.ingest(put(data / "a.fits", frame("M1", 1, **cards)))
    (row,) = obscore(lite)
    assert row["dataproduct_type"] == "image"
    for name, value in expected.items():
        assert row[name] == (pytest.approx(value, 1e-6) if isinstance(value, float) else value)


def test_a_cube_has_its_outline_and_its_wavelengths(sky, data):
    axis = {"CTYPE3": "FREQ", "CRVAL3": 1.4e9, "CDELT3": 1e6, "CRPIX3": 1.0}
    hdu = fits.PrimaryHDU(np.zeros((4, 20, 30), "u1"), fits.Header(TAN | axis))
    sky.ingest(put(data / "cube.fits", fits.HDUList([hdu])))
    (row,), wcs = obscore(sky), WCS(hdu.header)
    ends = wcs.spectral.pixel_to_world([3.5, -0.5]).to_value(u.m, u.spectral())
    assert (row["em_min"], row["em_max"]) == pytest.approx(ends)
    corners = SkyCoord(wcs.celestial.calc_footprint(center=False), unit="deg")
    shape, system, *numbers = row["s_region"].split()
    outline = SkyCoord(np.array(numbers, float).reshape(-1, 2), unit="deg")
    assert (shape, system, len(outline)) == ("POLYGON", "ICRS", 4)
    assert outline.separation(corners[:, None]).min(axis=1).max() < 0.2 * u.arcsec
    assert row["s_fov"] == pytest.approx(corners[0].separation(corners[2]).deg, rel=1e-3)
    turns = SkyCoord(row["s_ra"], row["s_dec"], unit="deg").position_angle(outline)
    # The corners run from north through east, as DALI asks.
    assert (np.diff(turns.deg) % 360 < 180).all()


@pytest.mark.parametrize("count", [50, 21_000])
def test_a_catalogue_is_one_row_that_covers_its_sources(sky, data, count):
    ra, dec = np.random.default_rng(0).uniform(10, 11, (2, count))
    ra[-1] = 14
    columns = {"RA": ra, "DEC": dec, "MJD": np.linspace(59000.25, 59010.25, count)}
    sky.ingest(put(data / "stars.fits", table_file(columns, TELESCOP="Gaia")))
    (row,) = obscore(sky, f"1 = CONTAINS(POINT(14, {dec[-1]}), s_region)")
    assert [row] == obscore(sky) and not obscore(sky, "1 = CONTAINS(POINT(9, 10), s_region)")
    assert (row["dataproduct_type"], row["facility_name"]) == ("measurements", "Gaia")
    assert (row["t_min"], row["t_max"]) == pytest.approx((59000.25, 59010.25))
    assert len(sky.search()) == sky.status()["observations"] == count
    assert len(sky.search(near=(13, 10.5), radius="1arcsec")) == len(sky.verify()) == 0


def test_a_coadded_spectrum_is_one_row(sky, data):
    sky.ingest(put(data / "coadd.fits", fits_files.simulate_desi(coadd=True)))
    exposures = sky.search(object=fits_files.FIRST_TARGET_ID)
    (row,) = obscore(sky, f"target_name = '{fits_files.FIRST_TARGET_ID}'")
    assert len(exposures) > 1 and row["t_exptime"] == pytest.approx(sum(exposures["exposure"]))
    assert (row["t_min"], row["t_max"]) == (min(exposures["mjd_start"]), max(exposures["mjd_end"]))


def test_ids_survive_reindex_upgrade_and_copy(sky, example_folder, tmp_path):
    def ids(archive):
        rows = obscore(archive, authority="obs.example.org")
        found = {row["obs_publisher_did"]: (row["path"], row["target_name"]) for row in rows}
        assert len(found) == len(rows)
        return found

    sky.ingest(example_folder)
    sky.forget("sirius.fits", yes=True)
    before = ids(sky)
    assert all(one.startswith("ivo://obs.example.org/archive?") for one in before)
    sky.reindex()
    sky.upgrade()
    sky.copy(tmp_path / "copy.db")
    with Archive(tmp_path / "copy.db") as copied:
        assert ids(sky) == ids(copied) == before
    with pytest.raises(UsageError, match="not an IVOA authority"):
        obscore(sky, authority="my observatory")


@needs_samples
def test_the_samples(sampled):
    rows = obscore(sampled)
    assert len({row["obs_publisher_did"] for row in rows}) == len(rows)
    assert {row["path"] for row in rows} == set(sampled.search()["path"])
    by_name = {os.path.basename(row["path"]): row for row in rows}
    # The WFPC2 file has four chips, and the UVFITS file has two bands.
    assert by_name["WFPC2u5780205r_c0fx.fits"]["dataproduct_type"] == "image"
    assert by_name["mojave.uvfits"]["em_min"] == pytest.approx(0.036936, abs=1e-6)
    assert sum(row["dataproduct_type"] is None for row in rows) < len(rows) / 10


def test_each_spectrum_of_a_large_file_is_found_by_its_place(sky, data):
    ra, dec = np.random.default_rng(1).uniform(10, 11, (2, 20_000))
    columns = {"TARGETID": np.arange(1, 20_001), "TARGET_RA": ra, "TARGET_DEC": dec}
    arrays = [fits.ImageHDU(np.ones(1, "f4"), name=f"B_{name}") for name in ("WAVELENGTH", "FLUX")]
    sky.ingest(put(data / "spectra.fits", table_file(columns, "FIBERMAP", more=arrays)))
    apart = SkyCoord(ra, dec, unit="deg").separation(SkyCoord(10.5, 10.5, unit="deg")).deg
    for shape in "s_region", "POINT(s_ra, s_dec)":
        rows = obscore(sky, f"1 = CONTAINS({shape}, CIRCLE(10.5, 10.5, 0.03))")
        assert sorted(row["s_ra"] for row in rows) == sorted(ra[apart < 0.03]) != []
    assert rows[0]["s_region"].startswith("POSITION ICRS 10.")
