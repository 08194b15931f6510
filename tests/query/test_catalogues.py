"""These tests compare searches among the rows of large and small tables with brute force."""

import itertools

import healpy
import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord, search_around_sky
from astropy.table import Table, vstack

from archive import Archive
from archive.query.filters import large_tables
from archive.sky import healpix
from archive.store.index import run_builder
from archive.store.index.observations import LARGE_TABLE_ROWS
from tests.conftest import DATABASES, _location
from tests.support import listed, put, table_file


def catalogue(seed, count):
    """Make rows over the whole sky, with crowds at a pole and across RA 0, and with gaps."""
    chance = np.random.default_rng(seed)
    ra, dec = chance.uniform(0, 360, count), np.degrees(np.arcsin(chance.uniform(-1, 1, count)))
    dec[::7] = 90 - chance.uniform(0, 0.3, len(dec[::7]))
    ra[1::7], dec[1::7] = chance.normal(0, 0.1, (2, len(ra[1::7])))
    mjd, magnitude = chance.uniform(59000, 59100, count), chance.uniform(8, 20, count).round(1)
    ra[5::97], mjd[6::89], magnitude[7::83] = np.nan, np.nan, np.nan
    return {
        "NAME": [f"Star {n:05}" if n % 50 else "" for n in chance.integers(0, 20_000, count)],
        "SOURCE_ID": chance.integers(10**17, 10**18, count),
        "RA": ra % 360,
        "DEC": dec,
        "MJD": mjd,
        "EXPTIME": np.where(chance.random(count) < 0.002, 2e6, chance.choice([0, 600.0], count)),
        "MAG": magnitude.astype("f4"),
        "CLASS": chance.choice(["QSO", "star", "Galaxy", ""], count),
    }


@pytest.fixture(scope="module", params=DATABASES)
def held(request, tmp_path_factory):
    """Yield an archive and all its rows. The largest table is split into two runs."""
    folder, tables = tmp_path_factory.mktemp("catalogues"), []
    for seed, count in enumerate((2 * LARGE_TABLE_ROWS, LARGE_TABLE_ROWS, 3000)):
        path = put(folder / f"data/{seed}.fits", table_file(columns := catalogue(seed, count)))
        tables.append(Table(columns | {"path": [str(path.resolve())] * count, "row": range(count)}))
    with Archive(_location(request, folder)) as sky, pytest.MonkeyPatch.context() as patch:
        patch.setattr(run_builder, "_MAX_SOURCES_PER_RUN", 2 * LARGE_TABLE_ROWS - 1)
        sky.ingest(folder / "data", workers=1)
        rows = vstack(tables)
        rows["end"] = rows["MJD"] + rows["EXPTIME"] / 86400
        yield sky, rows


@pytest.fixture(params=[large_tables.MAX_IDS, 40], ids=["by keys", "by runs"])
def room(request, monkeypatch):
    monkeypatch.setattr(large_tables, "MAX_IDS", request.param)


def keys(rows):
    return list(zip(rows["path"].tolist(), rows["row"].tolist(), strict=True))


def in_order(rows):
    return keys(rows[np.lexsort((rows["row"], rows["path"], np.nan_to_num(rows["MJD"], nan=1e9)))])


def places(rows):
    return SkyCoord(rows["RA"], rows["DEC"], unit="deg")


