"""Simulated FITS files, as astropy HDU lists."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

FIRST_TARGET = 39627800529900001
_CHANNELS = {"B": (3600.0, 5800.0), "R": (5760.0, 7620.0), "Z": (7520.0, 9824.0)}


def frame(
    name: str, ra: float, dec: float, start: str, *, band: str = "V", exposure: float = 60
) -> Any:
    random = np.random.default_rng(1)
    y, x = np.mgrid[:96, :128]
    pixels = random.normal(1000, 20, x.shape)
    for x0, y0, peak in [(63.5, 47.5, 2e4), *random.uniform((4, 4, 200), (124, 92, 4000), (14, 3))]:
        pixels += peak * np.exp(-((x - x0) ** 2 + (y - y0) ** 2) / 4)
    hdu = fits.PrimaryHDU(pixels.astype(np.uint16))
    hdu.header.update(
        {
            "OBJECT": name, "DATE-OBS": start, "EXPTIME": (float(exposure), "[s]"), "FILTER": band,
            "INSTRUME": "Simulated CCD", "SITELONG": (16.6, "[deg] east"), "RADESYS": "ICRS",
            "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": ra, "CRVAL2": dec,
            "CRPIX1": 64.5, "CRPIX2": 48.5, "CDELT1": -0.001, "CDELT2": 0.001,
        }
    )  # fmt: skip
    return fits.HDUList([hdu])


def catalogue() -> Any:
    random = np.random.default_rng(2)
    table = Table(
        {
            "NAME": [f"star {n}" for n in range(1, 21)],
            "RA": random.normal(83.82, 0.03, 20),
            "DEC": random.normal(-5.39, 0.03, 20),
            "MAG": random.uniform(8, 15, 20).astype("f4"),
        },
        units={"RA": "deg", "DEC": "deg", "MAG": "mag"},
    )
    return fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(table, name="CATALOGUE")])


def _line_spectrum(wavelength: Any, centre: float, random: Any, shape: tuple[int, ...]) -> Any:
    line = 12 * np.exp(-(((wavelength - centre) / 25) ** 2))
    return (5 + line + random.normal(0, 0.4, shape)).astype("f4")


def desi(
    targets: int = 3, waves: int = 120, *, coadd: bool = False, first_exposure: int = 5000
) -> Any:
    """Targets in pixel 64/5299, each exposed on two nights."""
    random = np.random.default_rng(first_exposure)
    target, night = np.repeat(np.arange(targets), 2), np.tile([0, 1], targets)
    exposures = Table(
        {
            "TARGETID": FIRST_TARGET + target,
            "NIGHT": (20200220 + night).astype("i4"),
            "EXPID": (first_exposure + night).astype("i4"),
            "MJD": 58900.25 + night,
            "EXPTIME": np.full(len(night), 900.0),
            "TILEID": np.full(len(night), 70003, "i4"),
        }
    )
    if coadd:
        target = np.arange(targets)
    fibermap = Table({"TARGETID": FIRST_TARGET + target}) if coadd else exposures.copy()
    fibermap["TARGET_RA"] = 151.8 + 0.02 * (target % 8)
    fibermap["TARGET_DEC"] = 32.0 + 0.0005 * (target // 8)
    fibermap["OBJTYPE"] = "TGT"
    count = len(fibermap)
    scores = Table({f"MEDIAN_CALIB_SNR_{name}": random.uniform(1, 9, count) for name in _CHANNELS})
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU(fibermap, name="FIBERMAP")]
    hdus += [fits.BinTableHDU(exposures, name="EXP_FIBERMAP")] if coadd else []
    hdus.append(fits.BinTableHDU(scores, name="SCORES"))
    for name, limits in _CHANNELS.items():
        wavelength = np.linspace(*limits, waves)
        arrays = {
            "WAVELENGTH": (wavelength, "Angstrom"),
            "FLUX": (
                _line_spectrum(wavelength, 6565, random, (count, waves)),
                "10**-17 erg/(s cm2 Angstrom)",
            ),
            "IVAR": (
                random.uniform(5, 7, (count, waves)).astype("f4"),
                "10**+34 (s2 cm4 Angstrom2) / erg2",
            ),
            "MASK": ((random.random((count, waves)) < 0.02).astype("u4"), None),
            "RESOLUTION": (random.random((count, 5, waves), "f4"), None),
        }
        for suffix, (data, unit) in arrays.items():
            hdus.append(
                fits.ImageHDU(
                    data, fits.Header([("BUNIT", unit)] if unit else []), f"{name}_{suffix}"
                )
            )
    return fits.HDUList(hdus)
