import pytest

from archive import IncompleteError, NotFoundError, UsageError
from tests.support import execute, extension, primary, put, run, tree


@pytest.fixture
def filled(sky, data):
    for name in ("2024/a/x.fits", "2024/b/x.fits", "2025/y.fits"):
        put(data / name, primary(OBJECT=name[:4], NOTE=name))
    sky.ingest(data)
    return sky


def test_the_structure_below_the_common_parent_is_kept(filled, data, tmp_path):
    filled.export(object="2024", to=tmp_path / "some")
    assert tree(tmp_path / "some") == tree(data / "2024")
    assert filled.export("y.fits", to=tmp_path / "one") == [tmp_path / "one/y.fits"]
    assert (tmp_path / "one/y.fits").stat().st_mtime_ns == (data / "2025/y.fits").stat().st_mtime_ns


def test_only_force_replaces_a_different_file(filled, data, tmp_path):
    out = tmp_path / "out"
    assert filled.export(to=out) == filled.export(to=out)
    put(out / "2025/y.fits", b"mine")
    with pytest.raises(IncompleteError, match="--force"):
        filled.export(to=out)
    assert (out / "2025/y.fits").read_bytes() == b"mine"
    filled.export(to=out, force=True)
    assert tree(out) == tree(data)


def test_nothing_is_written_outside_the_folder(filled, tmp_path):
    out, outside = tmp_path / "out", put(tmp_path / "outside/precious", b"keep").parent
    (out / "2025").mkdir(parents=True)
    (out / "2024").symlink_to(outside)
    (out / "2025/y.fits").symlink_to(outside / "precious")
    with pytest.raises(IncompleteError, match="leads outside"):
        filled.export(to=out, force=True)
    execute(filled, "UPDATE store_files SET name = ? WHERE name = ?", b"../outside/z", b"y.fits")
    with pytest.raises(IncompleteError, match="leads outside"):
        filled.export(object="2025", to=out)
    assert list(tree(outside).values()) == [b"keep"]


def test_a_file_is_named_by_id_path_or_unique_name(filled, data):
    wanted = filled.show(data / "2024/b/x.fits")
    assert (
        filled.show(wanted["id"])
        == filled.show(str(wanted["id"]))
        == filled.show("b/x.fits")
        == wanted
    )
    with pytest.raises(UsageError, match="2 files are named x.fits"):
        filled.show("x.fits")
    with pytest.raises(NotFoundError):
        filled.show("z.fits")
    with pytest.raises(UsageError, match="empty"):
        filled.export([], to=data)


def test_a_repair_that_leaves_errors_writes_the_file_and_exits_with_1(lite, data, tmp_path):
    put(data / "mendable.fits", primary(DATE__OBS="only a warning")[:400])
    columns = {"TFIELDS": 1, "TTYPE1": "OK", "TFORM1": "L"}
    put(data / "hopeless.fits", primary() + extension("BINTABLE", 1, b"?", **columns))
    lite.ingest(data)
    db, out = lite._database.address, tmp_path / "out"
    assert "remain in 1 file" in run("export", "--repair", "--to", out, db=db, status=1).stderr
    assert sorted(lite.export(to=out, repair=True, force=True)) == sorted(out.iterdir())
    assert len(tree(out)) == 2
    run("export", "mendable.fits", "--repair", "--to", tmp_path / "one", db=db)
