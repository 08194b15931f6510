"""These tests cover aliases, and the tables of targets that users bring."""

import pytest
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table

from archive import UsageError
from archive.examples import binary_files
from archive.query.filters import target_lists
from tests.support import names, primary, put

CLEAN = (
    "name,aliases,ra,dec\nSirius,HIP 32349|HD 48915,101.25,-16.5\nBételgeuse,HIP "
    "27989,88.75,7.5\nM 42,,,\n"
)
ENTRIES = [
    (("Sirius", "HIP 32349", "HD 48915"), (101.25, -16.5)),
    (("Bételgeuse", "HIP 27989"), (88.75, 7.5)),
    (("M 42",), None),
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "raw",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        EUROPEAN.encode("cp1252"),
        ("sep=;\n" + EUROPEAN).encode(),
        ("My star names;;;\n;;;\n" + EUROPEAN.replace("\nM", "\n;;;\n\nM")).encode(),
        CLEAN.replace(
            "name,aliases,ra,dec", "# Object Name, Other Names, RA (J2000), DEC [deg]"
        ).encode(),
        CLEAN.replace("101.25,-16.5", '"06:45:00","-16 30 00"').replace("\n", "\r").encode(),
        "ID,NAME,HIP,HD,RAJ2000,DEJ2000,Vmag\n1,Sirius,32349,48915,101.25,-16.5,-1\n"
        "2,Bételgeuse,27989.0,,88.75,7.5,0\n3,M 42\n".encode(),
    ],
    ids=range(9),
)
def test_a_csv_as_spreadsheets_save_it(tmp_path, raw):
    assert target_lists.read_targets(put(tmp_path / "t.csv", raw)) == ENTRIES


@pytest.mark.parametrize("format", ["ascii.ecsv", "fits", "votable"])
def test_astropy_tables_with_units(tmp_path, format):
    table = Table(
        {
            "MAIN_ID": ["Sirius"],
            "IDS": ["HIP 32349|HD 48915"],
            "RA": [1.7671458676442586] * u.rad,
            "DEC": [-16.5] * u.deg,
        }
    )
    table.write(tmp_path / "t", format=format)
    ((given, position),) = target_lists.read_targets(tmp_path / "t")
    assert (given, position) == (ENTRIES[0][0], pytest.approx(ENTRIES[0][1]))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,ra,dec\nSirius,101,25,-16,5\n", "line 2: it has 5 cells"),
        ("name,ra,dec\nVega,1,2\nSirius,101,\n", "line 3: it has only one of RA and Dec"),
        ("name,ra,dec\nSirius,101,-96\n", "off the sky"),
        ("ra,dec\n1.5,2.5\n1.5,90.5\n400.5,2.5\n", "line 3: dec is 90.5"),
        ("name,alias\nx,3.96278E+16\n", "rounded"),
        ("Sirius,HIP 32349\n", "no row names the columns"),
        ('name,alias\n"Sirius,x\nVega,y\n', "never closed"),
        ("PK\3\4", "Save it as CSV"),
        ("", "holds no names"),
    ],
)
def test_a_table_that_cannot_be_trusted_is_refused(tmp_path, text, cause):
    with pytest.raises(UsageError, match=f"t.csv.*{cause}"):
        target_lists.read_targets(put(tmp_path / "t.csv", text.encode()))


def test_a_code_page_is_never_guessed_silently(tmp_path, caplog):
    path = put(tmp_path / "t.csv", "name\nŘeka\n".encode("cp1250"))
    target_lists.read_targets(path)
    assert "--encoding" in caplog.text
    assert target_lists.read_targets(path, "cp1250")[0].names == ("Řeka",)


