"""The index of a large table is checked, copied, rebuilt and forgotten like the rest."""

import gzip
import os
import signal
import subprocess
import sys

import pytest

from archive import Archive
from archive.store.index.observations import LARGE_TABLE_ROWS
from tests import postgres
from tests.query.test_catalogues import catalogue
from tests.support import ROOT, count, execute, put, run, table_file

TABLES = ("store_runs", "store_sources", "store_source_names", "store_key_blocks")
COLUMNS = catalogue(0, LARGE_TABLE_ROWS)
NAME = COLUMNS["SOURCE_ID"][-1]


@pytest.fixture
def large(sky, data):
    sky.ingest(put(data / "large.fits", table_file(COLUMNS)))
    return sky


def test_verify_notices_any_change_and_reindex_mends_it(large):
    for change in (
        "UPDATE store_sources SET ra = ra + 0.001 WHERE id = (SELECT MAX(id) FROM store_sources)",
        "UPDATE store_sources SET object = 'X' WHERE id = (SELECT MAX(id) FROM store_sources)",
        f"DELETE FROM store_source_names WHERE name_key = '{NAME}'",
        "DELETE FROM store_key_blocks WHERE id = (SELECT MAX(id) FROM store_key_blocks)",
        "UPDATE store_runs SET band = 'X'",
    ):
        assert execute(large, change) == 1
        assert len(large.verify()) == 1, change
        large.reindex()
    assert len(large.verify()) == 0


def test_a_copy_has_it_and_forget_leaves_none(large, tmp_path, data):
    large.copy(tmp_path / "copy.db")
    with Archive(tmp_path / "copy.db") as copy:
        copy.ingest(put(data / "more.fits", table_file(catalogue(1, LARGE_TABLE_ROWS))))
        assert (list(copy.search(object=NAME)["row"]), len(copy.verify())) == (
            [LARGE_TABLE_ROWS - 1],
            0,
        )
    assert all(count(large, table) for table in TABLES)
    large.forget("large.fits", yes=True)
    assert not any(count(large, table) for table in TABLES)


def test_an_edit_and_an_alias_reach_its_rows(large):
    large.edit("large.fits", set={"INSTRUME": "Cam"})
    large.names("add", "Favourite", str(NAME))
    large.names("add", str(COLUMNS["SOURCE_ID"][5]), position="7 7")
    assert [(hit.version, hit.instrument) for hit in large.iter_search(object="favourite")] == [
        (2, "Cam")
    ]
    assert list(large.search(near="7 7")["row"]) == [5]


KILLED_IN_THE_SECOND_FILE = """
import os, signal, sys
from archive import Archive
from archive.ingest import reindex
rebuild, done, reindex._MAX_CONTENTS_PER_COMMIT = reindex._rebuild_content, [], 1
def dying(*arguments):
    rebuild(*arguments)
    done.append(1)
    if len(done) == 2:
        os.kill(os.getpid(), signal.SIGKILL)
reindex._rebuild_content = dying
Archive(sys.argv[1]).upgrade()
"""


def test_a_killed_upgrade_loses_nothing_and_goes_on(db):
    if db.startswith("postgresql"):
        script = gzip.decompress((ROOT / "tests/fixtures/overwritten-0001.sql.gz").read_bytes())
        psql = [os.path.join(postgres.programs(), "psql"), "-qv", "ON_ERROR_STOP=1", db]
        subprocess.run(psql, input=script, check=True, capture_output=True)
    else:
        put(
            ROOT / db,
            gzip.decompress((ROOT / "tests/fixtures/overwritten-0001.sqlite.gz").read_bytes()),
        )
    killed = subprocess.run([sys.executable, "-c", KILLED_IN_THE_SECOND_FILE, db])
    assert killed.returncode == -signal.SIGKILL
    assert "upgrade is unfinished" in run("verify", db=db).stderr
    assert "files anew" in run("upgrade", db=db).stderr
    with Archive(db) as sky:
        assert sky.search("catalogue.fits")["row"].tolist() == list(
            range(len(sky.table("catalogue.fits")))
        )
        assert all(hit.wavelength_min for hit in sky.iter_search(kind="desi-spectra"))
        assert (len(sky.verify()), sky.upgrade()) == (0, False)
