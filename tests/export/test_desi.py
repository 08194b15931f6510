"""DESI files are cut, edited and merged. tests/desi_readers.py gives such files to desispec."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from archive import IncompleteError
from archive.examples import fits_files, to_bytes
from tests.support import count, fitsverify_errors, put, table_hdu

pytestmark = pytest.mark.filterwarnings("ignore")
TARGETS = fits_files.FIRST_TARGET_ID + np.arange(3)


def coadd(first_target=0, first_exposure=5000, **extra):
    hdus = fits_files.simulate_desi(coadd=True, first_exposure=first_exposure)
    for name in ("FIBERMAP", "EXP_FIBERMAP"):
        hdus[name].data["TARGETID"] += first_target
    for name, data in extra.items():
        hdus.append(
            table_hdu(data, name) if isinstance(data, dict) else fits.ImageHDU(data, name=name)
        )
    return hdus


def redshifts(targets):
    z = (targets - TARGETS[0]) / 10
    return {"TARGETID": targets, "Z": z, "ZERR": z / 9, "ZWARN": np.zeros(len(targets), "i8")}


def redrock(targets, *more):
    return fits.HDUList([fits.PrimaryHDU(), table_hdu(redshifts(targets), "REDSHIFTS"), *more])


def test_a_cut_brings_its_redshifts_and_models_in_its_own_order(sky, data, tmp_path):
    source = coadd()
    put(data / "coadd-main-dark-5299.fits.gz", gzip.compress(to_bytes(source)))
    put(data / "redrock-main-dark-5299.fits", redrock(TARGETS[::-1]))
    model = fits.ImageHDU(source["R_FLUX"].data, name="R_MODEL")
    put(data / "rrmodel-main-dark-5299.fits", redrock(TARGETS, source["R_WAVELENGTH"], model))
    put(data / "redrock-main-bright-5299.fits", redrock(TARGETS))
    sky.ingest(data)
    paths = sky.extract(
        object=TARGETS[[0, 2]], kind="desi-spectra", wavelength="650nm:660nm", to=tmp_path
    )
    assert [path.name for path in paths] == [
        f"{prefix}-main-dark-5299.fits.gz" for prefix in ("coadd", "redrock", "rrmodel")
    ]
    keep = (source["R_WAVELENGTH"].data >= 6500) & (source["R_WAVELENGTH"].data <= 6600)
    with fits.open(paths[0]) as cut:
        assert {hdu.name[0] for hdu in cut if "_" in hdu.name[:2]} == {"R"}
        np.testing.assert_array_equal(cut["R_WAVELENGTH"].data, source["R_WAVELENGTH"].data[keep])
        for name in ("R_FLUX", "R_MASK", "R_RESOLUTION"):
            np.testing.assert_array_equal(cut[name].data, source[name].data[[0, 2]][..., keep])
        np.testing.assert_array_equal(fits.getdata(paths[2], "R_MODEL"), cut["R_FLUX"].data)
    assert fits.getdata(paths[1])["Z"].tolist() == [0, 0.2]
    assert [error for path in paths for error in fitsverify_errors(path)] == []


def test_an_edit_copies_no_array_and_a_deletion_keeps_them_aligned(sky, data, tmp_path):
    source = coadd(REDSHIFTS=redshifts(TARGETS[::-1]), B_SKY=np.arange(360.0).reshape(3, 120))
    sky.ingest(put(data / "coadd.fits", source))
    before = count(sky, "store_pieces")
    sky.edit(object=TARGETS[0], cell={"Z": 3.0, "TARGETID": 7})
    assert (count(sky, "store_pieces"), len(sky.search(object=7, rows="Z=3"))) == (before, 2)
    assert len(sky.edit(object=TARGETS[1], delete_rows=True)) == 1
    with fits.open(*sky.export(to=tmp_path)) as left:
        for name in ("SCORES", "B_SKY", "Z_MASK", "R_RESOLUTION"):
            assert left[name].data.tolist() == source[name].data[[0, 2]].tolist()
        assert left["EXP_FIBERMAP"].data["TARGETID"].tolist() == [7, 7, TARGETS[2], TARGETS[2]]
        assert left["REDSHIFTS"].data["Z"].tolist() == [0.2, 3]
    assert (len(sky.verify()), "error" in sky.validate()["severity"]) == (0, False)


def test_a_redshift_stays_until_the_last_exposure_of_its_target_goes(lite, data):
    source = fits_files.simulate_desi()
    source.append(table_hdu(redshifts(TARGETS), "REDSHIFTS"))
    lite.ingest(put(data / "a.fits", source))
    for exposure, left in (5000, 3), (5001, 2):
        lite.edit(object=TARGETS[0], rows=f"EXPID={exposure}", delete_rows=True)
        assert len(lite.table("a.fits", "REDSHIFTS")) == left


def test_a_merge_keeps_or_names_everything(lite, data, tmp_path, caplog):
    model, notes = np.ones((3, 120), "f4"), {"NOTE": list("abc")}
    rich = coadd(REDSHIFTS=redshifts(TARGETS), B_MODEL=model, EXTRA_CATALOG=notes, LOG=np.ones(5))
    fibermap = Table(rich["FIBERMAP"].data)
    fibermap["SV3_DESI_TARGET"] = [1, 2, 4]
    rich["FIBERMAP"] = fits.BinTableHDU(fibermap, name="FIBERMAP")
    put(data / "a.fits", rich)
    put(data / "coadd-main-dark-5299.fits", coadd(3))
    put(data / "redrock-main-dark-5299.fits", redrock(TARGETS[[2, 0]] + 3))
    lite.ingest(data)
    (path,) = lite.extract(kind="desi-spectra", merge=True, to=tmp_path)
    with fits.open(path) as merged:
        assert merged["FIBERMAP"].data["SV3_DESI_TARGET"].tolist() == [1, 2, 4, 0, 0, 0]
        fitted = merged["REDSHIFTS"].data
        assert fitted["TARGETID"].tolist() == merged["FIBERMAP"].data["TARGETID"].tolist()
        np.testing.assert_array_equal(fitted["Z"], [0, 0.1, 0.2, 0.3, np.nan, 0.5])
        assert fitted["ZWARN"].tolist() == [0, 0, 0, 0, 512, 0]
        np.testing.assert_array_equal(merged["B_MODEL"].data, np.r_[model, model * np.nan])
        assert list(merged["EXTRA_CATALOG"].data["NOTE"]) == ["a", "b", "c", "", "", ""]
    for told in (
        "it lacks LOG",
        "has SV3_DESI_TARGET",
        "REDSHIFTS, B_MODEL, EXTRA_CATALOG has empty",
    ):
        assert told in caplog.text
    assert fitsverify_errors(path) == []


def test_a_coadd_gives_way_only_to_one_that_includes_it(lite, data, tmp_path, caplog):
    early, late = coadd(), coadd()
    early["EXP_FIBERMAP"].data = early["EXP_FIBERMAP"].data[::2]
    early["B_FLUX"].data *= 2
    for name, hdus in {"early": early, "late": late, "other": coadd(2, 6000)}.items():
        put(data / name, hdus)
    lite.ingest(data)
    with pytest.raises(IncompleteError, match=f"other: TARGETID {TARGETS[2]} not merged") as raised:
        lite.extract(merge=True, to=tmp_path)
    assert "late includes these exposures" in caplog.text
    with fits.open(*raised.value.done) as merged:
        assert merged["FIBERMAP"].data["TARGETID"].tolist() == list(TARGETS[0] + np.arange(5))
        assert merged["EXP_FIBERMAP"].data["EXPID"].tolist() == [5000, 5001] * 3 + [6000, 6001] * 2
        np.testing.assert_array_equal(merged["B_FLUX"].data[:3], late["B_FLUX"].data)


def test_units_and_releases_are_not_mixed_in_silence(lite, data, tmp_path, caplog):
    files = {name: fits_files.simulate_desi() for name in ("bright", "fuji", "iron")}
    files["bright"]["R_FLUX"].header["BUNIT"] = "10**-14 erg/(s cm2 Angstrom)"
    files["fuji"]["R_FLUX"].header["BUNIT"] = "1e-17 erg/s/cm2/A"
    files["iron"]["Z_IVAR"].data[2] += 1
    for name, hdus in files.items():
        put(data / name, hdus)
    lite.ingest(data)
    with pytest.raises(
        IncompleteError, match="bright: not merged: the unit .* of its R_FLUX"
    ) as raised:
        lite.extract(merge=True, to=tmp_path)
    assert f"TARGETID {TARGETS[1]} not taken from {data}/iron: one exposure has two" in caplog.text
    assert len(fits.getdata(*raised.value.done, "Z_IVAR")) == 6