def test_aliases_reach_earlier_and_later_records(sky, data, tmp_path):
    sky.ingest(put(data / "fovc", binary_files.simulate_fovc()))
    sky.names("add", "Sirius", "HIP 32349")
    sky.names("add", "Dog Star", "HD 48915")
    sky.ingest(put(data / "later", primary(OBJECT="dog-star")))
    assert names(sky.search(object="sirius")) == ["fovc"]
    assert len(sky.search(near="101.25 -16.5")) == 0
    assert sky.names("import", put(tmp_path / "t.csv", CLEAN.encode())) == 3
    for name in ("Sirius", "32349", "HD048915", "Sir*"):
        assert names(sky.search(object=name)) == ["fovc", "later"]
    found = sky.search(near="101.25 -16.501")
    assert (len(found), found["separation"][0]) == (11, pytest.approx(3.6))
    assert len(sky.search(near="101.25 -16.51")) == 0
    sky.names("remove", "dog star")
    assert names(sky.search(object="Sirius")) == ["fovc"]
    assert "HD 48915 | HIP 32349 | Sirius" in sky.names("list")["aliases"]


def test_thousands_of_targets_in_one_call(sky, example_folder, tmp_path):
    sky.ingest(example_folder)
    rows = [f"nothing {n},{n / 10},-60" for n in range(1500)] + [
        "M42,,",
        "mine,240.7729,-40.3071",
        "EX Lup,240.7729,-40.3071",
    ]
    found = sky.search(
        targets=put(tmp_path / "t.csv", "\n".join(["name,ra,dec", *rows]).encode()),
        radius="5arcsec",
    )
    assert [(row["target"], row["target_row"]) for row in found] == [("M42", 1500)] * 2 + [
        ("mine", 1501),
        ("EX Lup", 1502),
    ]
    assert list(
        sky.search(targets=SkyCoord([1, 240.7729], [1, -40.3071], unit="deg"))["target_row"]
    ) == [1]
    assert list(sky.search(targets=["Vega", "Sirius"])["target"]) == ["Sirius"]


def test_placeholders_old_frames_and_plain_lists(tmp_path):
    (entry,) = target_lists.read_targets(
        put(tmp_path / "a", b"Name,HD,RA (B1950),Dec (B1950)\nx,0,83,5\n")
    )
    wanted = SkyCoord(83, 5, unit="deg", frame="fk4").icrs
    assert entry == (("x",), pytest.approx((wanted.ra.deg, wanted.dec.deg)))
    assert target_lists.read_targets(put(tmp_path / "b", b"M 42 83.8 -5.4\nM 1 # crab\n")) == [
        (("M 42",), (83.8, -5.4)),
        (("M 1",), None),
    ]
    assert (
        target_lists.read_targets([(1.5, 2)])
        == target_lists.read_targets({"ra": [1.5], "dec": [2]})
        == [((), (1.5, 2))]
    )


def test_right_ascensions_that_may_be_hours_need_a_unit(tmp_path):
    def read(title, rows):
        (tmp_path / "t.csv").write_text(f"proper,{title},dec\n" + "\n".join(rows))
        return [entry.position[0] for entry in target_lists.read_targets(tmp_path / "t.csv")]

    stars = ["Sol,0.0,0.0", "Sirius,6.752481,-16.716116", "Vega,18.61564,38.783692"]
    with pytest.raises(UsageError, match=r't.csv: no value of ra passes 24.*"ra \[hours\]"'):
        read("ra", stars)
    (tmp_path / "hyg.csv").write_text("id,hip,gl,proper,ra [h],dec\n7,,Gl 551,Proxima,14.5,-62.7")
    assert target_lists.read_targets(tmp_path / "hyg.csv")[0] == (
        ("Proxima", "Gl 551"),
        (217.5, -62.7),
    )
    assert read("ra [hours]", stars)[1] == pytest.approx(101.287215)
    assert read("ra [deg]", stars)[1] == read("RAdeg", stars)[1] == 6.752481
    assert read("ra", ["M31,10.68,41.27", "M33,23.46,30.66"]) == [10.68, 23.46]
    assert read("ra", [*stars, "Deneb,310.36,45.28"])[1] == 6.752481
    assert read("ra", ["Sirius,06:45:00,-16.7", "Vega,18:30:00,38.8"]) == [101.25, 277.5]
