"""These tests run `copy` between the kinds of chunk store, and to an earlier backup."""

import gzip
import os
import shutil
import struct
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from archive import Archive, IncompleteError, UsageError, examples
from archive.maintain import backup_update, transfer
from archive.store.chunks import codec
from archive.store.index import observations
from archive.store.maintain import copy_tables
from tests.store.test_codec import SKY, released
from tests.support import (
    ROOT,
    count,
    execute,
    extension,
    frame,
    image,
    names,
    primary,
    put,
    refresh,
    rows_table,
    table_file,
    tree,
)


def seen(sky):
    """Return everything that a user can ask of an archive, for comparison."""
    listings = [sky.files(), sky.search(sort="file_id,version,part,row"), sky.names("list")]
    listings += [sky.search(object="Sirius"), sky.search(near="10 10", radius="2deg")]
    listings += [sky.sql("SELECT * FROM cards ORDER BY file_id, part, position")]
    tables = {row["name"]: row["rows"] for row in sky.tables() if row["rows"]}
    versions = [sky.show(file_id)["versions"] for file_id in listings[0]["id"]]
    return [str(table.as_array().tolist()) for table in listings], tables, versions


def catalogue(rows):
    chance = np.random.default_rng(rows)
    ra, dec = chance.uniform(0, 40, (2, rows))
    return table_file({"NAME": [f"S{n}" for n in range(rows)], "RA": ra, "DEC": dec})


def test_copy_moves_an_archive_through_every_chunk_store(
    lite, cluster, bucket, example_folder, tmp_path
):
    lite.ingest(example_folder)
    lite.edit("sirius.fits", set="A=1")
    source, wanted = lite, seen(lite)
    for target, arrays in (
        (tmp_path / "1.db", tmp_path / "arrays"),
        (cluster.new_database(), bucket),
        (tmp_path / "3.db", None),
    ):
        source.copy(target, arrays=arrays)
        source.close()
        source = Archive(target)
        assert source.status()["arrays"] == (arrays and str(arrays))
        assert bool(count(source, "store_chunks")) == (arrays is None)
    assert seen(source) == wanted


def test_a_new_copy_compresses_released_chunks_anew(lite, backup, data):
    pixels = SKY.astype(">i2")
    lite.ingest(put(data / "a.fits", fits.HDUList([fits.PrimaryHDU(pixels)])))
    execute(lite, "UPDATE store_chunks SET data = ?", released(pixels))
    assert len(lite.verify()) == 0
    refresh(lite, backup)
    assert execute(backup, "SELECT data FROM store_chunks") == [
        (codec.compress_chunk(pixels.tobytes(), 2),)
    ]


@pytest.mark.parametrize(
    "kinds", ["sqlite to sqlite folder", "sqlite to postgresql s3", "postgresql to sqlite database"]
)
def test_a_refresh_follows_every_kind_of_change(
    request, example_folder, tmp_path, monkeypatch, kinds
):
    def opened(kind, name):
        is_file = kind == "sqlite"
        return Archive(
            tmp_path / name if is_file else request.getfixturevalue("cluster").new_database()
        )

    source, _, target, arrays_in = kinds.split()
    sky, backup = opened(source, "sky.db"), opened(target, "backup.db")
    arrays = request.getfixturevalue("bucket") if arrays_in == "s3" else None
    data, big = example_folder, struct.pack(">q", 2**63 - 1)
    monkeypatch.setattr(observations, "LARGE_TABLE_ROWS", 500)
    sky.ingest(data / "images", data / "tables")
    sky.ingest(put(data / "indexed.fits", frame("M1", 1)), index_only=True)
    sky.ingest(put(data / "latest.fits", frame("M2", 2)), put(data / "junk.fits", b"junk"))
    refresh(sky, backup, arrays=tmp_path / "arrays" if arrays_in == "folder" else arrays)

    put(data / "latest.fits", frame("M3", 3))
    put(data / "sources.fits", catalogue(600))
    put(
        data / "u.fits",
        primary() + extension("BINTABLE", 8, big, TFIELDS=1, TFORM1="K", TZERO1=2**63),
    )
    os.rename(data / "images/sirius.fits", data / "moved.fits")
    os.unlink(data / "junk.fits")
    sky.ingest(data, workers=1)
    sky.ingest(put(data / "only indexed.fits", frame("M4", 4)), index_only=True)
    sky.edit("catalogue.fits", set="A=1")
    sky.edit("sources.fits", set="A=1")
    sky.names("add", "Sirius", "HIP 32349")
    refresh(sky, backup)
    assert (seen(backup), len(backup.verify())) == (seen(sky), 0)
    for table in ("store_pieces", "store_batches", "store_contents"):  # Edits share their data.
        assert count(backup, table) == count(sky, table)

    sky.forget("moved.fits", yes=True)
    sky.forget(old_versions=True, yes=True)
    sky.names("remove", "Sirius")
    refresh(sky, backup)
    assert (seen(backup), len(backup.verify())) == (seen(sky), 0)
    assert count(backup, "store_parts") == count(sky, "store_parts")
    assert backup.ingest(put(data / "more.fits", catalogue(700))).stored == 1
    assert len(backup.verify()) == 0
    sky.close()
    backup.close()


