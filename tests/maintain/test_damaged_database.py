"""Damage to the database costs only the files that it touches."""

import os
import sqlite3
from contextlib import closing

import pytest

from archive import Archive, IncompleteError
from tests import flips
from tests.support import execute, frame, names, put, run, tree

PAGE = 16384


def frames(folder, count):
    for n in range(count):
        put(folder / f"f{n:03}.fits", frame(f"NGC {n}", n, TELESCOP="Newton"))
    return tree(folder)


def test_seeded_flips_and_zeroed_sectors():
    outcomes = flips.run(range(12))
    assert [outcome for outcome in outcomes if outcome.startswith("FAILED")] == []
    assert outcomes["some are named as lost"] and outcomes["all came out"]


@pytest.mark.parametrize("table", ["store_chunks", "store_files", "store_cards"])
@pytest.mark.thorough("store_cards")
def test_a_zeroed_page_loses_only_its_files_and_a_copy_can_be_healed(lite, data, tmp_path, table):
    originals, db = frames(data, 300), tmp_path / "archive.db"
    lite.ingest(data)
    lite.close()
    with closing(sqlite3.connect(db)) as connection, open(db, "r+b") as stream:
        query = "SELECT rootpage FROM sqlite_master WHERE name = ?"
        (root,) = connection.execute(query, [table]).fetchone()
        stream.seek((root - 1) * PAGE + 8)  # Here an inner page points to its last child.
        stream.seek((int.from_bytes(stream.read(4)) - 1) * PAGE)
        stream.write(bytes(4096))
    said = run("export", "--to", tmp_path / "out", db=db, status=1).stderr
    out = tree(tmp_path / "out")
    lost = [str(name) for name in originals.keys() - out.keys()]
    assert out.items() < originals.items() and len(lost) < 150
    copied = run("copy", tmp_path / "rescue.db", db=db, status=1).stderr
    for text in (said, run("verify", db=db, status=1).stdout):
        assert [name for name in lost if name not in text] == []
    with Archive(tmp_path / "rescue.db") as rescue:
        rescued = {one.target.name for one in rescue.iter_export(to=tmp_path / "2") if one.target}
        assert rescued >= set(map(str, out))
        assert [name for name in lost if name not in rescued and name not in copied] == []
        rescue.ingest(data)
        assert len(rescue.verify(data, originals=True)) == 0


@pytest.mark.parametrize(
    "index", ["store_files_updated", "store_files_name", "store_files_content"]
)
def test_an_index_that_points_at_the_wrong_file_hides_none(lite, data, tmp_path, index):
    originals, db = frames(data, 9), tmp_path / "archive.db"
    lite.ingest(data)
    lite.close()
    with closing(sqlite3.connect(db)) as connection:
        query = "SELECT rootpage FROM sqlite_master WHERE name = ?"
        (root,) = connection.execute(query, [index]).fetchone()
    raw, page = bytearray(db.read_bytes()), (root - 1) * PAGE
    cell = page + int.from_bytes(raw[page + 14 : page + 16])  # This is the fourth cell.
    raw[cell + raw[cell]] ^= 1  # The cell's last byte is the file's id.
    db.write_bytes(raw)
    lite.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == originals


def test_a_bad_shared_card_costs_no_file_whose_bytes_are_intact(sky, data, tmp_path):
    originals = frames(data, 5)
    sky.ingest(data)
    execute(sky, "UPDATE store_cards SET type = 'texu', comment = '?' WHERE keyword = 'TELESCOP'")
    with pytest.raises(IncompleteError, match="written exactly") as raised:
        sky.export(to=tmp_path / "out")
    assert (tree(tmp_path / "out"), len(raised.value.done)) == (originals, 5)


