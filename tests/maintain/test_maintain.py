"""These tests cover `forget`, `copy`, `upgrade`, and what the archive refuses to open or run."""

import gzip
import hashlib
import json
import os
import shutil
import sqlite3
import struct
from contextlib import closing

import pytest

from archive import Archive, DatabaseError, IncompleteError, UsageError, formats
from archive.ingest.batch import BatchIngester
from archive.store import revisions, schema
from archive.store.maintain import upgrade
from archive.system import volumes
from tests.support import ROOT, count, execute, extension, image, names, primary, put, run, tree


def size(sky):
    return sky.status()["database_bytes"]


def test_the_size_includes_what_is_only_in_the_wal(lite, data, tmp_path):
    lite.init()
    with lite._database.read():  # A reader keeps SQLite from emptying the WAL.
        lite.ingest(put(data / "a.fits", image(1, (300, 300))), workers=1)
        on_disk, reported = (tmp_path / "archive.db").stat().st_size, size(lite)
    lite.close()
    assert on_disk + 500_000 < reported == (tmp_path / "archive.db").stat().st_size


def test_forget_shows_asks_and_frees(sky, db, example_folder):
    sky.ingest(example_folder)
    small = size(sky)
    sky.ingest(put(example_folder / "big.fits", image(1, (1000, 1000))))
    assert "big.fits" in run("forget", "big.fits", db=db, status=2).stdout
    assert sky.show("big.fits")["status"] == "stored"
    run("forget", "big.fits", "--yes", db=db)
    assert size(sky) < small + 2_000_000
    assert (len(sky.verify()), (example_folder / "big.fits").exists()) == (0, True)
    with pytest.raises(UsageError):
        sky.forget(yes=True)
    sky.forget(path="*", yes=True)
    kept = {"store_counters", "store_settings", "store_layouts", "store_forgotten"}
    assert {table for table in schema.metadata.tables.keys() - kept if count(sky, table)} == set()
    assert set(sky.tables()["rows"]) == {0}


def test_forget_spares_what_others_share(sky, data, tmp_path):
    put(data / "a", image(1))
    put(data / "same", image(1))
    put(data / "same pixels", image(1).replace(b"conforms", b"CONFORMS"))
    sky.ingest(data)
    sky.edit("same", set="A=1")
    sky.forget("a", yes=True)
    assert [
        (row["path"][-4:], row["version"]) for row in sky.forget(old_versions=True, yes=True)
    ] == [("same", 1)]
    (data / "same").touch()
    sky.ingest(data / "same")
    assert (sky.header("same")["A"], count(sky, "store_contents"), len(sky.verify())) == (1, 2, 0)


def test_forget_beside_an_ingest_spares_its_chunks(sky, db, data, monkeypatch):
    raw = image(1, (3000, 1000))  # This is large enough for chunks to be committed ahead.
    sky.ingest(put(data / "old", raw))
    check = BatchIngester._check_known_contents

    def forget_meanwhile(self, files):
        assert count(sky, "store_claims") > 0
        run("forget", "old", "--yes", db=db)
        check(self, files)

    monkeypatch.setattr(BatchIngester, "_check_known_contents", forget_meanwhile)
    assert sky.ingest(put(data / "new", raw.replace(b"conforms", b"CONFORMS"))).stored == 1
    assert (names(sky.files()), len(sky.verify()), count(sky, "store_claims")) == (["new"], 0, 0)


def everything(sky):
    listings = (
        sky.files(),
        sky.search(),
        sky.search(object="Sirius"),
        sky.sql("SELECT * FROM fovc_crossings ORDER BY mjd"),
    )
    return [table.as_array().tolist() for table in listings], sky.tables()[
        "name", "rows"
    ].as_array().tolist()