def test_a_refresh_reads_and_writes_only_what_is_new(lite, backup, data, tmp_path, monkeypatch):
    for n in range(20):
        put(data / f"{n}.fits", image(n))
    lite.ingest(data)
    refresh(lite, backup, arrays=tmp_path / "arrays")
    before, unpacked, unpack = tree(tmp_path / "arrays"), [], codec._decompress_shuffled
    lite.ingest(put(data / "new.fits", image(20)))
    monkeypatch.setattr(
        codec, "_decompress_shuffled", lambda data: unpacked.append(data) or unpack(data)
    )
    refresh(lite, backup)
    after = tree(tmp_path / "arrays")
    (added,) = after.keys() - before.keys()
    assert before.items() < after.items()
    # Each chunk is decompressed once from the source, and once from the backup.
    assert len(unpacked) == 2 and unpacked[1] in after[added]


def test_what_was_forgotten_is_named_before_it_is_dropped(lite, backup, data, caplog, monkeypatch):
    lite.ingest(put(data / "a.fits", image(1)), put(data / "b.fits", image(2)))
    refresh(lite, backup)
    lite.forget("a.fits", yes=True)
    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(backup_update, "_commit_update", interrupt)
        refresh(lite, backup)
    assert "will be dropped" in caplog.text and "a.fits" in caplog.text
    assert names(backup.files()) == ["a.fits", "b.fits"]
    refresh(lite, backup)
    assert (names(backup.files()), count(backup, "store_chunks")) == (["b.fits"], 1)


def interrupt(*_):
    raise KeyboardInterrupt


DAMAGE_TO_AN_OLD_FILE = {
    "a lost entry": "DELETE FROM store_files WHERE id = 1",
    "a lost entry and versions": "DELETE FROM store_files WHERE id = 1; "
    "DELETE FROM store_versions WHERE file_id = 1",
    "a lost old version": "DELETE FROM store_versions WHERE file_id = 1 AND version = 1",
    "a changed path": "UPDATE store_files SET path = path || 'x' WHERE id = 1",
    "a changed digest": "UPDATE store_contents SET digest = 'x' || digest WHERE id = "
    "(SELECT content_id FROM store_files WHERE id = 1)",
    "a changed time": "UPDATE store_versions SET mtime_ns = 1 WHERE file_id = 1",
}


@pytest.mark.parametrize("kind", DAMAGE_TO_AN_OLD_FILE)
def test_a_damaged_entry_never_reaches_the_backup_which_heals_it(lite, backup, data, kind):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    lite.edit("a.fits", set="A=1")
    refresh(lite, backup)
    before = backup.show("a.fits")
    lite.ingest(put(data / "new.fits", frame("M2", 2)))
    for statement in DAMAGE_TO_AN_OLD_FILE[kind].split("; "):
        execute(lite, statement)
    for _ in range(2):
        with pytest.raises(IncompleteError, match="a.fits: .*left as it was"):
            refresh(lite, backup)
    assert (backup.show("a.fits"), len(backup.verify())) == (before, 0)
    assert names(backup.files()) == ["a.fits", "new.fits"]
    assert len(lite.verify(heal_from=backup._database.name)) == 0
    refresh(lite, backup)
    assert lite.show("a.fits")["versions"] == before["versions"]


