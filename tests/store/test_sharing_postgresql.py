"""These tests use a PostgreSQL archive that has its own users, roles and connection poolers."""

import os
import shutil
import subprocess

import psycopg
import pytest
from astropy.io import fits

from archive import Archive
from archive.examples import fits_files
from tests import postgres
from tests.support import count, eventually, execute, extension, need, primary, put, run, tree


@pytest.fixture
def url(cluster):
    return cluster.new_database()


@pytest.fixture
def sky(url, data):
    with Archive(url) as opened:
        opened.ingest(put(data / "first.fits", desi("EXTRA", "J", 1)))
        yield opened


def desi(name, form, value):
    hdus = fits_files.simulate_desi()
    table = hdus["FIBERMAP"]
    extra = fits.Column(name, form, array=[value] * len(table.data))
    hdus["FIBERMAP"] = fits.BinTableHDU.from_columns(table.columns + extra, name="FIBERMAP")
    return hdus


def test_a_users_view_stops_nothing_and_sees_new_rows(sky, data, caplog):
    execute(sky, "CREATE VIEW mine AS SELECT targetid, extra FROM desi_fibermap")
    ((before,),) = execute(sky, "SELECT COUNT(*) FROM mine")
    assert sky.ingest(put(data / "b.fits", desi("EXTRA", "E", 1.5))).stored == 1
    assert "extra_real" in caplog.text
    assert execute(sky, "SELECT COUNT(*), COUNT(extra) FROM mine") == [(2 * before, before)]
    assert sky.sql("SELECT MAX(extra_real) FROM desi_fibermap")[0][0] == 1.5


def test_a_reader_role_keeps_its_access(sky, url, data, example_bytes, tmp_path):
    role = f"reader_{sky._database.url.database}"
    execute(sky, f"CREATE ROLE {role} LOGIN; GRANT SELECT ON ALL TABLES IN SCHEMA public TO {role}")
    put(data / "b.fits", desi("EXTRA", "E", 1.5))
    put(data / "c.fits", example_bytes["tables/catalogue.fits"])
    sky.ingest(data)
    with Archive(url.replace("sky@", f"{role}@")) as reader:
        assert reader.tables()["rows"].tolist() == sky.tables()["rows"].tolist()
        reader.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(data)


def test_a_long_reader_holds_up_only_its_view(sky, url, data):
    distinct = "SELECT COUNT(DISTINCT file_id) FROM desi_fibermap"
    with psycopg.connect(url) as reader:
        reader.execute(distinct)
        done = run("ingest", put(data / "b.fits", desi("OTHER", "J", 2)), db=url)
        assert "1 file stored" in done.stderr and "desi_fibermap will lack" in done.stderr
        assert len(set(sky.search()["file_id"])) == 2
    assert sky.sql(distinct)[0][0] == 2


def test_an_export_finishes_its_snapshot_beside_forget(sky, data, example_bytes, tmp_path):
    sky.ingest(put(data / "table.fits", example_bytes["tables/catalogue.fits"]))
    results = sky.iter_export(to=tmp_path / "out")
    next(results)
    sky.forget("table.fits", yes=True)
    assert [result.error for result in results] == [None]
    assert tree(tmp_path / "out") == tree(data)


def test_many_layouts_of_a_public_table_make_one_view(db, data):
    for n in range(35):
        put(data / f"{n:02}.fits", desi(f"C{n % 20}", "J" if n < 20 else "E", n))
    with Archive(db) as sky:
        for some in ("0*", "1*", "*"):
            sky.ingest(data, include=some, workers=1)
        found = sky.sql("SELECT COUNT(DISTINCT file_id), MIN(c3), MAX(c3) FROM desi_fibermap")
    assert list(found[0]) == [35, 3, 23]


def test_more_layouts_than_locks(data, tmp_path):
    cluster = postgres.Cluster("fsync=off", "max_locks_per_transaction=10", "max_connections=12")
    for n in range(40):
        tables = (
            extension("BINTABLE", 4, bytes(4), TFIELDS=1, TFORM1="J", TTYPE1=f"C{n}_{k}")
            for k in range(15)
        )
        put(data / f"{n}.fits", primary() + b"".join(tables))
    try:
        with Archive(cluster.new_database()) as sky:
            assert sky.ingest(data, workers=1).stored == 40
            assert (len(sky.tables()) > 600, len(sky.verify())) == (True, 0)
            sky.export(to=tmp_path / "out")
            sky.copy(tmp_path / "copy.db")
            assert (len(sky.forget(path="*", yes=True)), count(sky, "store_layouts")) == (40, 0)
    finally:
        cluster.remove()
    assert tree(tmp_path / "out") == tree(data)


def test_behind_pgbouncer_with_one_connection(cluster, url, data, tmp_path):
    program = need(shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin"), "pgbouncer")
    name = url.partition("@/")[2].partition("?")[0]
    settings = f"""
        [databases]
        pooled = host={cluster.folder} dbname={name} user=sky
        [pgbouncer]
        unix_socket_dir = {cluster.folder}
        listen_port = 6432
        auth_type = any
        pool_mode = transaction
        default_pool_size = 1
        query_wait_timeout = 30
    """
    ini = put(cluster.folder / "pgbouncer.ini", settings.replace("        ", "").encode())
    for n in range(900):
        put(data / f"{n}.fits", primary(OBJECT=f"NGC {n}"))
    user = {"user": "nobody"} if os.geteuid() == 0 else {}
    with subprocess.Popen([program, "--quiet", ini], **user) as pooler:
        try:
            eventually((cluster.folder / ".s.PGSQL.6432").exists)
            with Archive(cluster.url("pooled") + "&port=6432") as sky:
                assert sky.ingest(data, workers=3).stored == 900
                sky.forget("0.fits", yes=True)
                assert execute(sky, "SHOW lock_timeout") == [("0",)]
                assert len(sky.export(object="NGC 1*", to=tmp_path / "out")) == 111
        finally:
            pooler.terminate()
