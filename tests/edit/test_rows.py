"""Cuts and edits of ordinary tables agree with numpy and astropy."""

import itertools

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

from archive import Archive, IncompleteError, UsageError
from archive.model.blobs import BytesBlob
from archive.model.record_blobs import OverwrittenBlob, pick_rows
from tests import tables
from tests.support import (
    SAMPLES,
    SHARED,
    count,
    extension,
    fitsverify_errors,
    listed,
    needs_samples,
    primary,
    put,
    run,
    table_file,
    table_hdu,
)

pytestmark = pytest.mark.filterwarnings("ignore")

TEXT = st.text("abcXYZ 019'\"=,%;", max_size=6).map(str.strip)
# Each column has a FITS form and its values.
COLUMNS = {
    "BYTE": ("B", st.integers(0, 255)),
    "LONG": ("K", st.integers(-(2**63), 2**63 - 1)),
    "UNSIGNED": ("I", st.integers(0, 65535)),
    "SINGLE": ("E", st.floats(width=32, allow_subnormal=False)),
    "DOUBLE": ("D", st.floats(allow_subnormal=False)),
    "FLAG": ("L", st.booleans()),
    "NOTE": ("6A", TEXT),
    "PAIR": ("2J", st.lists(st.integers(-9, 9), min_size=2, max_size=2)),
    "WIDE": ("300E", st.integers(0, 9).map(lambda n: list(range(n, n + 300)))),
    "RAGGED": ("PJ()", st.lists(st.integers(-9, 9), max_size=5)),
}
ROW = st.fixed_dictionaries({name: values for name, (_, values) in COLUMNS.items()})
CELL = st.one_of(st.tuples(st.just(name), values) for name, (_, values) in COLUMNS.items())
OPERATORS = {"<": np.less, ">=": np.greater_equal, "=": np.equal, "!=": np.not_equal}
STEP = st.tuples(st.sampled_from(list(OPERATORS)), st.integers(0, 4), st.none() | CELL)
numbered = itertools.count()


def as_file(rows):
    columns = [fits.Column("KEY", "J", array=[row["KEY"] for row in rows])]
    for name, (form, _) in COLUMNS.items():
        cells = [row[name] for row in rows]
        if name == "RAGGED":
            cells = np.array([np.array(cell, "i4") for cell in cells] + [None], object)[:-1]
        zero = {"bzero": 32768} if name == "UNSIGNED" else {}
        columns.append(
            fits.Column(name, form, array=np.array(cells, "u2") if zero else cells, **zero)
        )
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns)])
    hdus.append(fits.ImageHDU(np.arange(6.0)))
    return hdus


def assert_holds(path, rows):
    with fits.open(path) as hdus:
        assert len(hdus[1].data) == len(rows)
        for found, row in zip(hdus[1].data, rows, strict=True):
            for name, cell in row.items():
                np.testing.assert_array_equal(found[name], cell, name)
        assert hdus[2].data.tolist() == list(range(6))


@settings(max_examples=20)
@given(st.lists(ROW, min_size=1, max_size=8), st.lists(STEP, min_size=1, max_size=4))
def test_random_edits_and_deletions_agree_with_numpy(tmp_path_factory, rows, steps):
    folder = tmp_path_factory.getbasetemp() / "edits"
    rows = [row | {"KEY": n * 3 % 5} for n, row in enumerate(rows)]
    source = put(folder / f"{next(numbered)}.fits", as_file(rows))
    with Archive(folder / "archive.db") as sky:
        sky.ingest(source)
        for operator, bound, cell in steps:
            chosen = OPERATORS[operator](np.array([row["KEY"] for row in rows]), bound)
            change = {"cell": dict([cell])} if cell else {"delete_rows": True}
            sky.edit(source, rows=f"KEY{operator}{bound}", **change)
            after = [row | dict([cell]) if cell else None for row in rows]
            rows = [row for row in np.where(chosen, after, rows) if row]
        (edited,) = sky.export(source, to=folder / "new")
        (first,) = sky.export(source, to=folder / "old", version=1)
        assert len(sky.search(path=source, rows="KEY>=0")) == len(rows)
    assert_holds(edited, rows)
    assert (first.read_bytes(), fitsverify_errors(edited)) == (source.read_bytes(), [])


