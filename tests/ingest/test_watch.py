"""These tests run `watch` on real folders."""

import errno
import hashlib
import os
import shutil
import signal
import subprocess
import threading
import time
from contextlib import contextmanager

import pytest
from watchdog.observers import inotify_c

from archive import Archive
from archive.ingest import events
from archive.model import blobs
from tests import postgres
from tests.support import COMMAND, count, eventually, image, listed, need, primary, put, run

SETTLE = 0.15


class Watching:
    def __init__(self, sky, root):
        self.sky, self.root, self.outcomes = sky, root, []

    def state(self):
        return {
            os.path.relpath(r["path"], self.root): (r["sha256"], r["version"], r["present"])
            for r in self.sky.files(status="stored")
        }

    def reaches(self, **wanted):
        """Wait for exactly these files, each as its bytes or as (bytes, version, present)."""
        full = {
            name.replace("__", "/"): v if isinstance(v, tuple) else (v, 1, True)
            for name, v in wanted.items()
        }
        eventually(
            lambda: (
                self.state()
                == {k: (hashlib.sha256(v[0]).hexdigest(), *v[1:]) for k, v in full.items()}
            )
        )

    def saw(self, status):
        return [outcome for outcome in self.outcomes if outcome.status == status]


@contextmanager
def watching(sky, root, **options):
    stop, handle = threading.Event(), Watching(sky, root)
    sky.ingest(root, include="nothing")
    options = {"settle": SETTLE, "stop": stop, "progress": handle.outcomes.append} | options
    thread = threading.Thread(target=sky.watch, args=[root], kwargs=options)
    thread.start()
    try:
        eventually(lambda: any(watch["alive"] for watch in sky.status()["watches"]))
        yield handle
        assert thread.is_alive()
    finally:
        stop.set()
        thread.join()


@pytest.fixture(params=["events", "poll"])
def w(request, lite, data):
    """Yield a running watcher.

    If it uses events, they alone must do the work, since the next scan is minutes away.
    """
    with watching(
        lite, data, **({"poll": True, "rescan": 0.1} if request.param == "poll" else {})
    ) as handle:
        yield handle


A, B = image(1), image(2)


def test_a_slow_copy_that_pauses(w, data):
    whole = primary(OBJECT="x") + A.replace(
        b"SIMPLE  =                    T", b"XTENSION= 'IMAGE   '          "
    )
    with open(data / "a", "wb", buffering=0) as stream:
        # The first piece is a valid file by itself.
        for piece in (whole[:2880], whole[2880:9000], whole[9000:]):
            time.sleep(4 * SETTLE)
            assert w.state() == {}
            stream.write(piece)
    w.reaches(a=whole)


def test_a_writer_that_closes_and_reopens(w, data):
    put(data / "a", A[:9000])
    eventually(lambda: w.saw("damaged"))
    assert w.state() == {}
    with open(data / "a", "ab") as stream:
        stream.write(A[9000:])
    w.reaches(a=A)


@pytest.mark.parametrize(("written", "version"), [(0, 1), (2880, 2)])
def test_a_file_reserved_at_full_size(w, data, written, version):
    put(data / "a", A[:written].ljust(len(A), b"\0"))
    eventually(lambda: w.outcomes)
    with open(data / "a", "r+b") as stream:
        stream.write(A)
    w.reaches(a=(A, version, True))


def test_a_file_that_changes_while_it_is_read(w, data, monkeypatch):
    first, second = image(1, (1100, 1000)), image(2, (1100, 1000))
    pending, read = [second], blobs.OpenFile.read

    def interfere(self, offset, size):
        if offset > 4_000_000 and pending:
            with open(data / "a", "r+b") as stream:
                stream.write(pending.pop())
        return read(self, offset, size)

    monkeypatch.setattr(blobs.OpenFile, "read", interfere)
    put(data / "a", first)
    w.reaches(a=second)
    assert count(w.sky, "store_contents") == 1


def test_files_that_arrive_without_being_written_in_place(w, data, tmp_path):
    put(data / ".a.fits.Xy12Zq", A)
    time.sleep(3 * SETTLE)
    os.rename(data / ".a.fits.Xy12Zq", data / "a")
    os.link(put(tmp_path / "outside", B), data / "link")
    put(tmp_path / "tree/deep/c", image(3))
    os.rename(tmp_path / "tree", data / "tree")
    put(data / "x/y/z/d", image(4))
    w.reaches(a=A, link=B, tree__deep__c=image(3), x__y__z__d=image(4))
    assert len(w.sky.files()) == 4


def test_rename_overwrite_deletion_and_return(w, data, tmp_path):
    put(data / "n/a", A)
    w.reaches(n__a=A)
    os.rename(data / "n/a", data / "n/b")
    w.reaches(n__b=A)
    os.rename(data / "n", data / "m")
    w.reaches(m__b=A)
    put(data / "m/b", B)
    w.reaches(m__b=(B, 2, True))
    os.unlink(data / "m/b")
    w.reaches(m__b=(B, 2, False))
    put(data / "m/b", B)
    w.reaches(m__b=(B, 2, True))
    os.rename(data / "m", tmp_path / "away")
    w.reaches(m__b=(B, 2, False))


@pytest.mark.parametrize("how", ["deleted", "unmounted"])
def test_the_root_goes_and_comes_back(w, data, tmp_path, caplog, how):
    put(data / "a", A)
    w.reaches(a=A)
    shutil.rmtree(data) if how == "deleted" else os.rename(data, tmp_path / "disk")
    if how == "deleted":
        eventually(lambda: "is gone" in caplog.text)
    data.mkdir()
    eventually(lambda: "The archive keeps all its files; watching resumes" in caplog.text)
    put(data / "b", B)
    w.reaches(a=(A, 1, False), b=B)


