"""Each kind of damage is found, named and healed."""

import os
import shutil

import pytest

from archive import IncompleteError, IntegrityError
from archive.examples import fits_files
from tests.support import count, execute, image, listed, names, put, rows_table, run, tree

FLUX = (
    "(SELECT s.digest FROM store_pieces s JOIN store_parts p ON p.data_id = s.data_id WHERE p.name "
    "= 'B_FLUX')"
)


def flip_chunk(sky):
    ((digest, raw),) = execute(sky, f"SELECT digest, data FROM store_chunks WHERE digest IN {FLUX}")
    execute(
        sky,
        "UPDATE store_chunks SET data = ? WHERE digest = ?",
        raw[:99] + bytes([raw[99] ^ 1]) + raw[100:],
        digest,
    )


DAMAGE = {
    "a flipped chunk": flip_chunk,
    "a missing chunk": f"DELETE FROM store_chunks WHERE digest IN {FLUX}",
    "a changed cell": "UPDATE {} SET expid = 1 WHERE _row = 2",
    "a missing row": "DELETE FROM {} WHERE _row = 2",
    "a changed card": "UPDATE store_cards SET text = 'x' WHERE text = 'B_IVAR'",
    "a missing card": "DELETE FROM store_cards WHERE text = 'SCORES'",
    "a missing part": "DELETE FROM store_parts WHERE name = 'Z_RESOLUTION'",
    "a changed observation": 'UPDATE store_observations SET ra = 3 WHERE "row" = 1',
    "a missing observation": 'DELETE FROM store_observations WHERE "row" = 1',
}


@pytest.mark.parametrize("kind", DAMAGE)
def test_damage_is_found_and_healed(sky, data, tmp_path, kind):
    shutil.copy(put(data / "a.fits", fits_files.simulate_desi()), data / "copy.fits")
    put(data / "sound.fits", image(1))
    sky.ingest(data)
    assert len(sky.verify()) == 0
    damage = DAMAGE[kind]
    damage(sky) if callable(damage) else execute(sky, damage.format(rows_table(sky, "FIBERMAP")))
    assert names(sky.verify()) == ["a.fits", "copy.fits"]
    assert sky.ingest(data).actions == {"healed": 2, "unchanged": 1}
    assert (len(sky.verify()), set(sky.files()["version"])) == (0, {1})
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(data)


@pytest.mark.parametrize("how", ["a refused export", "a new copy", "reread"])
def test_healing_needs_no_verify_and_reaches_edits(sky, data, tmp_path, how):
    sky.ingest(put(data / "a.fits", fits_files.simulate_desi()))
    sky.edit("a.fits", set="NOTE=x")
    flip_chunk(sky)
    execute(sky, DAMAGE["a changed cell"].format(rows_table(sky, "FIBERMAP")))
    with pytest.raises(IntegrityError, match="a.fits: a stored chunk is corrupt"):
        sky.array("a.fits", "B_FLUX")
    if how == "a refused export":
        with pytest.raises(IncompleteError):
            sky.export(to=tmp_path)
    elif how == "a new copy":
        shutil.copy(data / "a.fits", data / "b.fits")
    sky.ingest(data, reread=how == "reread")
    assert (len(sky.verify()), sky.header("a.fits")["NOTE"]) == (0, "x")


def test_old_versions_samples_and_originals(sky, db, data):
    for n in range(20):
        put(data / f"{n}.fits", image(n))
    sky.ingest(data)
    assert "Checked 1 version of 1 file." in run("verify", "--sample", "5%", db=db).stderr
    sky.edit("3.fits", set="A=1")
    put(data / "1.fits", image(99))
    os.unlink(data / "2.fits")
    assert names(sky.verify(originals=True)) == ["1.fits"]
    sky.ingest(data)
    execute(
        sky,
        "DELETE FROM store_pieces WHERE data_id IN (SELECT p.data_id FROM store_parts p JOIN "
        "store_versions v ON v.content_id = p.content_id JOIN store_files f ON f.id = v.file_id "
        "WHERE f.name = ? AND v.version = 1)",
        b"1.fits",
    )
    assert [(row["path"][-7:], row["version"]) for row in listed("verify", db=db, status=1)] == [
        ("/1.fits", 1)
    ]


def test_indexed_files_and_a_broken_catalogue(sky, example_folder):
    sky.ingest(example_folder, index_only=True)
    assert len(sky.verify()) == 0
    execute(sky, "DELETE FROM store_versions WHERE file_id = ?", sky.show("sirius.fits")["id"])
    assert (names(sky.verify()), count(sky, "store_suspects")) == (["sirius.fits"], 0)


def test_a_flipped_byte_in_the_database_file(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", image(1, (300, 300))))
    lite.close()
    raw = bytearray((tmp_path / "archive.db").read_bytes())
    raw[-100_000] ^= 1
    put(tmp_path / "archive.db", bytes(raw))
    assert "a.fits" in run("verify", db=tmp_path / "archive.db", status=1).stdout