@given(st.data(), st.integers(1, 3000))
def test_picked_and_overwritten_rows_read_alike_at_any_offset(data, width):
    table = np.random.default_rng(0).integers(0, 256, (12, width), "u1")
    rows = data.draw(st.lists(st.integers(0, 11)))
    changed = np.array(sorted(data.draw(st.sets(st.integers(0, 11)))), int)
    blob = OverwrittenBlob(BytesBlob(table.tobytes()), width, changed, width - 1, np.zeros(1, "u1"))
    table[changed, -1] = 0
    offset, size = (data.draw(st.integers(0, width * len(rows) + 1)) for _ in range(2))
    assert pick_rows(blob, width, rows).read(offset, size) == table[rows].tobytes()[offset:][:size]


def catalogue(count=12):
    return {
        "NAME": [f"Star {n}" for n in range(count)],
        "RA": 10.0 + np.arange(count),
        "DEC": np.full(count, -5.0),
        "MAG": np.arange(count, dtype="f4") + 8,
    }


def test_a_cut_takes_what_is_aligned_and_leaves_the_rest(sky, data, tmp_path, caplog):
    more = [
        table_hdu({"COLOUR": np.arange(12.0)}, "EXTRA"),
        table_hdu({"START": np.arange(12.0), "STOP": np.arange(12.0)}, "GTI"),
        fits.ImageHDU(np.ones((12, 5)), name="THUMBNAIL"),
        table_hdu(catalogue(3) | {"NAME": list("abc"), "RA": [50.0, 51, 52]}, "CHIP2"),
    ]
    hdus = table_file(catalogue(), "CHIP1", more=more, OBJECT="Field 7", TDMAX4=19.0)
    source = put(data / "a.fits", hdus)
    sky.ingest(data)
    (tmp_path / "list.csv").write_text("name\nStar 3\nStar 9\n")
    for n, filters in enumerate(
        [{"rows": ["MAG>=11", "NAME=Star *"]}, {"targets": tmp_path / "list.csv"}]
    ):
        (path,) = sky.extract(to=tmp_path / str(n), **filters)
        rows = [3, 9] if n else list(range(3, 12))
        with fits.open(path) as cut:
            assert [len(hdu.data) for hdu in cut[1:]] == [len(rows), len(rows), 12, 12, 0]
            assert (cut["EXTRA"].data["COLOUR"].tolist(), cut[1].header["TDMAX4"]) == (
                rows,
                8 + rows[-1],
            )
        assert fitsverify_errors(path) == []
    assert "GTI, THUMBNAIL stays whole" in caplog.text
    assert sky.extract(object="Field 7", to=tmp_path)[0].read_bytes() == source.read_bytes()


def test_ids_outrank_the_order_of_rows_and_part_outranks_a_guess(lite, data):
    ids = np.arange(100, 112)
    more = [
        table_hdu({"SRCID": ids[::-1], "Z": ids[::-1] / 100}, "REDSHIFT"),
        table_hdu({"SRCID": ids + 50, "FLUX": ids}, "OTHERS"),
        table_hdu({"ZP": ids}, "ZEROPOINTS"),
    ]
    lite.ingest(put(data / "a.fits", table_file(catalogue() | {"SRCID": ids}, "SRC", more=more)))
    assert lite.edit(object="Star 0", cell="Z=9")["old"].tolist() == ["1.0"]
    lite.edit(object="Star 0", delete_rows=True)
    assert lite.table(1, "REDSHIFT")["SRCID"].tolist() == list(range(111, 100, -1))
    lite.edit(object="Star 1", delete_rows=True, part="SRC")
    assert [len(lite.table(1, part)) for part in (1, 2, 3, 4)] == [10, 11, 12, 11]


