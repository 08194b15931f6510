"""These tests check uploaded tables, and compare joins with them against astropy."""

import io

import numpy as np
import pytest
import pyvo
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS

from archive.errors import UsageError
from archive.model.vo import ResultTable, VoColumn
from archive.query.adql import spatial_join
from archive.server.vo import uploads
from archive.server.vo.parameters import RequestParameters
from tests.conftest import DATABASES
from tests.server.serving import serving
from tests.support import put, table_file

pytestmark = pytest.mark.filterwarnings("ignore")
CHANCE = np.random.default_rng(20)
# One catalogue lies around RA 0 and is large enough to be indexed in runs. The other lies over the
# pole.
SOURCES = SkyCoord(CHANCE.uniform(-3, 3, 21_000), CHANCE.uniform(-3, 3, 21_000), unit="deg")
FEW = SkyCoord(CHANCE.uniform(0, 360, 500), CHANCE.uniform(88, 90, 500), unit="deg")
MINE = np.concatenate([SOURCES[:9500], FEW]).directional_offset_by(
    CHANCE.uniform(0, 360, 10_000) * u.deg, CHANCE.uniform(0, 4, 10_000) * u.arcsec
)
UPLOADS = {"mine": Table({"n": range(10_000), "RA": MINE.ra.deg, "Dec": MINE.dec.deg})}
NEAR = "1 = CONTAINS(POINT('ICRS', o.ra, o.dec), CIRCLE('ICRS', m.ra, m.dec, 2. / 3600))"