@pytest.mark.parametrize(
    "change",
    [
        "store_files SET kind = 'omdx' WHERE id = 1",
        "store_files SET path = path || 'x' WHERE id = 1",
        "store_contents SET kind = 'fitz' WHERE id = (SELECT MIN(id) FROM store_contents)",
        "store_versions SET findable = (1 = 0) WHERE file_id = 1",
        "store_versions SET compression = 'gzip' WHERE file_id = 1",
        "store_versions SET mtime_ns = mtime_ns + 1 WHERE file_id = 1",
    ],
)
def test_verify_notices_a_changed_entry(sky, data, change):
    frames(data, 2)
    sky.ingest(data)
    execute(sky, f"UPDATE {change}")
    assert [name[:9] for name in names(sky.verify())] == ["f000.fits"]


def test_a_changed_compression_is_healed_from_the_original(lite, data):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    execute(lite, "UPDATE store_versions SET compression = 'gzip'")
    assert lite.ingest(data, reread=True).actions == {"healed": 1}
    assert (lite.show("a.fits")["versions"][0]["compression"], len(lite.verify())) == (None, 0)


@pytest.mark.parametrize("table", ["store_versions", "store_files"])
def test_a_changed_id_never_gives_another_files_bytes(sky, data, tmp_path, table):
    originals = frames(data, 2)
    sky.ingest(data)
    execute(sky, f"UPDATE {table} SET content_id = (SELECT MAX(id) FROM store_contents)")
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == originals
    assert names(sky.verify()) == ["f000.fits"]


def test_an_earlier_version_that_points_to_other_content_is_refused(lite, data, tmp_path):
    for seed in range(2):
        lite.ingest(put(data / "latest.fits", frame("M1", seed)))
    (mtime,), _ = execute(lite, "SELECT mtime_ns FROM store_versions ORDER BY version")
    (own,), (other,) = execute(lite, "SELECT content_id FROM store_versions ORDER BY version DESC")
    execute(lite, "UPDATE store_versions SET content_id = 99 WHERE version = 1")
    execute(lite, "UPDATE store_contents SET id = 99 WHERE id = ?", other)
    execute(lite, "UPDATE store_parts SET content_id = 99 WHERE content_id = ?", other)
    lite.export(to=tmp_path / "sound")
    lite.close()
    db, time = tmp_path / "archive.db", mtime.to_bytes(8)
    put(db, db.read_bytes().replace(bytes([99]) + time, bytes([own]) + time))
    for command in (("export", "--to", tmp_path / "out"), ("copy", tmp_path / "copy.db")):
        assert "entry" in run(*command, db=db, status=1).stderr
    assert os.listdir(tmp_path / "out") == ["latest.fits"]


def test_a_lost_table_of_rows_stops_no_other_file(sky, example_folder, tmp_path):
    sky.ingest(example_folder)
    ((layout,),) = execute(sky, "SELECT layout_id FROM store_parts WHERE name = 'CATALOGUE'")
    execute(sky, f"DROP TABLE store_rows_{layout}_0" + " CASCADE" * sky._database.postgres)
    for rescue in (lambda: sky.export(to=tmp_path / "out"), lambda: sky.copy(tmp_path / "c.db")):
        with pytest.raises(IncompleteError) as raised:
            rescue()
        assert "catalogue.fits" in raised.value.failures[-1]
    assert len(tree(tmp_path / "out")) == len(tree(example_folder)) - 1


def test_a_file_is_synced_before_it_takes_its_name(lite, data, tmp_path, monkeypatch):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    target, synced, sync = tmp_path / "out/a.fits", [], os.fsync
    monkeypatch.setattr(
        os, "fsync", lambda fd: synced.append((os.fstat(fd).st_ino, target.exists())) or sync(fd)
    )
    lite.export(to=target.parent)
    assert synced[-2:] == [(target.stat().st_ino, False), (target.parent.stat().st_ino, True)]


def test_a_key_that_became_text_costs_only_its_file(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", frame("M1", 1)), put(data / "b.fits", frame("M2", 2)))
    execute(lite, "UPDATE store_versions SET file_id = 'x' WHERE file_id = 1")
    results = list(lite.iter_export(to=tmp_path / "out"))
    assert [(one.source[-6:], bool(one.error)) for one in results] == [
        ("a.fits", True),
        ("b.fits", False),
    ]