def test_copy_to_postgresql_and_back(lite, cluster, example_folder, tmp_path):
    put(
        example_folder / "u.fits",
        primary()
        + extension(
            "BINTABLE",
            9,
            struct.pack(">qc", 2**63 - 1, b"T"),
            TFIELDS=2,
            TFORM1="K",
            TZERO1=2**63,
            TFORM2="L",
        ),
    )
    put(example_folder / os.fsdecode(b"caf\xe9"), b"junk")
    lite.ingest(example_folder)
    lite.edit("sirius.fits", set="A=1")
    lite.names("add", "Sirius", "HIP 32349")
    url = cluster.new_database()
    lite.copy(url)
    lite.copy(url)  # Nothing is left to do.
    with Archive(url) as server, Archive(tmp_path / "back.db") as back:
        server.copy(tmp_path / "back.db")
        assert everything(lite) == everything(server) == everything(back)
        assert (
            back.export("sirius.fits", version=1, to=tmp_path)[0].read_bytes()
            == (example_folder / "images/sirius.fits").read_bytes()
        )
        assert server.ingest(put(example_folder / "more", image(1))).stored == 1
    with pytest.raises(UsageError, match="changed after it was copied"):
        lite.copy(url)


def test_a_copy_is_one_snapshot_and_reports_damage(sky, db, data, tmp_path, monkeypatch):
    from archive.store.maintain import copy_tables

    sky.ingest(put(data / "a", image(1)))
    chunks = copy_tables._copy_chunks
    monkeypatch.setattr(
        copy_tables,
        "_copy_chunks",
        lambda *given: chunks(*given) or run("ingest", put(data / "b", image(2)), db=db),
    )
    sky.copy(tmp_path / "copy.db")
    assert names(Archive(tmp_path / "copy.db").files()) == ["a"]
    execute(sky, "DELETE FROM store_chunks")
    with pytest.raises(IncompleteError, match="damaged in the copy"):
        sky.copy(tmp_path / "second.db")


MIGRATION = """
import os
import sqlalchemy as sa
from alembic import op
revision, down_revision = "next", "{}"
def upgrade():
    op.add_column("store_files", sa.Column("extra", sa.Text))
    how = "always" if op.get_bind().dialect.name == "sqlite" else "auto"
    with op.batch_alter_table("store_contents", recreate=how) as table:
        table.add_column(sa.Column("extra", sa.Text))
    if os.environ.get("FAIL"):
        raise RuntimeError
"""


def add_migration(folder):
    shutil.copytree(ROOT / "migrations", folder)
    (folder / "versions/next.py").write_text(MIGRATION.format(revisions.REVISIONS[-1]))
    return folder


def test_an_upgrade_is_all_or_nothing(sky, example_folder, tmp_path, monkeypatch):
    sky.ingest(example_folder)
    assert sky.upgrade() is False
    before = everything(sky)
    folder = add_migration(tmp_path / "migrations")
    monkeypatch.setattr(upgrade, "migrations_folder", lambda: folder)
    monkeypatch.setattr(revisions, "REVISIONS", (*revisions.REVISIONS, "next"))
    sky.close()
    with monkeypatch.context() as failing, pytest.raises(RuntimeError):
        failing.setenv("FAIL", "1")
        sky.upgrade()
    with pytest.raises(DatabaseError, match="Run `archive upgrade`"):
        sky.files()
    # The migration would meet its own column, had half of the failed one stayed.
    assert sky.upgrade() is True
    assert (everything(sky), len(sky.verify())) == (before, 0)


def test_a_newer_archive_is_refused(sky, db, data):
    sky.ingest(data)
    execute(sky, f"UPDATE {revisions.VERSION_TABLE} SET version_num = 'future'")
    for command in (["files"], ["ingest", data], ["upgrade"]):
        assert "newer Skyledger" in run(*command, db=db, status=2).stderr


def test_what_is_not_an_archive_is_left_untouched(lite, data, tmp_path):
    with closing(sqlite3.connect(data / "other.db")) as connection:
        connection.execute("CREATE TABLE files (a)")
    put(data / "image.fits", image(1))
    put(data / "byte", b"x")
    lite.ingest(data / "image.fits")
    before = tree(data)
    for path in before:
        for attempt in (
            Archive(data / path).upgrade,
            lambda p=path: Archive(data / p).ingest(data),
            lambda p=path: lite.copy(data / p),
        ):
            with pytest.raises(DatabaseError, match="not a Skyledger archive"):
                attempt()
    assert tree(data) == before


