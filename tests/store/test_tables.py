"""Tables are stored as typed SQL rows, and still come back byte for byte."""

import itertools
import struct

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from archive import IncompleteError
from archive.examples import fits_files
from tests.support import count, execute, extension, primary, put, rows_table, tree

WIDTHS = {"B": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8, "C": 8, "L": 1, "A": 1}
AWKWARD = {
    "E": [bytes.fromhex(h) for h in ("7fc00001", "ff800001", "80000000", "7f800000", "00000001")],
    "D": [bytes.fromhex(h) for h in ("7ff8000000000123", "fff0000000000001", "8000000000000000")],
    "K": [b"\x7f" + b"\xff" * 7, b"\x80" + bytes(7), bytes(8)],
    "A": [b" ", b"\0", b"a", b"\xe9", b"'"],
    "L": [b"T", b"F", b"\0"],
}
serial = itertools.count()


@st.composite
def tables(draw):
    keywords, cells = {}, []
    for n in range(1, draw(st.integers(1, 6)) + 1):
        letter = draw(st.sampled_from("BIJKKEDCLAA"))
        repeat = draw(st.sampled_from([0, 1, 5] if letter == "A" else [1, 1, 1, 0, 3]))
        keywords[f"TFORM{n}"] = f"{repeat}{letter}"
        keywords[f"TTYPE{n}"] = draw(st.sampled_from(["flux", "FLUX", "xmin", "a b", "", "order"]))
        if letter in "BIJKE":
            offset = -128 if letter == "B" else 2 ** (8 * WIDTHS[letter] - 1)
            choices = [
                {},
                {"TZERO": offset},
                {"TZERO": offset},
                {"TSCAL": 0.1, "TZERO": 3},
                {"TNULL": 0},
            ]
            keywords |= {
                f"{key}{n}": value for key, value in draw(st.sampled_from(choices)).items()
            }
        element = st.binary(min_size=WIDTHS[letter], max_size=WIDTHS[letter])
        cells += [
            element | st.sampled_from(AWKWARD[letter]) if letter in AWKWARD else element
        ] * repeat
    rows = draw(st.lists(st.tuples(*cells).map(b"".join), min_size=1, max_size=6))
    return primary() + extension("BINTABLE", len(rows[0]), b"".join(rows), TFIELDS=n, **keywords)


def round_trip(sky, folder, raw):
    path = put(folder / f"{next(serial)}.fits", raw)
    assert sky.ingest(path).stored == 1
    original = path.read_bytes()
    path.unlink()
    assert sky.export(path, to=folder / "out")[0].read_bytes() == original
    return path


def view_of(sky, stem):
    return [name for name in sky.tables()["name"] if name.startswith(f"{stem}_")]


@settings(max_examples=50)
@given(tables())
def test_generated_tables_round_trip(sky, data, raw):
    path = round_trip(sky, data, raw)
    assert sky.show(path)["parts"][1]["shape"].endswith("columns")


def test_awkward_values_are_typed_in_sql(sky, data):
    rows = [
        struct.pack(">q", 2**63 - 1)
        + bytes.fromhex("7ff8000000000123")
        + b"ab  "
        + b"T"
        + struct.pack(">h", 7),
        struct.pack(">q", -(2**63))
        + struct.pack(">d", -0.0)
        + b"cd\0\0"
        + b"\0"
        + struct.pack(">h", -1),
    ]
    columns = {"TTYPE1": "BIG", "TFORM1": "K", "TZERO1": 2**63, "TTYPE2": "X", "TFORM2": "D"}
    columns |= {"TTYPE3": "S", "TFORM3": "4A", "TTYPE4": "OK", "TFORM4": "L"}
    columns |= {"TTYPE5": "N", "TFORM5": "I", "TSCAL5": 0.5, "TNULL5": -1}
    round_trip(
        sky,
        data,
        primary() + extension("BINTABLE", 23, b"".join(rows), TFIELDS=5, EXTNAME="T", **columns),
    )
    found = sky.sql(f'SELECT big, x, s, ok, n FROM {view_of(sky, "t")[0]} ORDER BY "row"')
    assert [int(value) for value in found["big"]] == [2**64 - 1, 0]
    assert [found[name].tolist() for name in ("x", "s", "ok", "n")] == [
        [None, 0],
        ["ab", "cd"],
        [True, None],
        [3.5, None],
    ]


@pytest.mark.parametrize("form", ["D", "23A"])
def test_a_table_too_wide_for_the_database(sky, data, form):
    values = np.arange(3.0) if form == "D" else np.array(["x" * 23] * 3)
    columns = [fits.Column(f"C{n}", form, array=values) for n in range(999)]
    path = round_trip(
        sky,
        data,
        fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU.from_columns(columns, name="WIDE")]),
    )
    assert list(sky.table(path)["C998"]) == list(values)
    assert list(sky.sql(f"SELECT c998 FROM {view_of(sky, 'wide')[-1]}")["c998"]) == list(values)


