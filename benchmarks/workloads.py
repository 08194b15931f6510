"""This module generates the files of one workload.

Run `python -m benchmarks.workloads NAME FOLDER SIZE`, where NAME is one of the functions.
"""

import sys
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from archive.examples import binary_files, fits_files
from archive.formats.desi import columns

random = np.random.default_rng(0)


def _format_card(keyword, value):
    spelled = f"'{value:8}'" if isinstance(value, str) else f"{'T' if value is True else value:>20}"
    return f"{keyword:8}= {spelled} / a comment".ljust(80)


def _format_header(values):
    text = "".join(_format_card(*item) for item in values.items()) + "END"
    return text.ljust(len(text) + -len(text) % 2880).encode()


def make_frame(n):
    """Return a FITS image of 64 by 64 pixels with a WCS. Of its 102 cards, 18 vary with `n`."""
    mjd, ra, dec = 60000 + n / 1000, round(n * 0.37 % 360, 6), round(n * 0.11 % 120 - 60, 6)
    date = np.datetime64("2023-02-25") + np.timedelta64(n * 86400, "ms")
    values = {"SIMPLE": True, "BITPIX": 16, "NAXIS": 2, "NAXIS1": 64, "NAXIS2": 64, "BZERO": 32768}
    values |= {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRPIX1": 32.5, "CRPIX2": 32.5}
    values |= {"CDELT1": -0.001, "CDELT2": 0.001, "INSTRUME": "camera"}
    values |= {"IMAGETYP": "Light Frame", "GAIN": 100, "XBINNING": 1, "CCD-TEMP": -10.0}
    values |= {
        "OBJECT": f"Field {n % 500}" if n % 500 else ("M31", "NGC 224")[n // 500 % 2],
        "DATE-OBS": str(date),
        "MJD-OBS": round(mjd, 8),
        "EXPTIME": 30 + n % 7,
    }
    values |= {"FILTER": "BVRI"[n % 4], "RA": ra, "DEC": dec, "CRVAL1": ra, "CRVAL2": dec}
    values |= {
        f"SENSOR{k}": round(value, 5) for k, value in enumerate(random.normal(size=9).tolist())
    }
    values |= {f"FIXED{k}": k * 1.5 if k % 2 else f"setting {k}" for k in range(102 - len(values))}
    return (
        _format_header(values)
        + random.normal(-31000, 30, 4096).astype(">i2").tobytes()
        + bytes(448)
    )


def frames(folder, count):
    for n in range(count):
        path = folder / (f"night{n // 5000}" if count > 5000 else "") / f"frame{n:06}.fits"
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(make_frame(n))


def images(folder, count):
    """Write 16-bit frames of 26 megapixels, with a vignetted sky, stars, photon and read noise."""
    height, width = 4176, 6248
    y, x = np.ogrid[-1 : 1 : height * 1j, -1 : 1 : width * 1j]
    electrons = (600 + 60 * x) * (1 - 0.15 * (x**2 + y**2))
    spot = np.exp(-np.add.outer(*[np.arange(-10, 11) ** 2] * 2) / 6)
    for row, column in random.integers((0, 0), (height - 21, width - 21), (20_000, 2)):
        electrons[row : row + 21, column : column + 21] += 60 * random.pareto(0.9) * spot
    for n in range(count):
        dithered = np.roll(electrons, random.integers(-40, 40, 2), (0, 1)).clip(0, 1e5)
        counts = (random.poisson(dithered) + random.normal(0, 2, dithered.shape)) / 0.8 + 500
        header = fits.Header({"OBJECT": "M31", "IMAGETYP": "Light Frame", "EXPTIME": 120.0})
        header["DATE-OBS"] = f"2024-10-01T22:{3 * n:02}:00"
        fits.writeto(folder / f"light{n:02}.fits", counts.clip(0, 65535).astype("u2"), header)


def solved(folder, count):
    """Write dithered frames like those of `images`, each with a rotated and distorted solution."""
    images(folder, 1)
    pixels, header = fits.getdata(folder / "light00.fits", header=True)
    header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", CRVAL1=10.6847, CRVAL2=41.269)
    header.update(CD1_1=-3e-4, CD1_2=2e-5, CD2_1=2e-5, CD2_2=3e-4, BAYERPAT="RGGB")
    header.update(A_ORDER=2, A_2_0=2e-7, A_0_2=-1e-7, B_ORDER=2, B_1_1=3e-7)
    for n in range(count):
        rows, columns = random.integers(-400, 400, 2)
        header.update(CRPIX1=3124.5 + columns, CRPIX2=2088.5 + rows)
        header["DATE-OBS"] = str(np.datetime64("2024-10-01T20:00:00") + np.timedelta64(3 * n, "m"))
        dithered = np.roll(pixels, (rows, columns), (0, 1))
        fits.writeto(folder / f"light{n:02}.fits", dithered, header, overwrite=True)


def night(folder, number):
    """Write a hundredth as much as the ten large frames and the 10,000 small ones.

    Each `number` gives different pixels, so no night is a duplicate of another.
    """
    generator = np.random.default_rng(number)
    fits.writeto(folder / "large.fits", generator.poisson(900, (1320, 1976)).astype("u2"))
    for n in range(100 * number, 100 * (number + 1)):
        pixels = generator.normal(-31000, 30, 4096).astype(">i2").tobytes() + bytes(448)
        (folder / f"frame{n}.fits").write_bytes(make_frame(10_000 + n)[: -len(pixels)] + pixels)


def _generate_columns(rows, count):
    makers = [
        lambda: random.normal(size=rows).astype("f4"),
        lambda: random.normal(size=rows),
        lambda: random.integers(0, 10**6, rows, "i4"),
        lambda: random.integers(0, 10**17, rows),
    ]
    return {
        f"C{n}": random.integers(0, 10**8, rows).astype("S8") if n % 26 == 25 else makers[n % 4]()
        for n in range(count)
    }


def table(folder, rows, count=130):
    Table(_generate_columns(rows, count)).write(folder / "table.fits")


def desi(folder, spectra):
    """Write a DESI file with the specification's shapes. 2,950 spectra make a gigabyte."""
    random = np.random.default_rng(spectra)  # Files of different sizes thus share no chunk.
    types = {"integer": "i8", "real": "f4", "text": "S4", "boolean": "?"}
    fibermap = Table(
        {
            name: random.uniform(0, 999, spectra).astype(types[kind])
            for name, kind in columns.FIBERMAP_COLUMN_TYPES.items()
        }
    )
    fibermap["TARGETID"] = fits_files.FIRST_TARGET_ID + np.arange(spectra)
    fibermap["TARGET_RA"], fibermap["TARGET_DEC"] = random.normal(
        (151.87, 32.09), 0.05, (spectra, 2)
    ).T
    fibermap["MJD"] = random.uniform(58900, 58910, spectra)
    scores = Table({name: random.normal(size=spectra) for name in columns.SCORES_COLUMNS})
    path = folder / "spectra-64-5299.fits"
    fits.HDUList(
        [
            fits.PrimaryHDU(),
            fits.BinTableHDU(fibermap, name="FIBERMAP"),
            fits.BinTableHDU(scores, name="SCORES"),
        ]
    ).writeto(path, checksum=True)
    for channel, waves, diagonals in (("B", 2380, 9), ("R", 2116, 9), ("Z", 2399, 11)):
        arrays = {
            "WAVELENGTH": np.linspace(3600, 5800, waves),
            "FLUX": random.standard_normal((spectra, waves), "f4"),
            "IVAR": random.random((spectra, waves), "f4"),
            "MASK": (random.random((spectra, waves), "f4") < 0.01).astype("u4"),
            "RESOLUTION": random.random((spectra, diagonals, waves), "f4"),
        }
        for name, data in arrays.items():
            fits.append(
                path,
                data,
                fits.Header({"EXTNAME": f"{channel}_{name}"}),
                checksum=True,
                verify=False,
            )


def cmunipack(folder, count):
    """Write C-Munipack files. Each has a WCS, so each of its stars is an observation too."""
    for n in range(count):
        (folder / f"frame{n}.pht").write_bytes(
            binary_files.simulate_cmunipack(stars=10_000, apertures=12, field=n % 10, band=f"V{n}")
        )


def survey(folder, millions):
    """Write files that hold some millions of observations.

    Each million is 9,900 targets that are exposed 100 times, and 10,000 files of only a header. Ten
    of those span over two years.
    """
    small = [fits.ImageHDU(np.zeros(1, "f4"), name=f"B_{name}") for name in ("WAVELENGTH", "FLUX")]
    for field in range(2 * millions):
        ra, dec = random.uniform((17 * field, 0), (17 * field + 10, 10), (4950, 2)).T
        for visit in range(100):
            n = 100 * field + visit
            rows = {
                "TARGETID": 10**6 + 4950 * field + np.arange(4950),
                "TARGET_RA": ra,
                "TARGET_DEC": dec,
            }
            rows |= {
                "MJD": 50000 + 2.3 * (n + np.sort(random.random(4950))),
                "EXPTIME": np.full(4950, 400.0),
            }
            fibermap = fits.BinTableHDU(Table(rows), name="FIBERMAP")
            fits.HDUList([fits.PrimaryHDU(), fibermap, *small]).writeto(folder / f"tile{n:04}.fits")
    runs = 100 * millions
    for n in range(10_000 * millions):
        values = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "OBJECT": f"Field {n}", "RUN": n % runs}
        values |= {"MJD-OBS": round(50000.001 + n * 0.046, 4), "EXPTIME": 60 if n % 1000 else 7e7}
        (folder / f"header{n:06}.fits").write_bytes(_format_header(values))


def _generate_sources(seed, titles=("SOURCE_ID", "RA", "DEC", "MJD", "MAG")):
    """Return two million sources, with random ids, times and positions over the whole sky."""
    generator, count = np.random.default_rng(seed), 2_000_000
    values = (
        generator.integers(10**15, 2**62, count),
        generator.uniform(0, 360, count),
        np.degrees(np.arcsin(generator.uniform(-1, 1, count))),
        generator.uniform(52000, 60000, count),
        generator.uniform(8, 22, count).astype("f4"),
    )
    return Table(values, names=titles)


def catalogue(folder, seed):
    _generate_sources(seed).write(folder / f"catalogue{seed}.fits")


def fibermap(folder, seed):
    rows = _generate_sources(seed, ("TARGETID", "TARGET_RA", "TARGET_DEC", "MJD", "FLUX_R"))
    small = [fits.ImageHDU(np.ones(1, "f4"), name=f"B_{name}") for name in ("WAVELENGTH", "FLUX")]
    hdus = [fits.PrimaryHDU(), fits.BinTableHDU(rows, name="FIBERMAP"), *small]
    fits.HDUList(hdus).writeto(folder / "spectra.fits")


def targets(folder, count):
    """Write a target list. Half lie within half an arcsecond of a source of the first catalogue."""
    near, elsewhere = _generate_sources(1)[: 20 * count : 40], _generate_sources(0)[: count // 2]
    ra = np.append(near["RA"], elsewhere["RA"])
    dec = np.append(near["DEC"] + random.uniform(-0.5, 0.5, len(near)) / 3600, elsewhere["DEC"])
    Table({"ra": ra, "dec": dec})[random.permutation(count)].write(folder / "targets.csv")


def alerts(folder, count):
    """Write a list of times. Half lie within half a second of a source of the first catalogue."""
    near, elsewhere = _generate_sources(1)[: 20 * count : 40], _generate_sources(0)[: count // 2]
    mjd = np.append(near["MJD"] + random.uniform(-0.5, 0.5, len(near)) / 86400, elsewhere["MJD"])
    moments = np.datetime64("1858-11-17") + (mjd * 86_400_000).astype("timedelta64[ms]")
    Table({"time": moments.astype(str)})[random.permutation(count)].write(folder / "alerts.csv")


def allsky(folder, width):
    header = fits.Header({"CTYPE1": "GLON-AIT", "CTYPE2": "GLAT-AIT", "CRVAL1": 0.0, "CRVAL2": 0.0})
    header.update(
        CRPIX1=width / 2 + 0.5, CRPIX2=width / 4 + 0.5, CDELT1=-326 / width, CDELT2=326 / width
    )
    fits.writeto(folder / "allsky.fits", random.random((width // 2, width), "f4"), header)


def cards(folder, count):
    (folder / "cards.fits").write_bytes(
        _format_header(
            {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0} | {f"K{n}": n for n in range(count)}
        )
    )


def hdus(folder, count):
    opening = {
        "XTENSION": "IMAGE",
        "BITPIX": 8,
        "NAXIS": 1,
        "NAXIS1": 2880,
        "PCOUNT": 0,
        "GCOUNT": 1,
    }
    more = (
        _format_header(opening | {"MJD-OBS": 60000.5 + n / 64}) + random.bytes(2880)
        for n in range(count)
    )
    (folder / "hdus.fits").write_bytes(make_frame(0) + b"".join(more))


def csv(folder, millions):
    """Write a catalogue as people save one: with 64-bit ids, gaps, limits and long decimals."""
    import pandas

    count = 1_000_000
    with open(folder / "sources.csv", "w") as stream:
        for block in range(millions):
            mag = random.normal(17, 2, count).round(3).astype(str).astype(object)
            mag[random.random(count) < 0.02] = ">21.5"
            error = np.where(random.random(count) < 0.05, np.nan, random.random(count) / 10)
            columns = {
                "source_id": random.integers(10**17, 7 * 10**18, count),
                "ra": random.uniform(0, 360, count),
                "dec": np.degrees(np.arcsin(random.uniform(-1, 1, count))),
                "mjd": random.uniform(58000, 60000, count).round(5),
                "mag": mag,
                "mag_err": error.round(5),
                "band": random.choice(list("gri"), count),
                "note": random.choice(["", "", "", "blended", "near a bright star"], count),
            }
            pandas.DataFrame(columns).to_csv(stream, index=False, header=not block)


def fovc(folder, count):
    """Write a FOVC file with a crossing in each minute, whose values repeat after 1,000."""
    start, pattern = 80_000_000, b"".join(binary_files.simulate_fovc_records(1000))
    words = np.resize(np.frombuffer(pattern, ">i4"), (count, 32)).astype(">i4")
    words[:, 0], words[:, 1] = random.integers(1, 120_000, count), start + 60 * np.arange(count)
    header = np.array([6, start, start + 60 * count, 350_000, 1, count], ">i4")
    (folder / "fovc.dat").write_bytes(header.tobytes() + words.tobytes())


def spectra(folder, count):
    """Write spectra of 2,000 to 6,000 samples. Every tenth is text, and the rest are images."""
    for n in range(count):
        size, start = int(random.integers(2000, 6000)), 3800 + n % 97
        flux, error = random.normal(900, 30, size), random.uniform(20, 40, size)
        cards = {"OBJECT": f"HD {n + 1}", "RA": n * 0.035 + 1, "DEC": n * 0.011 - 60.5}
        cards |= {"MJD-OBS": 60000.1 + n / 500, "EXPTIME": 60 + n % 7}
        if n % 10 == 0:
            lines = [f"# {key} = {value}" for key, value in cards.items()]
            header = "\n".join([*lines, "wavelength[Angstrom] flux[adu] error[adu]"])
            columns = np.column_stack([start + 0.8 * np.arange(size), flux, error])
            np.savetxt(folder / f"star{n:05}.txt", columns, "%.3f", header=header, comments="")
            continue
        axis = {"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRPIX1": 1, "CRVAL1": start, "CDELT1": 0.8}
        first = fits.PrimaryHDU(flux.astype("f4"), fits.Header(axis | cards | {"BUNIT": "adu"}))
        second = fits.ImageHDU(error.astype("f4"), fits.Header(axis), "ERR")
        fits.HDUList([first, second]).writeto(folder / f"star{n:05}.fits")


def width(folder, count):
    table(folder, 5000, count)


def length(folder, rows):
    table(folder, rows, 10)


if __name__ == "__main__":
    target = Path(sys.argv[2])
    target.mkdir(parents=True)
    globals()[sys.argv[1]](target, int(sys.argv[3]))
