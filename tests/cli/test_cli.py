"""These tests run the `archive` command."""

import csv
import io
import os
import re
import shutil
import subprocess
import sys

import pytest

from archive import Archive
from archive.cli.run import app, load_commands
from tests.support import COMMAND, ROOT, listed, primary, put, run, tree


def test_the_main_job(db, tmp_path):
    run("examples", tmp_path / "in")
    originals = tree(tmp_path / "in")
    assert re.search(r"desi-spectra +stored +\d", run("ingest", tmp_path / "in", db=db).stdout)
    shutil.rmtree(tmp_path / "in")
    assert [row["band"] for row in listed("search", "--object", "m_42", db=db)] == ["V", "R"]
    assert listed("files", "--healpix", "64/5299", db=db)[0]["healpix_pixnum"] == 5299
    assert "B_RESOLUTION" in run("show", "spectra-64-5299.fits", db=db).stdout
    assert "star 7" in run("show", "catalogue.fits", "--part", "catalogue", db=db).stdout
    assert "desi-spectra" in run("status", db=db).stdout
    assert {"files", "cards", "desi_fibermap"} < {row["name"] for row in listed("tables", db=db)}
    query = "SELECT number FROM cards WHERE keyword = 'EXPTIME' AND number BETWEEN 100 AND 200"
    assert listed("sql", query, db=db) == [{"number": 120}]
    run("export", "--to", tmp_path / "out", env=os.environ | {"ARCHIVE_DB": db})
    assert tree(tmp_path / "out") == originals


@pytest.mark.parametrize(
    "command", [["files"], ["status"], ["sql", "SELECT 1"], ["ingest", "absent"]]
)
def test_only_adding_files_creates_a_database(tmp_path, command):
    assert "there is no" in run(*command, cwd=tmp_path, status=2).stderr
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def many(lite, data):
    for n in range(1500):
        put(data / f"{n:0>100}.fits", primary(OBJECT="x"))
    lite.ingest(data)
    return lite._database.address


def test_a_closed_pipe_is_quiet(many):
    command = [*COMMAND, "files", "--db", many]
    process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE)
    process.stdout.readline()
    process.stdout.close()
    assert (process.stderr.read(), process.wait()) == (b"", 0)


@pytest.mark.parametrize(
    ("words", "printed", "spared"),
    [
        (["search", "--object", "M42"], "m42_V.fits", "numpy|astropy"),
        (["ingest", "."], "stored", "numpy|astropy|query.search.files|index.selects"),
    ],
)
def test_a_search_and_a_rescan_import_little(lite, example_folder, words, printed, spared):
    lite.ingest(example_folder)
    lite.ingest(example_folder)  # This notes that the SQL views lack no table.
    command = [sys.executable, "-X", "importtime", "-m", "archive", *words]
    done = subprocess.run(
        [*command, "--db", lite._database.address],
        capture_output=True,
        text=True,
        cwd=example_folder,
    )
    assert printed in done.stdout and "sqlalchemy" in done.stderr
    assert not re.search(spared, done.stderr)


def test_options_reach_the_archive_with_their_types(monkeypatch):
    given = {}
    monkeypatch.setattr(Archive, "serve", lambda sky, **options: given.update(options))
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setenv("ARCHIVE_TOKEN", "secret")
    run("serve", "--port=0", "--allow-host", "a", "--public", "--allow-host", "b")
    assert given == {
        "host": "127.0.0.1", "port": 0, "token": "secret", "public": True, "allow_host": ["a", "b"],
        "offer_others": False, "title": None, "authority": None,
    }  # fmt: skip
    assert "'--port': 'x' is not a valid integer" in run("serve", "--port", "x", status=2).stderr
    assert "Missing option '--to'" in run("export", status=2).stderr
    assert "Missing argument 'PATH...'" in run("ingest", status=2).stderr
    assert "archive export [OPTIONS] [FILE...]" in run("export", "--help").stdout


def test_ctrl_c_exits_quietly_with_130(monkeypatch):
    def interrupt(sky):
        raise KeyboardInterrupt

    monkeypatch.setattr(Archive, "upgrade", interrupt)
    assert run("upgrade", status=130).stderr == ""


def test_header_text_stays_text(lite, data):
    for n, name in enumerate(["=1+1", "@SUM(A1)", "-39627800529900001", '\x1b[2Jx, "y"']):
        put(data / f"{n}.fits", primary(OBJECT=name))
    lite.ingest(data)
    rows = csv.DictReader(
        io.StringIO(run("search", "--format", "csv", db=lite._database.address).stdout)
    )
    assert [row["object"] for row in rows] == [
        "'=1+1",
        "'@SUM(A1)",
        "-39627800529900001",
        '\x1b[2Jx, "y"',
    ]
    assert "\x1b" not in run("search", db=lite._database.address).stdout


def test_every_command_is_a_method_and_is_documented():
    manual = (ROOT / "docs/commands.md").read_text()
    load_commands()
    assert len(app.commands) > 15
    for name, command in app.commands.items():
        assert hasattr(Archive, name)
        assert f"`{name}" in manual
        for leaf in getattr(command, "commands", {name: command}).values():
            flags = [flag for p in leaf.params for flag in p.opts if flag.startswith("--")]
            assert [flag for flag in flags if flag not in manual] == []


def test_slips_never_overwrite_or_edit_the_wrong_file(lite, example_folder, tmp_path):
    lite.ingest(example_folder)
    lite.close()
    db, before = (
        shutil.copy(tmp_path / "archive.db", tmp_path / "restored.db"),
        tree(example_folder),
    )
    run("search", "--output", db, db=db, status=2)
    run("search", "--output", example_folder / "eso/ex_lup.fits", db=db, status=2)
    run(
        "extract",
        "ex_lup.fits",
        "--wavelength",
        "650nm:660nm",
        "--force",
        "--to",
        example_folder / "eso",
        db=db,
        status=1,
    )
    run("edit", "m42_V.fits", "--set", "OBJECT=M", "16", db=db, status=2)
    run("names", "add", "Sirius", "HIP", "32349", db=db, status=2)
    run("search", "--night", "2024-03-05", "--night", "2024-03-06", db=db, status=2)
    assert tree(example_folder) == before
    run("edit", "sirius.fits", "--set", "HISTORY=dark", "--set", "HISTORY=flat", db=db)
    assert list(Archive(db).header("sirius.fits")["HISTORY"]) == ["dark", "flat"]