@pytest.mark.parametrize("what", ["chunk", "shared card", "row"])
def test_damaged_data_never_reach_the_backup(lite, backup, data, what):
    """The new version shares each damaged thing with the version in the backup."""
    content = table_file({"A": [1, 2]}, "T", more=[fits.ImageHDU(SKY[:99])])
    lite.ingest(put(data / "a.fits", content))
    refresh(lite, backup)
    content[0].header["NOTE"] = "x"
    lite.ingest(put(data / "a.fits", content), put(data / "b.fits", content))
    damage = {
        "chunk": ("UPDATE store_chunks SET data = ?", codec.compress_chunk(bytes(99 * 8), 8)),
        "shared card": ("UPDATE store_cards SET comment = '?' WHERE keyword = 'TTYPE1'",),
        "row": (f"UPDATE {rows_table(lite, 'T')} SET a = 7",),
    }
    execute(lite, *damage[what])
    if what == "chunk":  # The backup has the chunk already, so its new files are sound.
        refresh(lite, backup)
        assert list(backup.files(sort="path")["version"]) == [2, 1]
    else:
        with pytest.raises(IncompleteError) as raised:
            refresh(lite, backup)
        assert (len(raised.value.failures), list(backup.files()["version"])) == (2, [1])
    assert len(backup.verify()) == 0


def test_a_file_that_must_stay_keeps_its_path(lite, backup, data):
    lite.ingest(put(data / "a.fits", image(1)))
    refresh(lite, backup)
    execute(lite, "DELETE FROM store_files")
    lite.ingest(put(data / "a.fits", image(2)), put(data / "b.fits", image(3)))
    with pytest.raises(IncompleteError) as raised:
        refresh(lite, backup)
    assert "keeps another file there" in raised.value.failures[1]
    assert list(backup.files(sort="id")["id"]) == [1, 3]


def test_an_archive_that_was_put_back_is_told_to_begin_a_new_copy(lite, backup, data, tmp_path):
    lite.ingest(put(data / "a.fits", image(1)))
    lite.close()
    earlier = (tmp_path / "archive.db").read_bytes()
    lite.ingest(put(data / "one.fits", image(2)))
    refresh(lite, backup)
    lite.close()
    put(tmp_path / "archive.db", earlier)
    lite.ingest(put(data / "two.fits", image(3)))
    with pytest.raises(IncompleteError, match="one.fits: .*two.fits.*begin a new one"):
        refresh(lite, backup)
    assert names(backup.files()) == ["a.fits", "one.fits"]


@pytest.mark.parametrize("later", [[], ["C", "D"]])
def test_damaged_aliases_never_reach_the_backup_which_heals_them(sky, backup, data, later):
    sky.ingest(put(data / "a.fits", image(1)))
    sky.names("add", "A", "B", position="10 -0")
    refresh(sky, backup)
    if later:
        sky.names("add", *later)
    before = sky.names("list").as_array().tolist()
    execute(sky, "DELETE FROM store_aliases WHERE name = 'B'")
    assert "aliases were changed" in sky.verify()["problem"][0]
    with pytest.raises(IncompleteError, match="aliases were changed"):
        refresh(sky, backup)
    assert len(sky.verify(heal_from=backup._database.name)) == 0
    refresh(sky, backup)
    assert (backup.names("list").as_array().tolist(), len(backup.verify())) == (before, 0)
    refresh(sky, backup)


def test_a_refresh_mends_what_is_damaged_in_the_backup(lite, backup, data):
    lite.ingest(put(data / "a.fits", image(1)), put(data / "b.fits", image(2)))
    refresh(lite, backup)
    execute(backup, "UPDATE store_chunks SET data = ?", b"rot")
    assert names(backup.verify("a.fits")) == ["a.fits"]
    lite.edit("b.fits", set="A=1")  # The edit needs a chunk whose damage nobody has seen.
    refresh(lite, backup)
    assert len(backup.verify()) == 0


def test_a_reindex_reaches_the_backup(lite, backup, data):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    execute(lite, "UPDATE store_observations SET object = 'by an old rule'")
    refresh(lite, backup)
    lite.reindex()
    refresh(lite, backup)
    assert list(backup.search()["object"]) == ["M1"]


