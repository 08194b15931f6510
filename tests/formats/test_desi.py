import numpy as np
import pytest
from astropy.io import fits

from archive.examples import fits_files
from archive.store.chunks import blob
from tests.support import SAMPLES, names, needs_samples, put, samples


@pytest.mark.parametrize(
    ("name", "header", "pixel"),
    [
        ("spectra-64-5299.fits.gz", {}, (64, 5299)),
        ("coadd-16-331.fits", {}, (16, 331)),
        ("coadd-sv3-dark-5299.fits", {}, (64, 5299)),
        ("spectra-main-dark-21683.fits", {"UNIQPIX": 21683}, (64, 5299)),
        ("spectra-64-1.fits", {"HPXNSIDE": 32, "HPXPIXEL": 1324, "HPXNEST": "True"}, (32, 1324)),
        ("spectra-4-80613-20210324.fits", {}, (None, None)),
        ("renamed.dat", {}, (None, None)),
    ],
)
def test_the_pixel_of_each_generation_of_name(lite, data, name, header, pixel):
    hdus = fits_files.simulate_desi()
    hdus[0].header.update(header)
    lite.ingest(put(data / name, hdus))
    shown = lite.show(name)
    assert (shown["kind"], shown["healpix_nside"], shown["healpix_pixnum"]) == (
        "desi-spectra",
        *pixel,
    )


def test_healpix_works_across_nsides_and_by_position(sky, data):
    put(data / "spectra-64-5299.fits", fits_files.simulate_desi())
    put(data / "coadd-4-80613-thru20210324.fits", fits_files.simulate_desi(coadd=True))
    sky.ingest(data)
    assert [len(sky.files(healpix=p)) for p in ("64/5299", "8/82", "64/5298")] == [2, 2, 0]
    assert sum(len(sky.search(healpix=(128, 4 * 5299 + n))) for n in range(4)) == 12


def test_each_exposure_is_an_observation(sky, data):
    hdus = fits_files.simulate_desi(coadd=True)
    hdus["EXP_FIBERMAP"].data["MJD"][3] = -1
    hdus["FIBERMAP"].data["TARGET_RA"][1] = np.nan
    for hdu in hdus[4:9]:
        hdu.name = hdu.name.replace("B_", "MY_BRZ_")
    sky.ingest(put(data / "coadd.fits", hdus))
    found = sky.search(object=fits_files.FIRST_TARGET_ID + 1)
    assert [found[key].tolist() for key in ("row", "mjd_start", "ra")] == [
        [1, 1],
        [58900.25, None],
        [None, None],
    ]
    assert found["band"][0] == "MY_BRZ,R,Z"
    assert len(sky.search(night="2020-02-21")) == 3


def test_the_fibermap_spans_releases(sky, data):
    for n, column in enumerate(
        [
            fits.Column("NEW", "L", array=[True] * 6),
            fits.Column("NEW", "E", array=[0.5] * 6),
            fits.Column("NEW", "3A", array=["x"] * 6),
        ]
    ):
        hdus = fits_files.simulate_desi()
        hdus[1] = fits.BinTableHDU.from_columns(hdus[1].columns + column, name="FIBERMAP")
        sky.ingest(put(data / f"{n}.fits", hdus))
    found = sky.sql(
        'SELECT targetid, new, flux_g FROM desi_fibermap WHERE "row" = 0 ORDER BY file_id'
    )
    assert found["targetid"].tolist() == [fits_files.FIRST_TARGET_ID] * 3
    assert (found["new"].tolist(), found["flux_g"].tolist()) == (["1", "0.5", "x"], [None] * 3)


def test_one_spectrum_reads_few_chunks(lite, data, monkeypatch):
    hdus = fits_files.simulate_desi(targets=150, waves=2000)
    lite.ingest(put(data / "big.fits", hdus))
    unpacked, unpack = [], blob.decompress_chunk
    monkeypatch.setattr(
        blob, "decompress_chunk", lambda *given: unpacked.append(1) or unpack(*given)
    )
    np.testing.assert_array_equal(
        lite.array("big.fits", "R_RESOLUTION", rows=[200])[0], hdus["R_RESOLUTION"].data[200]
    )
    assert len(unpacked) <= 2


@needs_samples
@pytest.mark.filterwarnings("ignore")
def test_spectra_equal_what_specutils_reads(sampled):
    from specutils import SpectrumList

    assert names(sampled.files(kind="desi-spectra")) == [path.name for path in samples("desi")]
    for name in ("spectra-sv3-dark-26065.fits", "coadd-5-169-thru20210419.fits"):
        theirs = SpectrumList.read(SAMPLES / "desi" / name, format=f"DESI {name.partition('-')[0]}")
        for channel, spectrum in zip("BRZ", theirs, strict=True):
            wanted = {
                "WAVELENGTH": spectrum.spectral_axis.value, "FLUX": spectrum.flux.value,
                "IVAR": spectrum.uncertainty.array, "RESOLUTION": spectrum.meta["resolution_data"],
            }  # fmt: skip
            for suffix, values in wanted.items():
                np.testing.assert_array_equal(sampled.array(name, f"{channel}_{suffix}"), values)
            np.testing.assert_array_equal(
                sampled.array(name, f"{channel}_MASK", rows=[3, 1]) != 0, spectrum.mask[[3, 1]] != 0
            )
