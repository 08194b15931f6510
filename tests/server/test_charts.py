"""These tests cover the home page's timeline and sky map."""

from collections import Counter

import healpy
import numpy as np
import pytest
from astropy.table import Table
from astropy.time import Time

from archive.server import charts
from tests.support import frame, put, table_file


@pytest.mark.parametrize(
    ("dates", "periods"),
    [
        (["2020-02-28", "2020-03-01"], ["2020-02-28", "2020-02-29", "2020-03-01"]),
        (["2019-11-30", "2020-03-01"], ["2019-11", "2019-12", "2020-01", "2020-02", "2020-03"]),
        (["1962-12-31", "1971-01-01"], [str(year) for year in range(1962, 1972)]),
    ],
)
def test_the_timeline_has_a_bar_for_every_period(dates, periods):
    first, last = Time(dates, scale="tai").mjd.astype(int).tolist()
    bars = charts.build_timeline({last: 7, first: 2}, {})
    assert [bar["period"] for bar in bars] == periods
    assert [bar["count"] for bar in bars] == [2, *[0] * (len(periods) - 2), 7]


def test_a_crowded_sky_is_mapped_in_larger_pixels(lite, tmp_path):
    chance = np.random.default_rng(0)
    ra, dec = chance.uniform(0, 360, 3000), chance.uniform(-90, 20, 3000)
    Table({"RA": ra, "DEC": dec}).write(tmp_path / "south.fits")
    lite.ingest(tmp_path / "south.fits")
    cells = lite.coverage().sky
    pixels, counts = np.unique(healpy.ang2pix(8, ra, dec, True, True), return_counts=True)
    assert [cell.observations for cell in cells] == counts.tolist()
    for cell, pixel in zip(cells, pixels, strict=True):
        centre = healpy.pix2ang(8, pixel, nest=True, lonlat=True)
        assert healpy.rotator.angdist(cell[:2], centre, lonlat=True) < healpy.max_pixrad(8)


def test_deep_fields_stand_out_from_a_catalogue_of_the_whole_sky(lite, data):
    chance = np.random.default_rng(0)
    ra, dec = chance.uniform(0, 360, 9000), np.degrees(np.arcsin(chance.uniform(-1, 1, 9000)))
    ra[:200], dec[:200] = 150.1, 2.2
    Table({"RA": ra, "DEC": dec}).write(data / "all.fits")
    put(data / "frame.fits", frame("M42", 0, RA=83.8, DEC=-5.4))
    lite.ingest(data)
    pixels = lite.coverage().pixels
    fields = healpy.ang2pix(16, [150.1, 83.8], [2.2, -5.4], nest=True, lonlat=True)
    assert [dot["pixel"].pixnum for dot in charts.build_sky_map(pixels)["dots"]] == fields.tolist()
    assert sum(pixel.observations for pixel in pixels) == 9001


def test_the_timeline_counts_the_rows_of_large_tables_that_pass_midnight(sky, data):
    starts = 60000.0005 + np.arange(21_000) / 1000
    # Only the very last block of keys of the second table has a row that lasts.
    exposures = {"all": np.full(21_000, 200.0), "last": np.append(np.zeros(20_999), 200.0)}
    for name, seconds in exposures.items():
        columns = {"RA": starts % 360, "DEC": starts % 90, "MJD-OBS": starts, "EXPTIME": seconds}
        put(data / f"{name}.fits", table_file(columns))
    put(data / "instants.fits", table_file({"RA": starts % 360, "DEC": starts % 90, "MJD": starts}))
    sky.ingest(data)
    rows = sky.sql("SELECT mjd_start, mjd_end FROM observations WHERE mjd_end > mjd_start")
    days = ((int(start), int(end)) for start, end in rows)
    wanted = Counter((first, last) for first, last in days if last > first)
    assert sky.coverage().spans == wanted and wanted[60020, 60021] > wanted[60000, 60001] > 0