@pytest.mark.parametrize(
    "fixture", sorted((ROOT / "tests/fixtures").glob("*.db.gz")), ids=lambda path: path.name
)
def test_released_databases_open_whole(fixture, tmp_path):
    wanted = json.loads(fixture.with_name(fixture.name.replace(".db.gz", ".json")).read_text())
    with Archive(put(tmp_path / "old.db", gzip.decompress(fixture.read_bytes()))) as sky:
        sky.upgrade()
        assert set(sky.files(status="stored")["kind"]) >= {
            entry.kind for entry in formats.all_formats()[:7]
        }
        for number, hashes in wanted.items():
            sky.export(*hashes, version=int(number), to=tmp_path / number)
            found = {
                path.name: hashlib.sha256(raw).hexdigest()
                for path, raw in tree(tmp_path / number).items()
            }
            assert found == hashes
        assert "hipparcos-fovc" in sky.search(object="Sirius")["kind"]
        sky.reindex()
        assert len(sky.verify()) == 0


def test_passwords_never_appear(cluster, lite, data):
    lite.ingest(data)
    base = f"postgresql://sky:s3cret@/absent?host={cluster.folder}"
    for command in (
        ["files", "--db", base], ["files", "--db", base.replace(":s3cret",
        "") + "&password=s3cret"],
        ["files", "--db", "postgresql://sky:s3cret@localhost:port/x"], ["files", "--db", "mysql://sky:s3cret@localhost/x"],
        ["copy", base, "--db", lite._database.address], ["ingest", base, "--db",
        lite._database.address],
    ):  # fmt: skip
        assert "s3cret" not in run(*command, status=2).stderr
    assert "s3cret" not in repr(Archive(base))


def test_sql_cannot_write_attach_or_load(sky, example_folder, tmp_path):
    sky.ingest(example_folder / "images")
    target = tmp_path / "written"
    for statement in [
        "DELETE FROM store_files", "SELECT 1; DELETE FROM "
        "store_files", "COMMIT; DELETE FROM store_files",
        "WITH gone AS (DELETE FROM store_files RETURNING 1) SELECT * "
        "FROM gone", "CREATE TEMP TABLE t (a int)",
        "SELECT * INTO t FROM files", f"ATTACH '{target}' "
        "AS other", f"VACUUM INTO '{target}'", "PRAGMA query_only=OFF",
        "SELECT load_extension('x')", "LOAD 'x'", "COPY (SELECT 1) TO "
        f"'{target}'", "SELECT lo_export(1, "
        f"'{target}')",
        "SELECT "
        f"pg_catalog.\"pg_read_file\"('{target}')", "SELECT set_config('transaction_read_only', "
        "'off', "
        "false)", "",
    ]:  # fmt: skip
        with pytest.raises(UsageError):
            sky.sql(statement)
    assert (len(sky.files()), target.exists()) == (3, False)
    assert list(
        sky.sql(
            "WITH n AS (SELECT id FROM files WHERE path LIKE '%m42%') SELECT COUNT(*) AS n, '?' "
            "FROM n;"
        )[0]
    ) == [2, "?"]


def test_a_network_file_system_gets_a_rollback_journal(
    lite, example_folder, tmp_path, monkeypatch, caplog
):
    mounts = put(
        tmp_path / "mounts", f"/dev/a / ext4 rw 0 0\nserver:/x {tmp_path} nfs4 rw 0 0\n".encode()
    )
    monkeypatch.setattr("archive.system.posix.volumes._MOUNT_TABLE", mounts)
    assert not volumes.is_on_network(f"{tmp_path}-beside/a.db")
    lite.ingest(example_folder)
    lite.edit("sirius.fits", set="A=1")
    assert "network file system" in caplog.text
    assert execute(lite, "PRAGMA journal_mode") == [("delete",)]


def test_an_abandoned_stream_does_not_disturb_the_next_transaction(sky, db, data):
    sky.ingest(put(data / "a", primary(**{f"K{n}": n for n in range(3000)})))
    with sky._database.read() as session:
        rows = session.stream(schema.cards.select())
        next(rows)
    run("ingest", put(data / "b", image(1)), db=db)
    with sky._database.write() as session:
        rows.close()
        assert session.run("SELECT COUNT(*) FROM store_files").scalar() == 2