def frame(n):
    centre = (FEW if n % 4 == 0 else SOURCES)[n]
    cards = {"OBJECT": f"frame {n}", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CROTA2": 37 * n}
    cards |= {"CRVAL1": centre.ra.deg, "CRVAL2": centre.dec.deg, "CRPIX1": 20, "CRPIX2": 10}
    cards |= {"CDELT1": 0.01 * (-1) ** n * (n + 1) / 4, "CDELT2": 0.02}
    return fits.PrimaryHDU(np.zeros((20, 40), "u1"), fits.Header(cards))


FRAMES = list(map(frame, range(12)))


@pytest.fixture(scope="module", params=DATABASES)
def surveyed(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("surveyed")
    for n, hdu in enumerate(FRAMES):
        put(folder / f"data/frame{n}.fits", fits.HDUList([hdu]))
    for name, places in ("large", SOURCES), ("small", FEW):
        columns = {"RA": places.ra.deg, "DEC": places.dec.deg, "SIZE": np.ones(len(places))}
        hdus = table_file(columns, "STARS", {"SIZE": "ARCSEC"}, TUCD3="phys.angsize")
        put(folder / f"data/{name}.fits", hdus)
    with serving(request, folder) as found:
        found.tap = pyvo.dal.TAPService(f"{found.url}/tap")
        yield found


@pytest.fixture(scope="module")
def pairs():
    """Return the row numbers of each uploaded position and catalogue source that match."""
    found = (places.search_around_sky(MINE, 2 * u.arcsec) for places in (SOURCES, FEW))
    return sorted((int(a), int(b)) for one in found for a, b in zip(one[0], one[1], strict=True))


def rows(surveyed, query, run="run_sync"):
    found = getattr(surveyed.tap, run)(query, uploads=UPLOADS if "mine" in query else None)
    return sorted(found.to_table().as_array().tolist())


def test_a_cross_match_of_ten_thousand(surveyed, pairs):
    query = f"SELECT n, o.row FROM TAP_UPLOAD.mine AS m JOIN observations AS o ON {NEAR}"
    assert rows(surveyed, f"{query} WHERE o.row IS NOT NULL", "run_async") == pairs
    assert len(pairs) > 4000


def asked(surveyed, query):
    mine = ResultTable(
        [VoColumn("n", "long"), VoColumn("ra", "double"), VoColumn("dec", "double")],
        UPLOADS["mine"].as_array().tolist(),
    )
    with surveyed.sky.adql(query, uploads={"mine": mine}) as (_, found):
        return sorted(map(tuple, found), key=str)


def test_every_way_to_write_the_join(surveyed, pairs):
    (stars,) = (
        table.name for table in surveyed.sky.adql_tables() if table.name.startswith("stars")
    )
    close = "DISTANCE(m.ra, m.dec, o.ra, o.dec) < 2. / 3600 AND o.row >= 0"
    unmatched = [(n, None) for n in set(range(10_000)) - {n for n, _ in pairs}]
    for tables, wanted in (
        (f"observations o, TAP_UPLOAD.mine m WHERE {close}", pairs),
        (f"TAP_UPLOAD.mine m LEFT JOIN observations o ON {close}", pairs + unmatched),
        (f"{stars} o RIGHT JOIN TAP_UPLOAD.mine m ON {NEAR}", pairs + unmatched),
    ):
        assert asked(surveyed, f"SELECT n, o.row FROM {tables}") == sorted(wanted, key=str), tables


def test_the_join_reads_only_what_the_index_finds(surveyed, monkeypatch):
    read, original = [], spatial_join.ShapeOperand.read_shapes
    monkeypatch.setattr(
        spatial_join.ShapeOperand,
        "read_shapes",
        lambda own, rows: read.append(len(rows)) or original(own, rows),
    )
    few = "(SELECT * FROM TAP_UPLOAD.mine WHERE n < 200) m"
    assert asked(surveyed, f"SELECT n FROM {few} JOIN observations o ON {NEAR}")
    assert read[0] == 200 and sum(read[1:]) < 1000


def test_footprints_hold_what_their_wcs_does(surveyed):
    def inside(hdu):
        x, y = WCS(hdu.header).world_to_pixel(MINE)
        return np.flatnonzero((abs(x - 19.5) < 20) & (abs(y - 9.5) < 10)).tolist()

    wanted = sorted((hdu.header["OBJECT"], n) for hdu in FRAMES for n in inside(hdu))
    covered = "1 = CONTAINS(POINT('ICRS', m.ra, m.dec), s_region) AND dataproduct_type = 'image'"
    query = f"SELECT target_name, n FROM ivoa.obscore JOIN TAP_UPLOAD.mine AS m ON {covered}"
    assert rows(surveyed, query) == wanted and len(wanted) > 500
    outlines = "(SELECT * FROM ivoa.obscore) AS o"
    assert rows(surveyed, query.replace("ivoa.obscore", outlines)) == wanted
    query = (
        f"SELECT n FROM TAP_UPLOAD.mine m WHERE EXISTS (SELECT * FROM ivoa.obscore WHERE {covered})"
    )
    assert {n for (n,) in asked(surveyed, query)} == {n for _, n in wanted}


def test_fixed_shapes(surveyed):
    def found(condition):
        query = f"SELECT target_name FROM ivoa.obscore WHERE s_fov < 3 AND {condition}"
        return [name for (name,) in rows(surveyed, query)]

    polar = ["frame 0", "frame 4", "frame 8"]
    cap = "POLYGON('ICRS', 0, 80, 120, 80, 240, 80)"
    assert (
        found(f"1 = CONTAINS(s_region, {cap})")
        == found(f"INTERSECTS({cap}, s_region) = 1")
        == polar
    )
    assert found("0 = CONTAINS(s_region, BOX('ICRS', 0, 0, 10, 10))") == polar
    assert found("NOT 1 = CONTAINS(s_region, CIRCLE('ICRS', 0, 0, 10))") == polar
    place = f"{SOURCES[1].ra.deg}, {SOURCES[1].dec.deg}"
    for shape, fitting, too_large in ("CIRCLE", "0.09", "0.11"), ("BOX", "0.1, 0.1", "0.3, 0.3"):
        assert "frame 1" in found(f"1 = CONTAINS({shape}({place}, {fitting}), s_region)")
        assert "frame 1" not in found(f"1 = CONTAINS({shape}({place}, {too_large}), s_region)")
    query = f"SELECT COUNT(*) FROM observations WHERE 1 = CONTAINS(POINT(ra, dec), {cap})"
    assert rows(surveyed, query) == [(len(FEW) + len(polar),)]


def test_a_files_table_is_published_with_units_and_ucds(surveyed):
    (name,) = (name for name in surveyed.tap.tables.keys() if name.startswith("stars"))
    described = {one.name: (one.unit, one.ucd) for one in surveyed.tap.tables[name].columns}
    assert described['"size"'] == ("arcsec", "phys.angSize")
    assert described["ra"] == ("deg", "pos.eq.ra;meta.main")
    query = f'SELECT SUM("size") FROM {name} WHERE DISTANCE(ra, dec, 0, 0) < 1'
    assert rows(surveyed, query) == [
        ((SOURCES.separation(SkyCoord(0, 0, unit="deg")).deg < 1).sum(),)
    ]


@pytest.mark.parametrize("serialization", ["tabledata", "binary", "binary2"])
def test_a_table_comes_back_as_it_went(surveyed, serialization):
    table = Table({"B": [1.5, np.nan] * u.mag, "b": [True, False], "odd name'": ["α Cen", "<&>"]})
    table["id"] = MaskedColumn([2**62 + 1, 5], mask=[False, serialization == "binary2"])
    table["pair"], table["small"] = [[1.0, 2.0], [3.0, 4.0]], np.array([1, -2], "i2")
    table.write(sent := io.BytesIO(), format="votable", tabledata_format=serialization)
    form = {
        "LANG": "ADQL",
        "QUERY": 'SELECT * FROM TAP_UPLOAD.t ORDER BY "b" DESC',
        "UPLOAD": "t,param:f",
    }
    answer = surveyed.http.post("/tap/sync", data=form, files={"f": sent.getvalue()})
    back = Table.read(io.BytesIO(answer.content), format="votable", use_names_over_ids=True)
    assert {c.name: c.tolist() for c in back.itercols()} == {
        c.name: c.tolist() for c in table.itercols()
    } | {"B": [1.5, None]}
    assert (back["B"].unit, back["small"].dtype) == (u.mag, np.int16)


def votable(field, data):
    table = f'<TABLE nrows="9999999999"><FIELD name="a" {field}/><DATA>{data}</DATA></TABLE>'
    return f"<VOTABLE><RESOURCE>{table}</RESOURCE></VOTABLE>"


@pytest.mark.parametrize(
    ("upload", "content", "said"),
    [
        ("t,http://127.0.0.1:1/t.xml", "", "No URL is fetched"),
        ("t,param:g", "", "no file named 'g'"),
        ("t t,param:f", "", "a name of its own"),
        ("t,param:f", "ra,dec\n1,2", "cannot be read as a VOTable"),
        (
            "t,param:f",
            votable('datatype="int"', '<BINARY><STREAM href="t.bin"/></BINARY>'),
            "follows no links",
        ),
        ("t,param:f", votable('datatype="int"', "<TR><TD>x</TD></TR>"), "cannot be read"),
        ("t,param:f", votable('datatype="int"', "<TR><TD/></TR>" * 100_001), "100,000 rows"),
        (
            "t,param:f",
            votable(
                'datatype="long" arraysize="9999999999"', "<BINARY><STREAM>AAAA</STREAM></BINARY>"
            ),
            "a cell has over 1,000,000",
        ),
        (
            "t,param:f",
            votable('datatype="long"', "<BINARY><STREAM>AAAA</STREAM></BINARY>"),
            "end inside a row",
        ),
        (";".join(f"t{n},param:f" for n in range(21)), votable('datatype="int"', ""), "20 tables"),
        ("t,param:f;u,param:f", votable('datatype="int"', "") + " " * (17 << 20), "32 MiB"),
    ],
    ids=range(11),
)
def test_refused_uploads(upload, content, said):
    with pytest.raises(UsageError, match=said):
        uploads.read_uploaded_tables(
            RequestParameters([("UPLOAD", upload)], {"f": io.BytesIO(content.encode())})
        )