def test_the_spectra_of_a_fibre_table_follow_it(lite, data, tmp_path):
    flux = np.arange(60, dtype="i4").reshape(3, 20)
    fibres = table_hdu(catalogue(3), "FIBRES")
    lite.ingest(
        put(data / "a.fits", fits.HDUList([fits.PrimaryHDU(flux), fibres, fits.CompImageHDU(flux)]))
    )
    (cut,) = lite.extract(object="Star 1", to=tmp_path / "cut")
    lite.edit(object="Star 1", delete_rows=True)
    for path, rows in (cut, [1]), (*lite.export(to=tmp_path), [0, 2]):
        assert [fits.getdata(path, n).tolist() for n in (0, 2)] == [flux[rows].tolist()] * 2


def test_a_cell_changes_alone_and_searches_see_it(sky, db, data, tmp_path):
    source = put(data / "a.fits", table_file(catalogue(), more=[fits.ImageHDU(np.ones(9))]))
    put(data / "other.fits", table_file({"OBJECT": ["Star 2", "x"]}))
    sky.ingest(data)
    chunks = count(sky, "store_pieces")
    (shown,) = listed("edit", "--object", "Star 2", "--cell", "ra=200.5", "--dry-run", db=db)
    assert [shown[key] for key in ("part", "row", "keyword", "old", "new")] == [
        1,
        2,
        "RA",
        "12.0",
        "200.5",
    ]
    assert not len(sky.search(near="200.5 -5"))
    sky.edit(sky.search(near="12 -5"), cell={"RA": 200.5})
    assert (list(sky.search(near="200.5 -5")["row"]), len(sky.search(near="12 -5"))) == ([2], 0)
    assert (count(sky, "store_pieces"), len(sky.edit(source, rows="MAG=10", cell="RA=200.5"))) == (
        chunks,
        0,
    )
    old, new = (np.array(value, ">f8").tobytes() for value in (12.0, 200.5))
    assert sky.export(source, to=tmp_path)[0].read_bytes() == source.read_bytes().replace(old, new)
    assert sky.show(source)["versions"][-1]["change"] == "edited: RA = 200.5 in 1 row of part 1"
    deleted = sky.edit(source, rows="MAG>17", delete_rows=True, set="HISTORY=too faint")
    assert deleted["old"][0] == "MAG=18.0 NAME=Star 10 RA=20.0 DEC=-5.0"
    sky.forget(source, old_versions=True, yes=True)
    assert (len(Table.read(*sky.export(source, to=tmp_path / "last"))), len(sky.verify())) == (
        10,
        0,
    )


def odd_columns():
    binary = [
        fits.Column("N", "I", array=[1, 2]),
        fits.Column("NULLABLE", "J", null=-99, array=[1, 2]),
        fits.Column("HALVES", "I", array=[1, 2]),
        fits.Column("X", "E", array=[1, 2]),
        fits.Column("WORD", "3A", array=["a", "b"]),
        fits.Column("OK", "L", array=[True, True]),
        fits.Column("BITS", "3X", array=np.zeros((2, 3), bool)),
        fits.Column("Z", "C", array=[1, 2]),
        fits.Column("LONG", "PA()", array=["a", "bc"]),
    ]
    spelled = [fits.Column("I", "I3", array=[1, 2]), fits.Column("F", "F6.2", array=[1, 2])]
    hdus = [fits.BinTableHDU.from_columns(binary), fits.TableHDU.from_columns(spelled)]
    hdus[0].header["TSCAL3"] = 0.5
    return fits.HDUList([fits.PrimaryHDU(), *hdus])