CHANGES = {
    "ingest": lambda sky, data: sky.ingest(put(data / "own.fits", image(9))),
    "edit": lambda sky, data: sky.edit("a.fits", set="A=1"),
    "forget": lambda sky, data: sky.forget("a.fits", yes=True),
    "alias": lambda sky, data: sky.names("add", "A", "B"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_backup_that_was_changed_on_its_own_is_refused(lite, backup, data, change):
    lite.ingest(put(data / "a.fits", frame("M1", 1)))
    refresh(lite, backup)
    # These calls change nothing.
    backup.verify(), backup.reindex(), backup.upgrade(), backup.ingest(data)
    lite.ingest(put(data / "b.fits", image(2)))
    refresh(lite, backup)
    CHANGES[change](backup, data)
    before = seen(backup)
    with pytest.raises(UsageError, match="changed after it was copied"):
        refresh(lite, backup)
    assert seen(backup) == before


def test_no_other_archive_is_taken_for_a_backup(lite, backup, data, tmp_path):
    lite.init(arrays=tmp_path / "arrays")
    lite.ingest(put(data / "a.fits", image(1)))
    refresh(lite, backup)
    with Archive(tmp_path / "other.db") as other, Archive(tmp_path / "empty.db") as empty:
        other.ingest(data)
        other.copy(tmp_path / "its backup.db")
        empty.init()
    lite.close()
    shutil.copy(tmp_path / "archive.db", tmp_path / "twin.db")
    for source, target, options, cause in (
        (lite, "other.db", {}, "already holds an archive"),
        (lite, "its backup.db", {}, "already holds an archive"),
        (lite, "empty.db", {}, "already holds an archive"),
        (lite, "twin.db", {}, "the same arrays"),
        (backup, "archive.db", {}, "is a copy of"),
        (lite, "backup.db", {"arrays": tmp_path / "new"}, "Leave out --arrays"),
        (lite, "new.db", {"arrays": tmp_path / "arrays"}, "belongs to another archive"),
    ):
        with pytest.raises(UsageError, match=cause):
            source.copy(tmp_path / target, **options)
    assert not (tmp_path / "new.db").exists()


def test_an_archive_that_was_restored_goes_on_with_its_backup(lite, backup, data, tmp_path):
    lite.ingest(put(data / "a.fits", image(1)), put(data / "b.fits", image(2)))
    refresh(lite, backup)
    backup.copy(tmp_path / "restored.db")
    with Archive(tmp_path / "restored.db") as restored:
        restored.forget("a.fits", yes=True)
        restored.ingest(put(data / "c.fits", image(3)))
        refresh(restored, backup)
    assert names(backup.files()) == ["b.fits", "c.fits"]
    with pytest.raises(UsageError, match="already holds an archive with .*c.fits"):
        refresh(lite, backup)


def test_a_backup_of_release_0001_catches_up(lite, backup, data):
    for sky in (lite, backup):
        fixture = ROOT / "tests/fixtures/archive-0001.db.gz"
        put(Path(sky._database.name), gzip.decompress(fixture.read_bytes()))
        sky.upgrade()
    lite.ingest(
        put(data / "a.fits", examples.build_example_files()["images/sirius.fits"] + b"tail")
    )
    refresh(lite, backup)
    assert seen(backup) == seen(lite)


def test_a_first_copy_that_was_stopped_keeps_its_packs(lite, backup, data, tmp_path, monkeypatch):
    lite.ingest(put(data / "a.fits", image(1)))
    with monkeypatch.context() as stopped, pytest.raises(KeyboardInterrupt):
        stopped.setattr(copy_tables, "_renew_counters", interrupt)
        refresh(lite, backup, arrays=tmp_path / "arrays")
    packs = tree(tmp_path / "arrays")
    refresh(lite, backup)
    assert (tree(tmp_path / "arrays"), len(packs), len(backup.verify())) == (packs, 2, 0)


def test_many_chunks_and_files_go_in_several_steps(lite, backup, data, monkeypatch):
    monkeypatch.setattr(copy_tables, "_PIECES_PER_CLAIM", 3)
    monkeypatch.setattr(transfer, "_MAX_CHUNKS_PER_CLAIM", 3)
    monkeypatch.setattr(transfer, "_MAX_CONTENTS_PER_COMMIT", 2)
    monkeypatch.setattr(backup_update, "_ENTRIES_PER_BATCH", 3)
    for first in (0, 10):
        lite.ingest([put(data / f"{n}.fits", frame("M1", n, 1)) for n in range(first, first + 7)])
        refresh(lite, backup)
    assert (seen(backup), len(backup.verify())) == (seen(lite), 0)
