"""These tests run `verify --heal-from` after the originals are gone."""

import os
import shutil

import pytest

from archive import Archive, NotFoundError, UsageError
from archive.examples import fits_files
from tests.maintain.test_verify import DAMAGE, flip_chunk
from tests.support import count, execute, frame, image, names, put, rows_table, run, tree

CONTENT = "(SELECT content_id FROM store_files WHERE id = 1)"
MORE = {
    "a lost table": "DROP TABLE {}",
    "a changed layout": 'UPDATE store_layouts SET "columns" = \'[\' || "columns"',
    "a part with another's data": "UPDATE store_parts SET data_id = (SELECT MAX(data_id) FROM "
    "store_parts) WHERE name = 'B_FLUX'",
    "a lost content": f"DELETE FROM store_contents WHERE id = {CONTENT}",
    "a changed digest": f"UPDATE store_contents SET digest = 'x' WHERE id = {CONTENT}",
    "a changed kind": f"UPDATE store_contents SET kind = 'omdx' WHERE id = {CONTENT}",
    "a lost version": "DELETE FROM store_versions WHERE file_id = 1",
    "a lost entry": "DELETE FROM store_files WHERE id = 1",
    "a changed path": "UPDATE store_files SET path = path || 'x' WHERE id = 1",
}


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    """Provide some files, and an archive of them."""
    folder = tmp_path_factory.mktemp("copied")
    shutil.copy(put(folder / "data/a.fits", fits_files.simulate_desi()), folder / "data/copy.fits")
    put(folder / "data/sound.fits", image(1))
    with Archive(folder / "copy.db") as copy:
        copy.init(arrays=folder / "arrays")
        copy.ingest(folder / "data")
    files = tree(folder / "data")
    shutil.rmtree(folder / "data")
    return files, folder / "copy.db"


@pytest.mark.parametrize("kind", DAMAGE | MORE)
def test_each_kind_of_damage_is_healed(sky, db, copied, tmp_path, kind):
    files, first = copied
    with Archive(first) as source:
        source.copy(db)
    sky.copy(tmp_path / "backup.db", arrays=tmp_path / "arrays")
    damage = (DAMAGE | MORE)[kind]
    if callable(damage):
        damage(sky)
    else:
        cascade = " CASCADE" * (sky._database.postgres and "DROP" in damage)
        execute(sky, damage.format(rows_table(sky, "FIBERMAP")) + cascade)
    backup = (tmp_path / "backup.db").read_bytes()
    assert len(sky.verify()) > 0
    assert len(sky.verify(heal_from=tmp_path / "backup.db")) == 0
    assert (count(sky, "store_suspects"), count(sky, "store_claims"), len(sky.verify())) == (
        0,
        0,
        0,
    )
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == files
    assert (tmp_path / "backup.db").read_bytes() == backup


@pytest.mark.parametrize("damage", ["flipped", "cut short", "deleted"])
@pytest.mark.parametrize("arrays", ["folder", "s3"], indirect=True)
def test_a_damaged_pack_is_healed_and_replaced(lite, arrays, data, tmp_path, request, damage):
    lite.init(arrays=arrays)
    lite.ingest(put(data / "a.fits", image(1)), put(data / "b.fits", image(2)))
    lite.copy(tmp_path / "backup.db")
    if isinstance(arrays, str):
        objects = request.getfixturevalue("s3_server").objects(arrays)
        packs = lambda: [key for key in objects if key.endswith(".pack")]  # noqa: E731
        read, remove = lambda key: objects[key].value, objects.pop
        write = lambda key, raw: setattr(objects[key], "value", raw)  # noqa: E731
    else:
        packs = lambda: list(arrays.glob("*/*"))  # noqa: E731
        read, write, remove = lambda path: path.read_bytes(), put, os.unlink
    (pack,) = packs()
    raw = read(pack)
    if damage == "deleted":
        remove(pack)
    else:
        write(pack, raw[:999] if damage == "cut short" else raw[:-999] + b"?" * 9 + raw[-990:])
    assert "b.fits" in names(lite.verify())
    assert len(lite.verify(heal_from=tmp_path / "backup.db")) == 0
    assert (pack in packs(), len(lite.verify())) == (False, 0)


def test_healing_reaches_edits_and_files_that_came_after_the_copy(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", fits_files.simulate_desi()))
    lite.copy(tmp_path / "backup.db")
    lite.edit("a.fits", set="NOTE=x")
    execute(lite, DAMAGE["a changed cell"].format(rows_table(lite, "FIBERMAP")))
    lite.ingest(put(data / "b.fits", (data / "a.fits").read_bytes() + b"tail"))
    flip_chunk(lite)
    assert len(lite.verify()) == 3
    assert len(lite.verify("b.fits", heal_from=tmp_path / "backup.db")) == 0
    assert len(lite.verify(heal_from=tmp_path / "backup.db")) == 0
    assert lite.header("a.fits")["NOTE"] == "x"


def test_what_the_copy_cannot_mend_is_named_and_left_as_it_was(lite, data, tmp_path):
    db, backup = tmp_path / "archive.db", tmp_path / "backup.db"
    lite.ingest([put(data / f"{name}.fits", frame(name, n)) for n, name in enumerate("ab")])
    lite.copy(backup)
    lite.ingest(put(data / "late.fits", frame("late", 9)))
    execute(lite, "UPDATE store_cards SET comment = '?' WHERE keyword = 'OBJECT'")
    with Archive(backup) as copy:
        execute(copy, "UPDATE store_cards SET image = ? WHERE text = 'b'", b" " * 80)
    done = run("verify", "--heal-from", backup, db=db, status=1)
    assert "Healed " + str(data / "a.fits") in done.stderr
    assert [line.split()[0] for line in done.stdout.splitlines() if "cannot mend" in line] == [
        str(data / name) for name in ("b.fits", "late.fits")
    ]
    with pytest.raises(Exception, match="b.fits: it was written exactly"):
        lite.export("b.fits", to=tmp_path / "out")


def test_a_version_that_was_forgotten_does_not_come_back(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    lite.edit("a.fits", set="A=1")
    lite.copy(tmp_path / "backup.db")
    lite.forget(old_versions=True, yes=True)
    execute(lite, "DELETE FROM store_versions")
    assert len(lite.verify(heal_from=tmp_path / "backup.db")) == 0
    assert [version["version"] for version in lite.show("a.fits")["versions"]] == [2]


def test_the_copy_must_be_another_archive(lite, data, tmp_path):
    lite.ingest(data)
    with pytest.raises(UsageError, match="itself"):
        lite.verify(heal_from=tmp_path / "archive.db")
    with pytest.raises(NotFoundError, match="no archive at .*absent.db"):
        lite.verify(heal_from=tmp_path / "absent.db")
