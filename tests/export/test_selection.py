"""Files and rows can be chosen by columns, by a list of targets, and by what a search found."""

import numpy as np
import pytest
from astropy.io import fits

from archive import NotFoundError, UsageError
from tests.support import frame, listed, names, put, run, table_file

TARGET = 39627800529900002


@pytest.fixture
def mixed(sky, data):
    """Archive M31 as an image, in a catalogue, in an event list's field, and as a series."""
    field = np.random.default_rng(0).uniform((10.5, 41), (11, 41.5), (500, 2))
    put(data / "image.fits", frame("M31", 1, RA=10.68, DEC=41.27))
    put(
        data / "list.fits",
        table_file(
            {
                "NAME": ["M31", "M42"],
                "RA": [10.68, 83.8],
                "DEC": [41.27, -5.4],
                "MJD": [59000.5, 59001.5],
                "MAG": [3.4, 4],
            }
        ),
    )
    put(
        data / "events.fits",
        table_file(
            {"RA": field[:, 0], "DEC": field[:, 1], "PHA": range(500)},
            "EVENTS",
            OBJECT="Field",
            RA_OBJ=10.9,
            DEC_OBJ=41.1,
        ),
    )
    put(
        data / "series.fits",
        table_file({"OBJECT": ["M31"] * 2, "MJD": [58000.5, 58001.5], "MAG": [3.5, 20]}),
    )
    put(
        data / "oi.fits",
        table_file({"TARGET": ["M31"], "RAEP0": [10.68], "DECEP0": [41.27]}, "OI_TARGET"),
    )
    sky.ingest(data)
    return sky


def test_forget_and_edit_take_no_loose_match(mixed, caplog):
    for filters, count in (
        ({"object": "M31"}, 4),
        ({"near": "10.68 41.27"}, 4),
        ({"targets": ["M31", "10.68 41.27"] * 5}, 5),
    ):
        assert len(mixed.files(**filters)) == count
        assert names(mixed.forget(**filters)) == ["image.fits"]
        assert names(mixed.edit(set="A=1", dry_run=True, **filters)) == ["image.fits"]
    assert "list.fits" in caplog.text
    for filters in (
        {"rows": "MAG<5"},
        {"at": "MJD 59000.5"},
        {"at": "MJD 58001.2"},  # This lies between the rows of a series.
        {"rows": "PHA=3"},
    ):
        assert len(mixed.files(**filters)) > 0 == len(mixed.forget(yes=True, **filters))
    assert (
        names(mixed.forget(near="10.9 41.1"))
        == names(mixed.forget(object="Field"))
        == ["events.fits"]
    )
    with pytest.raises(UsageError):
        mixed.forget(mixed.search(object="M31"), yes=True)


def test_rows_are_selected_in_any_table(mixed, caplog):
    found = mixed.search(rows="MAG<3.9", columns="MAG")
    assert [(hit["path"][-6:], hit["row"], hit["MAG"]) for hit in found] == [
        ("s.fits", 0, 3.5),
        ("t.fits", 0, 3.4),
    ]
    assert list(mixed.search(rows=["PHA>=498"], object="Field")["row"]) == [498, 499]
    assert len(mixed.search(rows="MAGG<5")) == 0
    assert "No table has a column MAGG" in caplog.text


def test_rows_are_compared_exactly_or_the_reason_is_given(sky, data, caplog):
    ids = [7, 2**63 - 1, 9_300_000_000_000_000_000, 9_300_000_000_000_000_100, 2**64 - 1]
    sky.ingest(put(data / "t.fits", table_file({"N": np.array(ids, "u8")})))
    for n, value in enumerate(ids):
        assert list(sky.search(rows=f"N>{value}")["row"]) == list(range(n + 1, 5))
        assert list(sky.search(rows=f"N<={value}")["row"]) == list(range(n + 1))
    assert len(sky.search(rows="N<abc")) == len(sky.search(where="N<9")) == 0
    assert "'abc' is not one" in caplog.text and "use --rows" in caplog.text


def test_a_results_column_names_files(mixed, tmp_path):
    found = mixed.search(rows="PHA>=498")
    for column in "file_id", "path":
        assert [path.name for path in mixed.export(found[column], to=tmp_path / column)] == [
            "events.fits"
        ]
        assert names(mixed.forget(found[column])) == ["events.fits"]
    assert len(mixed.search(object=mixed.search(object="M42")["object"])) > 0


def test_a_result_chooses_files(mixed, tmp_path):
    found = mixed.search(object="M31")
    for n, given in enumerate((found, mixed.iter_search(object="M31"), mixed.files(object="M31"))):
        assert sorted(path.name for path in mixed.export(given, to=tmp_path / str(n))) == names(
            found
        )
    assert [path.name for path in mixed.export(found[0], to=tmp_path / "one")] == ["series.fits"]
    assert mixed.export(found[:0], to=tmp_path / "none") == []
    assert mixed.extract(mixed.iter_search(object="M1"), to=tmp_path / "none") == []
    mixed.edit("image.fits", set="A=1")
    with pytest.raises(NotFoundError, match="image.fits has changed"):
        mixed.export(found, to=tmp_path / "stale")


def test_a_result_chooses_rows(sky, example_folder, tmp_path):
    sky.ingest(example_folder)
    found = sky.search(object=TARGET, path="spectra-*")[:1]
    assert {(hit.path, hit.row) for hit in sky.iter_spectra(found)} == {
        tuple(found[0]["path", "row"])
    }
    for merge in (False, True):
        (path,) = sky.extract(found, to=tmp_path / str(merge), merge=merge)
        assert list(fits.getdata(path, "FIBERMAP")["TARGETID"]) == [TARGET]


def test_targets_serve_every_command(sky, db, example_folder, tmp_path):
    sky.ingest(example_folder)
    path = put(
        tmp_path / "targets.csv",
        f"name,ra,dec\n{TARGET},,\nHIP 27989,,\nVariable,150,20\n".encode(),
    )
    asked, wanted = (
        ("--targets", path, "--radius", "3arcsec"),
        names(sky.search(targets=path, radius="3arcsec")),
    )
    assert names({"path": [file["path"] for file in listed("files", *asked, db=db)]}) == wanted
    assert {point["source"] for point in listed("lightcurve", *asked, db=db)} == {
        "HIP 27989",
        "Variable",
    }
    assert {row["object"] for row in listed("spectra", *asked, db=db)} == {str(TARGET)}
    for command in ("validate", "verify"):
        run(command, *asked, db=db)
    for command in ("export", "extract"):
        run(command, *asked, "--to", tmp_path / command, db=db)
        assert sorted(p.name for p in (tmp_path / command).rglob("*.*")) == wanted
    for cut in (tmp_path / "extract").rglob("spectra-*"):
        assert set(fits.getdata(cut, "FIBERMAP")["TARGETID"]) == {TARGET}
    frame_cut = next((tmp_path / "extract").rglob("frame0.pht"))
    assert frame_cut.stat().st_size < next(example_folder.rglob("frame0.pht")).stat().st_size