def questions(rows, chance):
    """Yield filters of each kind, with the rows that pass."""
    one = rows[np.isfinite(rows["RA"] + rows["MJD"]) & (rows["NAME"] != "")][
        chance.integers(40_000)
    ]
    radius, start, days = (
        10 ** chance.uniform(-3.5, 0.7),
        one["MJD"] - 1e-4,
        10 ** chance.uniform(-3, 0),
    )
    nside, night = 2 ** int(chance.integers(3, 19)), int(one["MJD"] - 0.5)
    pixels = healpy.ang2pix(nside, np.nan_to_num(rows["RA"]), rows["DEC"], True, True)
    pixel = healpy.ang2pix(nside, one["RA"], one["DEC"], True, True)
    near = places(rows).separation(SkyCoord(one["RA"], one["DEC"], unit="deg")).deg <= radius
    limit = round(float(np.nan_to_num(one["MAG"], nan=9)), 1)
    return [
        ({"object": one["NAME"].lower().replace(" ", "_")}, rows["NAME"] == one["NAME"]),
        ({"object": one["SOURCE_ID"]}, rows["SOURCE_ID"] == one["SOURCE_ID"]),
        (
            {"object": "Star 1234*"},
            np.char.startswith(np.char.lstrip(rows["NAME"], "Star 0"), "1234"),
        ),
        ({"near": (one["RA"], one["DEC"]), "radius": radius * u.deg}, near),
        ({"healpix": (nside, pixel)}, (pixels == pixel) & np.isfinite(rows["RA"])),
        (
            {"after": f"MJD {start}", "before": f"MJD {start + days}"},
            (rows["end"] > start) & (rows["MJD"] < start + days),
        ),
        (
            {"night": str(np.datetime64("1858-11-17") + night)},
            (rows["end"] > night + 0.5) & (rows["MJD"] < night + 1.5),
        ),
        ({"rows": f"MAG={limit}"}, rows["MAG"] == np.float32(limit)),
        (
            {"rows": ["mag<=8.3", "CLASS=q*"]},
            (rows["MAG"] <= np.float32(8.3)) & (rows["CLASS"] == "QSO"),
        ),
        ({"rows": "!MAG"}, np.isnan(rows["MAG"])),
    ]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.thorough("-1]", "-2]")
def test_searches_equal_brute_force(held, room, seed):
    sky, rows = held
    asked = questions(rows, np.random.default_rng(seed))
    for filters, passing in asked:
        assert passing.any(), filters
        assert keys(sky.search(**filters)) == in_order(rows[passing]), filters
        assert keys(sky.search(limit=3, **filters)) == in_order(rows[passing])[:3], filters
        assert set(sky.files(**filters)["path"]) == set(rows["path"][passing]), filters
    for (first, one), (second, other) in itertools.combinations(asked, 2) if not seed else ():
        if first.keys().isdisjoint(second):
            assert keys(sky.search(**first, **second)) == in_order(rows[one & other]), (
                first,
                second,
            )


@pytest.mark.parametrize("after", [None, 59050])
def test_an_extract_equals_brute_force(held, after, tmp_path):
    sky, rows = held
    conditions, when = ["MAG<15.35", "CLASS=qso"], {"after": f"MJD {after}"} if after else {}
    sky.extract(rows=conditions, to=tmp_path, **when)
    wanted = rows[(rows["MAG"] < 15.35) & (rows["CLASS"] == "QSO")]
    wanted = wanted[wanted["end"] > after] if after else wanted
    cuts = [Table.read(path)["SOURCE_ID"] for path in sorted(tmp_path.rglob("*.fits"))]
    assert np.concatenate(cuts).tolist() == wanted["SOURCE_ID"].tolist()


def test_a_file_is_found_by_a_single_row_that_passes(held):
    sky, rows = held
    last = rows[2 * LARGE_TABLE_ROWS - 1]
    condition = f"SOURCE_ID={last['SOURCE_ID']}"
    assert sky.files(rows=["EXPTIME>=0", condition])["path"].tolist() == [last["path"]]
    assert not len(sky.files(rows=["EXPTIME<0", condition]))


def test_listings_without_a_filter(held, room):
    sky, rows = held
    assert keys(sky.search(limit=30)) == in_order(rows)[:30]
    assert keys(sky.search("1.fits")) == in_order(rows[np.char.endswith(rows["path"], "1.fits")])


def test_counts(held):
    sky, rows = held
    tables, coverage = sky.tables(), sky.coverage()
    assert sky.status()["observations"] == len(rows)
    for name, count in tables["name", "rows"]:
        assert sky.sql(f'SELECT COUNT(*) AS n FROM "{name}"')["n"][0] == count, name
    assert sum(count for *_, count in coverage.sky) == np.isfinite(rows["RA"]).sum()
    days = np.unique(rows["MJD"][np.isfinite(rows["MJD"])].astype(int), return_counts=True)
    assert coverage.days == dict(zip(*days, strict=True))