def test_each_type_of_column_takes_what_it_can_hold(lite, data, tmp_path):
    source = put(data / "a.fits", odd_columns())
    lite.ingest(source)
    refused = """
        N=40000 N=1.5 N= N=x N=1,2 NULLABLE=-99 HALVES=1.3 X=1e39 X=1e-60 X=1,5 WORD=abcd WORD=é
        OK=2 BITS=1,0 Z=j+ LONG=é I=1000 I= F=1234.567 F=inf
    """
    for change in refused.split():
        with pytest.raises(UsageError, match=f"a.fits: {change.partition('=')[0]} cannot be"):
            lite.edit(source, cell=change)
    assert lite.show(source)["version"] == 1
    taken = """
        N=0x10 NULLABLE= HALVES=-1.5 X=nan WORD='007' OK=f BITS=1,0,1 Z=1-2j LONG=longer I=-12
        F=1.2345
    """
    lite.edit(source, cell=taken.split())
    (path,) = lite.export(to=tmp_path)
    *numbers, bits, z, long = fits.getdata(path, 1)[1]
    np.testing.assert_equal(numbers, [16, -99, -1.5, np.nan, "007", False])
    assert (bits.tolist(), z, "".join(long)) == ([True, False, True], 1 - 2j, "longer")
    assert (list(fits.getdata(path, 2)[0]), fitsverify_errors(path)) == ([-12, 1.2345], [])


@pytest.mark.parametrize(
    ("form", "scale", "zero", "taken", "refused"),
    [
        ("J", 0.5, 2450000.0, "2450001.5 2450001", "2450001.3 2450001.501"),
        ("J", 0.5, 0.0, "1000000000.5", "1000000000.3"),
        ("J", 0.5, 0.3, "1.3 -0.2", "1 1000001"),
        ("J", 0.5, 1e15, "1000000000000001.5", "1000000000000001.3"),
        ("J", 4e-10, 0.0, "1.2e-9 0", "1e-9"),
        ("J", 0.1, 2450000.1, f"2450000.4 {2450000.1 + 0.2}", "2450000.45"),
        ("I", -0.25, 0.0, "1.25", "1.2"),
        ("I", 1 / 3, 0.0, "0.333 2", "0.3"),
        ("J", 0.00999999977648258, 0.0, "300.01", "300.015"),
        ("J", 2.0**-24, 0.0, "12.345", "12.34500001234"),
        ("E", 1.0, 2450000.0, "2450001.3 1.25", "1.3"),
    ],
)
def test_a_scaled_column_takes_only_its_steps(lite, data, form, scale, zero, taken, refused):
    width = 2 if form == "I" else 4
    cards = {"TFIELDS": 1, "TTYPE1": "X", "TFORM1": form, "TSCAL1": scale, "TZERO1": zero}
    lite.ingest(
        put(data / "a.fits", primary() + extension("BINTABLE", width, bytes(width), **cards))
    )
    for value in taken.split():
        lite.edit("a.fits", cell=f"X={value}")
        assert lite.table("a.fits", 1)["X"][0] == pytest.approx(float(value), abs=abs(scale) / 2)
    for value in refused.split():
        with pytest.raises(UsageError, match="the nearest that it can hold is") as refusal:
            lite.edit("a.fits", cell=f"X={value}")
        lite.edit("a.fits", cell=f"X={str(refusal.value).split()[-1]}")


def test_edits_that_do_not_say_which_rows_are_refused(lite, data):
    source = put(data / "a.fits", table_file(catalogue(), OBJECT="Field 7", DATE__OBS="2024-03-05"))
    lite.ingest(source, put(data / "b.fits", table_file({"X": [1]})))
    for filters, cause in (
        ({}, "needs a filter on rows"),
        ({"where": "OBJECT=Field 7"}, "needs a filter on rows"),
        ({"object": "Field 7"}, "matches as a whole"),
        ({"at": "2024-03-05"}, "every row of part 1 matches"),
        ({"rows": "MAG>9", "cell": "MAG=1"}, "either --cell or --delete-rows"),
    ):
        with pytest.raises(UsageError, match=cause):
            lite.edit(source, delete_rows=True, **filters)
    with pytest.raises(UsageError, match="no column MAGS; they have NAME, RA"):
        lite.edit(object="Star 1", cell="MAGS=1")
    with pytest.raises(UsageError, match="name the files"):
        lite.edit(object="Star 1", cell="MAG=1", set="OBSERVER=me")
    assert set(lite.files()["version"]) == {1}
    with pytest.raises(IncompleteError, match="b.fits: the matching rows have no column MAG"):
        lite.edit("a.fits", "b.fits", cell="MAG=1")
    assert (
        "RA is a column too; --cell"
        in run("edit", source, "--set", "RA=1", db=data.parent / "archive.db").stderr
    )


