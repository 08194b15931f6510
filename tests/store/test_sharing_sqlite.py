"""These tests use an SQLite archive while other programs and other users have it open."""

import os
import shutil
import signal
import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

from archive import Archive, DatabaseError
from archive.system import processes
from tests.support import (
    COMMAND,
    eventually,
    frame,
    image,
    listed,
    names,
    primary,
    put,
    run,
    unprivileged,
)


@pytest.mark.parametrize("command", ["ingest", "watch"])
def test_a_foreign_lock_is_named_and_ctrl_c_is_obeyed(lite, data, command):
    lite.ingest(data)
    # A large file makes a second thread wait for the lock.
    put(data / "a.fits", image(1, (3000, 1000)))
    db = lite._database.address
    with closing(sqlite3.connect(db, isolation_level=None)) as browser:
        browser.execute("BEGIN IMMEDIATE")
        with subprocess.Popen(
            [*COMMAND, command, data, "--db", db],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        ) as process:
            assert any("locked by another program" in line for line in process.stderr)
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in process.communicate(timeout=60)[1]
    assert lite.ingest(data).stored == 1


def test_a_reader_who_cannot_write_leaves_no_side_files(data, tmp_path):
    db = tmp_path / "shared/a.db"
    run("ingest", put(data / "a.fits", frame("M31", 1)), db=db)
    db.chmod(0o444)
    before = sorted(db.parent.iterdir())
    assert len(listed("search", db=db, preexec_fn=unprivileged)) == 1
    assert (
        "read-only" in run("forget", "1", "--yes", db=db, status=2, preexec_fn=unprivileged).stderr
    )
    assert sorted(db.parent.iterdir()) == before


def test_a_read_only_mount_shows_later_changes(mount, data, tmp_path):
    db = tmp_path / "own/a.db"
    run("ingest", put(data / "a.fits", frame("M31", 1)), db=db)
    with Archive(mount("-o", "bind,ro", db.parent) / "a.db") as guest:
        assert names(guest.files()) == ["a.fits"]
        run("ingest", put(data / "b.fits", frame("M42", 2)), db=db)
        with Archive(db) as owner:
            # While the owner has the archive open, its commit stays in the WAL.
            owner.forget("a.fits", yes=True)
            owner.ingest(put(data / "c.fits", frame("M1", 3)))
            assert names(guest.files()) == ["b.fits", "c.fits"]
        assert names(guest.search()) == ["b.fits", "c.fits"]


def test_a_guest_never_sees_what_a_hot_journal_would_undo(data, tmp_path):
    db, left = tmp_path / "a.db", tmp_path / "crashed"
    run("ingest", put(data / "a.fits", frame("M31", 1)), db=db)
    with closing(sqlite3.connect(db, isolation_level=None)) as connection:
        connection.executescript(
            "PRAGMA journal_mode=DELETE; PRAGMA cache_size=1; BEGIN; "
            "UPDATE store_files SET path = '/uncommitted'; "
            "INSERT INTO store_chunks VALUES (x'00', zeroblob(3000000))"
        )
        left.mkdir()
        subprocess.run(["cp", db, f"{db}-journal", left], check=True)
    (left / "a.db").chmod(0o444)
    assert "-journal" in run("files", db=left / "a.db", status=2, preexec_fn=unprivileged).stderr


def test_a_paused_pager_lets_go_and_loses_nothing(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", primary(**{f"K{n}": n for n in range(197)})))
    db = lite._database.address
    query = "SELECT a.keyword, b.number FROM cards a, cards b"
    command = [*COMMAND, "sql", query, "--format", "csv", "--db", db]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as pager:
        pager.stdout.readline()
        lite.ingest(put(data / "big.fits", image(1, (4000, 4000))))
        assert os.path.getsize(f"{db}-wal") < 90e6
        assert len(pager.stdout.readlines()) == 200**2


def test_a_process_number_that_is_used_again_is_not_its_old_owner():
    program = "import archive.system.processes; print(archive.system.processes.new_process_token())"
    dead = subprocess.check_output([sys.executable, "-c", program], text=True).strip()
    host, _, token = dead.rsplit(":", 2)
    assert processes.is_process_alive(f"{host}:{os.getpid()}:{token}") is False
    assert processes.is_process_alive(processes.new_process_token()) is True


def test_a_database_that_is_renamed_while_in_use_keeps_what_was_reported(lite, data, tmp_path):
    stop, stored, failures = threading.Event(), [], []

    def watch():
        try:
            lite.watch(data, settle=0.05, stop=stop, progress=stored.append)
        except DatabaseError as error:
            failures.append(str(error))

    lite.ingest(put(data / "a.fits", image(1)))
    assert names(Archive(shutil.copy(tmp_path / "archive.db", tmp_path / "cp.db")).files()) == [
        "a.fits"
    ]
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        put(data / "b.fits", image(2))
        eventually(lambda: stored)
        os.rename(tmp_path / "archive.db", tmp_path / "new.db")
        put(data / "c.fits", image(3))
        eventually(lambda: failures)
    finally:
        stop.set()
        watcher.join()
    assert ("was moved" in failures[0], len(stored)) == (True, 1)
    assert names(Archive(tmp_path / "new.db").files()) == ["a.fits", "b.fits"]


def test_no_new_archive_is_made_over_the_wal_of_one_that_was_moved(lite, tmp_path):
    wal = put(tmp_path / "archive.db-wal", b"the last commits")
    with pytest.raises(DatabaseError, match="rename that file to match"):
        lite.init()
    assert wal.read_bytes() == b"the last commits"
