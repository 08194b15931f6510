"""Real spectra and light curves are compared with specutils, expected values and C-Munipack."""

import csv

import numpy as np
import pytest
from astropy import units as u

from archive import Archive
from archive.model.previews import LightCurve, Spectra
from archive.present import pictures
from tests.support import SAMPLES, SHARED, needs_samples, run

pytestmark = [needs_samples, pytest.mark.filterwarnings("ignore")]

WILD, FAULTS = SHARED / "wild/files", SHARED / "faults/formats"
PLACE = "291.366304 42.784358"
LIGHT_TRAVEL = 500 / 86400  # days, at most
BY_SPECUTILS = {
    WILD / "lime/sdss_dr18_0358-51818-0504.fits": "SDSS-III/IV spec",
    WILD / "STAR_MELT/flux_CVSO-109_uvb.fits": "wcs1d-fits",
    WILD / "STAR_MELT/CVSO109_ep1_fluxcomb_redl.fits": "wcs1d-fits",
    WILD / "pahfit/VV114_MIRI_ch1_LONG_s1d.fits": "tabular-fits",
    WILD / "specutils/odbue5030_x1d.fits": "HST/STIS multi",
    WILD / "specutils/TRES.fits": "iraf",
    SAMPLES / "fits/AAO.fits": "iraf",
    SAMPLES / "fits/L5g_0355+11_Cruz09.fits": "wcs1d-fits",
    SAMPLES / "fits/spec-0266-51602-0031.fits": "SDSS-III/IV spec",
}


@pytest.fixture(scope="module")
def expected():
    with open(SHARED / "wild/series.tsv", encoding="utf-8") as stream:
        return list(csv.DictReader(stream, delimiter="\t"))


@pytest.fixture(scope="module")
def wild(tmp_path_factory, expected):
    with Archive(tmp_path_factory.mktemp("wild") / "archive.db") as sky:
        sky.ingest(*(WILD / row["file"] for row in expected), *BY_SPECUTILS)
        yield sky


def test_every_expected_spectrum(wild, expected):
    rows = [row for row in expected if row["kind"] == "spectrum"]
    for row in rows:
        first, *_ = wild.iter_spectra(WILD / row["file"], object=row["object"] or None)
        found = first.spectrum
        assert (len(found.flux), found.nanometres()[0], found.flux[int(row["middle_index"])]) == (
            pytest.approx([float(row[key]) for key in ("points", "first", "middle_flux")], 1e-6)
        ), row["file"]
        preview = wild.preview(WILD / row["file"])
        assert isinstance(preview, Spectra)
    assert len(rows) > 10


def test_every_expected_light_curve(wild, expected):
    """The list counts every row, and leaves the travel of light in its times."""
    rows = [row for row in expected if row["kind"] == "lightcurve"]
    for row in rows:
        found = wild.lightcurve(WILD / row["file"], object=row["object"])
        assert 0.9 * int(row["points"]) < len(found) <= int(row["points"]), row["file"]
        gone = (int(row["points"]) - len(found)) * np.median(np.diff(found["mjd"]))
        late = found["mjd"][0] - float(row["first"])
        assert -LIGHT_TRAVEL < late < LIGHT_TRAVEL + min(gone, 0.3), row["file"]
        near = found["value"][: int(row["middle_index"]) + 1]
        assert np.isclose(near, float(row["middle_flux"]), 1e-7, 0).any(), row["file"]
        preview = wild.preview(WILD / row["file"])
        assert isinstance(preview, LightCurve)
        assert pictures.draw_preview(preview, "").axes[0].get_ylabel().startswith("Flux")
    assert len(rows) > 5


@pytest.mark.parametrize("path", BY_SPECUTILS, ids=lambda path: path.name)
def test_spectra_equal_those_of_specutils(wild, path):
    import specutils

    format = BY_SPECUTILS[path]
    has_orders = format in ("iraf", "HST/STIS multi")
    theirs = (specutils.SpectrumCollection if has_orders else specutils.Spectrum).read(
        path, format=format
    )
    ours = wild.spectra(path)
    wavelength = np.concatenate([cell.to_value(u.nm) for cell in ours["wavelength"]])
    np.testing.assert_allclose(wavelength, theirs.spectral_axis.to_value(u.nm).ravel(), 1e-6)
    flux = np.concatenate([cell.value for cell in ours["flux"]])
    np.testing.assert_allclose(flux, theirs.flux.value.ravel(), 1e-6)
    if ours["flux"][0].unit != u.one and u.A not in theirs.flux.unit.bases:  # ampere, for Å
        assert ours["flux"][0].unit == theirs.flux.unit


def test_cmunipack_frames_beside_their_matched_copies(sky, caplog):
    sky.ingest(FAULTS / "cmunipack/series")
    found = sky.lightcurve(near=PLACE, aperture=2, comparison=9)
    assert (len(found), *found["value"][[0, -1]]) == pytest.approx((7, -0.041, 0.657), abs=1e-3)
    assert len(sky.lightcurve(near=PLACE, aperture=2)) == 7
    assert len(sky.lightcurve(star=14)) == 7
    assert "frame00" not in caplog.text


def test_a_missing_star_is_not_answered_with_its_neighbour(lite, caplog):
    lite.ingest(FAULTS / "cmunipack/series/match004.pht")
    assert len(lite.lightcurve(near=PLACE)) == 0
    assert "the nearest is 11 arcsec away" in caplog.text


def test_a_comparison_star_is_followed_into_a_run_that_is_flipped(lite):
    lite.ingest(FAULTS / "cmunipack/other_run", *FAULTS.glob("cmunipack/series/match00[678].pht"))
    steps = np.diff(lite.lightcurve(near=PLACE, aperture=2, comparison=2)["value"])
    assert steps == pytest.approx([0.1, 0.1, 0.3, 0.1, 0.1], abs=0.02)


def test_two_stations_and_the_units_of_eso_spectra(lite):
    lite.ingest(FAULTS / "omdx/base.fits", FAULTS / "omdx/second_station.fits", FAULTS / "eso")
    shown = run("lightcurve", "--object", "M1", "--star", 0, db=lite._database.name).stdout
    assert shown.count("Hilltop CAM01") == shown.count("Valley CAM02") == 4
    assert "21:59:59.940" in shown and "21:59:59.980" in shown
    for found in lite.spectra("wave_A.fits", "wave_microns.fits", "seed_flux_unit.fits"):
        assert u.allclose(found["wavelength"][[0, -1]], [500, 509.9] * u.nm)
        assert found["flux"].unit == u.erg / u.s / u.cm**2 / u.AA
