"""This module simulates FITS files, as astropy HDU lists."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

FIRST_TARGET_ID = 39627800529900001
_CHANNEL_RANGES_ANGSTROM = {"B": (3600.0, 5800.0), "R": (5760.0, 7620.0), "Z": (7520.0, 9824.0)}


def simulate_image(
    name: str, ra: float, dec: float, start: str, *, band: str = "V", exposure: float = 60
) -> Any:
    """Return an image with a WCS, whose brightest star lies at the given position."""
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


def simulate_catalogue() -> Any:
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


def simulate_desi(
    targets: int = 3, waves: int = 120, *, coadd: bool = False, first_exposure: int = 5000
) -> Any:
    """Return DESI spectra or a coadd of targets in pixel 64/5299, each exposed on two nights."""
    random = np.random.default_rng(first_exposure)
    target, night = np.repeat(np.arange(targets), 2), np.tile([0, 1], targets)
    exposures = Table(
        {
            "TARGETID": FIRST_TARGET_ID + target,
            "NIGHT": (20200220 + night).astype("i4"),
            "EXPID": (first_exposure + night).astype("i4"),
            "MJD": 58900.25 + night,
            "EXPTIME": np.full(len(night), 900.0),
            "TILEID": np.full(len(night), 70003, "i4"),
        }
    )
    if coadd:
        target = np.arange(targets)
    fibermap = Table({"TARGETID": FIRST_TARGET_ID + target}) if coadd else exposures.copy()
    fibermap["TARGET_RA"] = 151.8 + 0.02 * (target % 8)
    fibermap["TARGET_DEC"] = 32.0 + 0.0005 * (target // 8)
    fibermap["OBJTYPE"] = "TGT"
    count = len(fibermap)
    scores = Table(
        {
            f"MEDIAN_CALIB_SNR_{name}": random.uniform(1, 9, count)
            for name in _CHANNEL_RANGES_ANGSTROM
        }
    )
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU(fibermap, name="FIBERMAP")]
    hdus += [fits.BinTableHDU(exposures, name="EXP_FIBERMAP")] if coadd else []
    hdus.append(fits.BinTableHDU(scores, name="SCORES"))
    for name, limits in _CHANNEL_RANGES_ANGSTROM.items():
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


def simulate_eso(count: int = 400) -> Any:
    wavelength = np.linspace(640, 679.9, count)
    flux = _line_spectrum(wavelength * 10, 6563, np.random.default_rng(3), (count,)) * 1e-14
    flux_unit = "erg cm**(-2) s**(-1) angstrom**(-1)"
    target = {"OBJECT": "EX Lup", "RA": 240.77288, "DEC": -40.30706}
    primary = fits.PrimaryHDU()
    primary.header.update(
        target | {
            "ORIGIN": "ESO", "DATE": "2024-01-01", "TELESCOP": "Simulated", "INSTRUME": "Simulated",
            "DISPELEM": "VIS", "SPECSYS": "TOPOCENT", "EXT_OBJ": False, "EQUINOX": 2000.0,
            "RADECSYS": "FK5", "EXPTIME": 864.0, "MJD-OBS": 60100.1, "MJD-END": 60100.11,
            "PROG_ID": "example", "OBID1": 1, "M_EPOCH": False, "PROV1": "example",
            "OBSTECH": "SPECTRUM", "PRODCATG": "SCIENCE.SPECTRUM", "FLUXCAL": "ABSOLUTE",
            "CONTNORM": False, "WAVELMIN": 640.0, "WAVELMAX": 679.9, "SPEC_BIN": 39.9 / (count - 1),
            "TOT_FLUX": False, "FLUXERR": 10.0, "REFERENC": "", "SNR": 12.0, "SPEC_RES": 3000.0,
        }
    )  # fmt: skip
    columns = [
        ("WAVE", wavelength, "nm", "SpectralAxis.Value", "em.wl"),
        ("FLUX", flux, flux_unit, "FluxAxis.Value", "phot.flux.density"),
        ("ERR", np.full(count, 4e-15), flux_unit, "FluxAxis.Accuracy.StatError", "stat.error"),
    ]
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, f"{count}D", unit, array=[v]) for name, v, unit, _, _ in columns],
        name="SPECTRUM",
    )
    for n, (*_, utype, ucd) in enumerate(columns, 1):
        table.header.update({f"TUTYP{n}": f"Spectrum.Data.{utype}", f"TUCD{n}": ucd})
    table.header.update(
        target | {
            "VOCLASS": "SPECTRUM V1.0", "VOPUB": "ESO/SAF", "TITLE": "Example",
            "APERTURE": 0.0003,
            "TELAPSE": 864.0, "TMID": 60100.105, "SPEC_VAL": 659.95, "SPEC_BW": 39.9,
            "NELEM": count,
            "TDMIN1": 640.0, "TDMAX1": 679.9, "INHERIT": True,
        }
    )  # fmt: skip
    return fits.HDUList([primary, table])


def _unit_vector(ra: Any, dec: Any) -> tuple[Any, Any, Any]:
    ra, dec = np.radians(ra), np.radians(dec)
    return np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)


def simulate_omdx(frames: int = 12) -> Any:
    """Return an event in which a meteor passes Sirius."""
    random = np.random.default_rng(4)
    y, x = np.mgrid[:48, :64]
    planes = np.where(y > 3, 64, 0).astype("u1")
    hdus = []
    for n in range(frames):
        hdu = fits.ImageHDU(name=f"M_FRAME_{n:05d}")
        hdu.header.update(M_FTIME=round(0.04 * (n - frames // 2), 2), M_EXPOS=0.04)
        pixels = random.normal(20, 3, x.shape) + 180 * np.exp(-((x - 40) ** 2 + (y - 12) ** 2) / 2)
        if 1 < n < frames - 2:
            px, py, flux = 6.0 * n - 4, 44.0 - 3 * n, 2000.0 - 80 * (n - 6) ** 2
            glow = np.exp(-((x - px) ** 2 + (y - py) ** 2) / 3)
            pixels += flux / 10 * glow
            planes[glow > 0.2] |= 128
            values = (
                px,
                py,
                *_unit_vector(104 - 0.5 * n, -14 - 0.25 * n),
                flux,
                7.5 - 2.5 * np.log10(max(flux, 1)),
            )
            keys = ("PX", "PY", "EX", "EY", "EZ", "FX", "MG")
            hdu.header.update(
                {f"M_O_{key}00": round(v, 9) for key, v in zip(keys, values, strict=True)}
            )
        hdu.data = pixels.clip(0, 255).astype("u1")
        hdus.append(hdu)
    primary = fits.PrimaryHDU(planes)
    primary.header.update(
        M_VER="0.1.2", M_STA="Simulated", M_CAM="CAM01", M_NAME="M20241213_220000",
        M_MEANT=1734127200.0, M_TSRC="gps", M_STALAT=49.2, M_STALON=16.6, M_STAALT=300.0,
        M_COLOR="A", M_W=64, M_H=48, M_FCNT=frames, M_PROCT="", M_O_CNT=1, M_O_TP00="meteor",
        M_CONTS="image,time,star,meteor,calibration,photometry",
    )  # fmt: skip
    ex, ey, ez = _unit_vector(np.array([101.28716, 95.67494]), np.array([-16.71612, -17.95592]))
    stars = Table(
        {
            "star_name": [32349, 30324], "star_pic_x": [40.0, 60.0], "star_pic_y": [12.0, 8.0],
            "star_eci_x": ex, "star_eci_y": ey, "star_eci_z": ez, "star_mag": [-1.44, 1.98],
            "star_flux": [3800.0, 160.0],
        }
    )  # fmt: skip
    header = fits.Header({"M_CRSLT": "", "M_CRES": 0.02, "M_PRES": -1, "M_P_ZP": "7.5"})
    return fits.HDUList([primary, *hdus, fits.BinTableHDU(stars, header, name="M_STAR")])