def test_awkward_column_names(sky, data):
    given = [
        "Flux",
        "FLUX",
        "rowid",
        "xmin",
        "select",
        'a"; DROP TABLE x;--',
        "%s ?",
        "2MASS",
        "row",
        "n" * 64 + "1",
        "n" * 64 + "2",
    ]
    keywords = {
        f"{key}{n}": v
        for n, name in enumerate(given, 1)
        for key, v in (("TTYPE", name), ("TFORM", "B"))
    }
    path = round_trip(
        sky,
        data,
        primary()
        + extension("BINTABLE", 11, bytes(range(11)), TFIELDS=11, EXTNAME="ODD", **keywords),
    )
    assert sky.table(path).colnames == given
    found = sky.sql(f"SELECT * FROM {view_of(sky, 'odd')[0]}")
    assert found.colnames[3:8] == ["flux", "flux_2", "rowid_2", "xmin_2", "select"]
    assert list(found[0])[3:] == list(range(11))


def test_ascii_spellings_survive(sky, data):
    rows = b"+007  1.50D+02 ab |  -1   2.5-01  cd |****            \xe9 |"
    keywords = {
        "TFORM1": "I4",
        "TBCOL1": 1,
        "TNULL1": "****",
        "TFORM2": "D9.2",
        "TBCOL2": 6,
        "TFORM3": "A2",
        "TBCOL3": 16,
    }
    table = sky.table(
        round_trip(
            sky,
            data,
            primary()
            + extension(
                "TABLE", 19, rows.replace(b" \xe9", b"\xe9").ljust(57), TFIELDS=3, **keywords
            ),
        )
    )
    assert table["col1"].tolist() == [7, -1, None]
    np.testing.assert_array_equal(table["col2"], [150, 0.25, np.nan])


@pytest.mark.parametrize("length", [300, 1_200_000])
def test_wide_cells_between_narrow_ones(sky, data, length):
    random = np.random.default_rng(0)
    rows = np.zeros(3, [("a", "i4"), ("big", "f4", length), ("b", "S3"), ("more", "u1", 2000)])
    rows["a"], rows["big"], rows["b"], rows["more"] = (
        [1, 2, 3],
        random.random((3, length)),
        b"xy",
        7,
    )
    path = round_trip(sky, data, fits.HDUList([fits.PrimaryHDU(), fits.BinTableHDU(rows)]))
    last = sky.table(path, rows=[2])
    assert (last["a"][0], last["b"][0]) == (3, "xy")
    np.testing.assert_array_equal(last["big"][0], rows["big"][2])


def test_a_table_that_its_header_does_not_explain_is_kept_as_bytes(sky, data):
    path = round_trip(
        sky, data, primary() + extension("BINTABLE", 4, b"12345678", TFIELDS=1, TFORM1="Z")
    )
    assert bytes(sky.array(path, 1)) == b"12345678"


def test_similar_files_share_one_sql_table(sky, data):
    for width in (3, 9):
        put(
            data / f"{width}.fits",
            primary()
            + extension(
                "BINTABLE", width, b"x" * width, TFIELDS=1, TFORM1=f"{width}A", EXTNAME="S"
            ),
        )
    sky.ingest(data)
    assert count(sky, "store_layouts") == 1
    assert sorted(sky.sql(f"SELECT col1 FROM {view_of(sky, 's')[0]}")["col1"]) == ["xxx", "x" * 9]


@pytest.mark.parametrize(
    ("statement", "cause"),
    [
        ("UPDATE {} SET ra = ra + 1 WHERE _row = 3", "cell was changed"),
        ("UPDATE {} SET mag = mag + 1e-12 WHERE _row = 3", "cell was changed"),
        ("UPDATE {} SET name = name || ' ' WHERE _row = 3", "cell was changed"),
        ("UPDATE {} SET name = NULL WHERE _row = 3", "cell was changed"),
        ("DELETE FROM {} WHERE _row = 19", "row was removed"),
        ("UPDATE store_cards SET text = 'DE' WHERE keyword = 'TTYPE3'", "card was changed"),
        ("UPDATE store_cards SET number = 5 WHERE keyword = 'TFIELDS'", "card was changed"),
        (
            "UPDATE store_cards SET image = substr(image, 2) WHERE keyword = 'TTYPE3'",
            "card was changed",
        ),
    ],
)
def test_export_notices_a_change_made_with_plain_sql(sky, data, tmp_path, statement, cause):
    sky.ingest(put(data / "stars.fits", fits_files.simulate_catalogue()))
    assert execute(sky, statement.format(rows_table(sky, "CATALOGUE"))) == 1
    with pytest.raises(IncompleteError, match=f"stars.fits: .*{cause}"):
        sky.export(to=tmp_path / "out")
    # Only these changes leave the file's bytes as they were.
    intact = any(change in statement for change in ("1e-12", "SET text", "SET number"))
    assert tree(tmp_path / "out") == (tree(data) if intact else {})


@pytest.mark.parametrize("change", ["text = 'C'", "image = substr(image, 2)"])
def test_export_notices_a_change_to_a_card_that_only_one_file_has(sky, data, tmp_path, change):
    for name in "AB":
        put(data / f"{name}.fits", primary(OBJECT=name))
    sky.ingest(data)
    assert execute(sky, f"UPDATE store_cards SET {change} WHERE text = 'B'") == 1
    with pytest.raises(IncompleteError, match="B.fits") as raised:
        sky.export(to=tmp_path / "out")
    assert [path.name for path in raised.value.done] == ["A.fits", "B.fits"][
        : 1 + ("text" in change)
    ]


def test_an_empty_table_with_a_heap_column(lite, data):
    path = round_trip(lite, data, primary() + extension("BINTABLE", 8, b"", TFIELDS=1, TFORM1="PJ"))
    assert (lite.table(path).colnames, len(lite.table(path))) == (["col1"], 0)