@needs_samples
@pytest.mark.parametrize("name", ["theap-gap.fits", "tst0012.fits", "FOSy19g0309t_c2f.fits"])
def test_awkward_samples(name, tmp_path):
    results = list(tables.check(SAMPLES / "fits" / name, tmp_path))
    assert results and [result for result in results if result[-1]] == []


@needs_samples
def test_interferometric_measurements_follow_their_target_and_wavelengths(lite, tmp_path):
    source = SHARED / "wild/files/oitools/2012-03-24_ALL_oiDataCalib.fits"
    lite.ingest(source)
    with fits.open(source) as whole:
        target, vis2 = whole["OI_TARGET"].data[3], whole["OI_VIS2"].data
        (path,) = lite.extract(object=target["TARGET"], to=tmp_path / "target")
        own = vis2["VIS2DATA"][vis2["TARGET_ID"] == target["TARGET_ID"]]
        assert 0 < len(own) < len(vis2)
        np.testing.assert_array_equal(fits.getdata(path, "OI_VIS2")["VIS2DATA"], own)
        waves = whole["OI_WAVELENGTH"].data["EFF_WAVE"]
        (path,) = lite.extract(rows=f"EFF_WAVE>{waves.min()}", to=tmp_path / "waves")
        cut = fits.getdata(path, "OI_VIS2")
        np.testing.assert_array_equal(cut["VIS2DATA"], vis2["VIS2DATA"][:, waves > waves.min()])
        np.testing.assert_array_equal(cut["STA_INDEX"], vis2["STA_INDEX"])


@needs_samples
def test_a_renumbered_station_changes_in_its_baselines_and_triangles(lite, tmp_path):
    source = SHARED / "wild/files/oitools/2012-03-24_ALL_oiDataCalib.fits"
    lite.ingest(source)
    lite.edit(1, rows="STA_INDEX=2", part="OI_ARRAY", cell={"STA_INDEX": 77})
    (path,) = lite.export(to=tmp_path)
    for table in ("OI_ARRAY", "OI_VIS2", "OI_T3"):
        before, after = (fits.getdata(one, table)["STA_INDEX"] for one in (source, path))
        assert 2 in before
        np.testing.assert_array_equal(after, np.where(before == 2, 77, before))


def test_visibilities_follow_their_source(lite, data, tmp_path):
    sources = np.array([1, 1, 2, 2, 2, 1], "f4")
    parameters = [sources, np.full(6, 2458000.5, "f4")]
    pixels = np.arange(18, dtype="f4").reshape(6, 1, 3)
    groups = fits.GroupData(pixels, parnames=["SOURCE", "DATE"], pardata=parameters)
    scans = {"SOURCE ID": [1, 2, 1], "START VIS": [1, 3, 6], "END VIS": [2, 5, 6]}
    listed = {"ID. NO.": [1, 2], "SOURCE": ["3C 279", "3C 273"]}
    hdus = [fits.GroupsHDU(groups), table_hdu(scans, "AIPS NX"), table_hdu(listed, "AIPS SU")]
    fits.HDUList(hdus).writeto(data / "a.uvfits")
    lite.ingest(data)
    with fits.open(*lite.extract(object="3C279", to=tmp_path)) as cut:
        np.testing.assert_array_equal(cut[0].data.data, pixels[sources == 1])
        assert cut["AIPS NX"].data.tolist() == [[1, 1, 2], [1, 3, 3]]
