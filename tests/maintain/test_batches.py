"""Small files are exported and verified in batches and by workers, with the same results."""

import errno
import os
from concurrent.futures import Future

import pytest
import sqlalchemy as sa

from archive.store.workers import batches
from archive.store.workers.process import WorkerProcess
from tests.support import execute, frame, put, tree


@pytest.fixture
def frames(data):
    for n in range(40):
        put(data / f"night{n % 3}/{n:02}.fits", frame(f"NGC {n}", n, RA=n, DEC=1, GAIN=n + 0.5))
    return data


@pytest.fixture
def answers(monkeypatch):
    """Give every batch to a worker, and return the list of what it answers."""
    monkeypatch.setattr(batches, "_MIN_FILES_FOR_WORKERS", 1)
    monkeypatch.setattr(batches, "choose_worker_count", lambda database: 2)
    monkeypatch.setattr(Future, "cancel", lambda future: False)
    found, ask = [], WorkerProcess.ask
    monkeypatch.setattr(WorkerProcess, "ask", lambda *a: found.append(ask(*a)) or found[-1])
    return found


def test_workers_find_the_sound_files_and_each_damaged_one_is_named(sky, frames, answers, tmp_path):
    sky.ingest(frames, workers=1)
    execute(sky, "UPDATE store_cards SET number = 0 WHERE keyword = 'GAIN' AND number = 17.5")
    execute(sky, "UPDATE store_observations SET pixel = pixel + 1 WHERE object = 'NGC 18'")
    execute(sky, "UPDATE store_cards SET image = ? WHERE text = 'NGC 19'", b" " * 80)
    assert sorted(path[-7:] for path in sky.verify()["path"]) == ["17.fits", "18.fits", "19.fits"]
    assert sum(len(verdict.sound_files) for verdict in answers[1:]) == 37
    answers.clear()
    failed = [one.source[-7:] for one in sky.iter_export(to=tmp_path / "out") if one.error]
    assert sorted(failed) == ["17.fits", "19.fits"] and sum(map(len, answers[1:])) == 38
    (frames / "night1/19.fits").unlink()
    assert tree(tmp_path / "out") == tree(frames)


def test_the_work_of_a_dead_worker_is_done_by_the_command(
    lite, frames, answers, tmp_path, monkeypatch
):
    lite.ingest(frames, workers=1)
    ask = WorkerProcess.ask
    monkeypatch.setattr(
        WorkerProcess, "ask", lambda one, asked: (answers[2:] and one.kill()) or ask(one, asked)
    )
    lite.export(to=tmp_path / "out")
    assert len(answers) == 3 and tree(tmp_path / "out") == tree(frames)


def test_a_worker_that_hangs_is_not_waited_for(lite, frames, answers, tmp_path, monkeypatch):
    lite.ingest(frames, workers=1)
    monkeypatch.setattr(batches, "_MAX_WAIT_SECONDS", 0.01)
    monkeypatch.setattr("archive.store.workers.process._START", "import time; time.sleep(600)")
    lite.export(to=tmp_path / "out")
    assert not answers and tree(tmp_path / "out") == tree(frames)


@pytest.mark.parametrize("command", ["verify", "export"])
def test_more_files_in_a_batch_take_no_more_statements(sky, frames, tmp_path, command):
    statements = []
    sa.event.listen(sky._database.engine, "before_cursor_execute", lambda *_: statements.append(1))

    def count_statements(name):
        sky.ingest(frames, workers=1)
        statements.clear()
        sky.verify() if command == "verify" else sky.export(to=tmp_path / name)
        return len(statements)

    with_forty = count_statements("forty")
    for n in range(40, 80):
        put(frames / f"night2/{n}.fits", frame("M1", n, RA=1, DEC=1, GAIN=n + 0.5))
    assert 0 < count_statements("eighty") <= with_forty + 10


def test_a_file_that_cannot_be_synced_is_not_written_and_stops_no_other(
    lite, frames, tmp_path, monkeypatch
):
    lite.ingest(frames, put(frames / "night1/larger.fits", frame("M1", 1, extensions=2)))
    size, sync = (frames / "night1/larger.fits").stat().st_size, os.fsync

    def fail_for_one(descriptor):
        if os.fstat(descriptor).st_size == size:
            raise OSError(errno.EIO, "Input/output error")
        sync(descriptor)

    monkeypatch.setattr(os, "fsync", fail_for_one)
    (failed,) = (one for one in lite.iter_export(to=tmp_path / "out") if not one.target)
    assert "larger.fits cannot be written: Input/output error" in failed.error
    (frames / "night1/larger.fits").unlink()
    assert tree(tmp_path / "out") == tree(frames)