def test_a_damaged_file_is_retried_when_it_changes_and_not_before(w, data):
    put(data / "bad", A[:5000])
    eventually(lambda: w.saw("damaged"))
    put(data / "a", A)
    w.reaches(a=A)
    time.sleep(3 * SETTLE)
    assert len(w.saw("damaged")) == 1
    assert "bad" in w.sky.status()["watches"][0]["failures"][0]["path"]
    put(data / "bad", B)
    w.reaches(a=A, bad=B)


def test_a_burst_with_lost_events(lite, data, monkeypatch):
    flowing, lost = threading.Event(), []
    files = 9000  # Each gives at least two events, and the kernel's queue holds 16,384.
    read, dispatch = os.read, events.EventListener.dispatch

    def stalled(descriptor, size):
        if "inotify" in os.readlink(f"/proc/self/fd/{descriptor}"):
            flowing.wait()  # The kernel's queue overflows meanwhile.
        return read(descriptor, size)

    monkeypatch.setattr(inotify_c.os, "read", stalled)
    monkeypatch.setattr(
        events.EventListener, "dispatch", lambda s, e: lost.append(e.event_type) or dispatch(s, e)
    )
    with watching(lite, data):
        try:
            for n in range(files):
                (data / f"{n}.fits").write_bytes(primary(OBJECT=f"star {n}"))
        finally:
            flowing.set()
        eventually(lambda: count(lite, "store_versions") == files, 180)
    assert len(lite.sql("SELECT DISTINCT object FROM observations")) == files
    with open("/proc/sys/fs/inotify/max_queued_events") as limit:
        assert lost.count("created") < files or int(limit.read()) > 2 * files


@pytest.mark.parametrize("when", ["at the start", "later"])
def test_it_polls_when_the_watches_run_out(lite, data, monkeypatch, caplog, when):
    def refuse(*_):
        import ctypes

        ctypes.set_errno(errno.ENOSPC)
        return -1

    if when == "at the start":
        monkeypatch.setattr(inotify_c, "inotify_add_watch", refuse)
    with watching(lite, data) as w:
        monkeypatch.setattr(inotify_c, "inotify_add_watch", refuse)
        put(data / "new/a", A)
        eventually(lambda: lite.status()["watches"][0]["state"] == "polling")
        put(data / "new/b", B)
        w.reaches(new__a=A, new__b=B)
    assert "so it is polled" in caplog.text


def test_postgresql_restarts_underneath(data, caplog):
    need(postgres.programs(), "PostgreSQL")
    cluster = postgres.Cluster()
    try:
        with Archive(cluster.new_database()) as sky, watching(sky, data) as w:
            put(data / "a", A)
            w.reaches(a=A)
            cluster.stop()
            try:
                put(data / "b", B)
                eventually(lambda: "keeps trying" in caplog.text)
            finally:
                cluster.start()
            w.reaches(a=A, b=B)
    finally:
        cluster.remove()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_as_a_process_beside_others(sky, db, data, tmp_path, ending):
    sky.ingest(put(data / "a", A))
    put(data / "b", B)  # This file arrives while the watcher is down.
    command = [*COMMAND, "watch", str(data), "--settle", "0.1", "--exclude", "*.txt", "--db", db]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
    try:
        put(data / "notes.txt", b"cloudy")
        Watching(sky, data).reaches(a=A, b=B)
        if ending == signal.SIGTERM:
            run("ingest", put(tmp_path / "other", image(3)), db=db)
            run("export", "--to", tmp_path / "out", db=db)
            assert len(listed("search", db=db)) == 3
        eventually(lambda: sky.status()["watches"][0]["last_file"] == str(data / "b"))
        assert sky.status()["watches"][0]["alive"]
    finally:
        process.send_signal(ending)
        log = process.communicate()[1]
    assert process.returncode == (-9 if ending == signal.SIGKILL else 0)
    assert (log.count("data/b: stored, new"), log.count("data/a"), log.count("notes")) == (1, 0, 0)
    assert sky.status()["watches"][0]["state"] == (
        "dead" if ending == signal.SIGKILL else "stopped"
    )
    put(data / "c", image(4))
    with watching(sky, data, exclude="*.txt"):
        eventually(lambda: sky.files(path="data/c", status="stored"))


def test_a_large_file_does_not_hold_up_small_ones(sky, data, monkeypatch):
    reading, release, read = threading.Event(), threading.Event(), blobs.OpenFile.read

    def slow_disk(self, offset, size):
        if self.size > 30e6 and offset > 20e6:
            reading.set()
            release.wait(60)
        return read(self, offset, size)

    monkeypatch.setattr(blobs.OpenFile, "read", slow_disk)
    large, small = image(1, (2200, 2200)), image(2)
    with watching(sky, data) as watch:
        put(data / "large", large)
        assert reading.wait(60)
        put(data / "small", small)
        watch.reaches(small=small)
        release.set()
        watch.reaches(small=small, large=large)


def test_a_change_of_permissions_is_an_event(data):
    path, woken = put(data / "a", b"x"), threading.Event()
    listener = events.EventListener(os.fsencode(data), woken, set())
    try:
        path.chmod(0o600)
        assert woken.wait(60) and listener.take_hints().files == {os.fsencode(path)}
    finally:
        listener.close()