@pytest.mark.parametrize(("count", "arcsec"), [(3, 60), (300, 1), (3000, 20), (40, 3600)])
def test_a_cross_match_equals_astropys(held, count, arcsec):
    sky, rows = held
    rows, chance = rows[np.isfinite(rows["RA"])], np.random.default_rng(count)
    turns, steps = (
        chance.uniform(0, 360, count) * u.deg,
        chance.uniform(0, 2 * arcsec, count) * u.arcsec,
    )
    targets = places(rows[chance.integers(len(rows), size=count)]).directional_offset_by(
        turns, steps
    )
    numbers, matched, separations, _ = search_around_sky(targets, places(rows), arcsec * u.arcsec)
    wanted = dict(
        zip(zip(numbers, keys(rows[matched]), strict=True), separations.arcsec, strict=True)
    )
    found = sky.search(targets=targets, radius=arcsec * u.arcsec)
    pairs = list(zip(found["target_row"], keys(found), strict=True))
    assert sorted(pairs) == sorted(wanted) != []
    assert list(found["separation"]) == pytest.approx([wanted[pair] for pair in pairs], abs=1e-6)
    assert list(found["target_row"]) == sorted(found["target_row"])


def test_the_first_rows_of_a_sort_across_runs(held, room):
    sky, rows = held
    bright = rows[(rows["MAG"] < 19) & np.isfinite(rows["RA"])]
    start = np.nan_to_num(bright["MJD"], nan=1e9)
    for sort, values in ("-dec", -bright["DEC"]), ("exposure", bright["EXPTIME"]):
        order = np.lexsort((bright["row"], bright["path"], start, values))
        found = sky.search(rows=["MAG<19", "RA"], sort=sort, limit=25)
        assert keys(found) == keys(bright[order[:25]])


def test_a_cross_match_by_names_with_a_filter(held):
    sky, rows = held
    asked = [f"STAR-{n}" for n in range(1, 1200)] + [str(n) for n in rows["SOURCE_ID"][::500]]
    named = np.isin(rows["NAME"], [f"Star {n:05}" for n in range(1, 1200)])
    numbered = np.arange(len(rows)) % 500 == 0
    wanted = keys(rows[named & (rows["MAG"] < 15)]) + keys(rows[numbered & (rows["MAG"] < 15)])
    assert sorted(keys(sky.search(targets=asked, rows="MAG<15"))) == sorted(wanted)


def test_columns_of_the_rows(held):
    sky, rows = held
    found = listed(
        "search",
        "--rows",
        "MAG<8.05",
        "--columns",
        "source_id,CLASS,NAXIS2",
        db=sky._database.address,
    )
    wanted = rows[rows["MAG"] < 8.05]
    assert sorted((hit["SOURCE_ID"], hit["CLASS"]) for hit in found) == sorted(
        wanted["SOURCE_ID", "CLASS"].as_array().tolist()
    )
    assert {hit["NAXIS2"] for hit in found} == {2 * LARGE_TABLE_ROWS, LARGE_TABLE_ROWS, 3000}


def test_a_cone_in_adql(held):
    sky, rows = held
    inside = places(rows).separation(SkyCoord(0.01, 0.02, unit="deg")).deg < 0.03
    cone = "CONTAINS(POINT('', ra, dec), CIRCLE('', 0.01, 0.02, 0.03))"
    with sky.adql(f"SELECT ra FROM observations WHERE 1 = {cone}") as answer:
        assert sorted(row[0] for row in answer.rows) == sorted(rows["RA"][inside]) != []


def test_it_verifies(held):
    sky, _ = held
    assert len(sky.verify()) == 0


@pytest.mark.parametrize("nside", [1, 2, 8, 64, 2**20, 2**29])
def test_ring_numbers_become_healpys_nested_ones(nside):
    total, in_cap = 12 * nside**2, 2 * nside * (nside - 1)
    edges = [edge + step for edge in (0, in_cap, total - in_cap) for step in range(-6, 6)]
    pixels = [pixel % total for pixel in (*edges, *range(0, total, total // 331 + 1))]
    ours = [healpix.ring_to_nested(nside, pixel) for pixel in pixels]
    assert ours == healpy.ring2nest(nside, pixels).tolist()


@pytest.mark.parametrize("order", [0, 1, 3, 14])
def test_neighbouring_pixels_equal_healpys(order):
    pixels = np.unique(np.arange(12 * 64) * 4**order // 64)
    theirs = np.vstack([pixels, healpy.get_all_neighbours(2**order, pixels, nest=True)])
    ours = healpix.with_neighbours(pixels, order)
    assert list(map(set, ours.T.tolist())) == [set(some) - {-1} for some in theirs.T.tolist()]
