"""Cut the power to real file systems, so that every write that was not synced is lost.

The database and the arrays lie on two disks, since a sync on one would carry the other's names
along. Each is ext4 on a loop device, stopped with the call that Linux's own tests of it use.
"""

import fcntl
import os
import struct
import subprocess
from contextlib import suppress

import pytest

from archive import Archive, ArchiveError
from archive.store.chunks.packs import PackChunkStore
from archive.system import durable_files
from tests import postgres
from tests.support import eventually, image, names, need, put, tree

SHUTDOWN, WITHOUT_FLUSHING = 0x8004587D, struct.pack("I", 2)  # These come from linux/ext4.h.
# By default ext4 writes a file out when it is renamed, and its journal every 5 seconds.
OPTIONS = "loop,noauto_da_alloc,commit=600"


class Disk:
    def __init__(self, path, mount):
        self._image = path
        with open(path, "wb") as stream:
            stream.truncate(300 << 20)
        subprocess.run(["mkfs.ext4", "-q", "-J", "size=16", path], check=True)
        self.path = mount("-o", OPTIONS, path)

    def cut(self):
        descriptor = os.open(self.path, os.O_RDONLY)
        fcntl.ioctl(descriptor, SHUTDOWN, WITHOUT_FLUSHING)
        os.close(descriptor)

    def start_again(self):
        eventually(lambda: not subprocess.run(["umount", "-q", self.path]).returncode)
        subprocess.run(["mount", "-o", OPTIONS, self._image, self.path], check=True)


class Machine:
    def __init__(self, tmp_path, mount, on_postgresql):
        self.disks = [Disk(tmp_path / f"{name}.img", mount) for name in ("database", "arrays")]
        self.db, self.arrays = self.disks[0].path / "archive.db", self.disks[1].path / "arrays"
        self.cluster = None
        if on_postgresql:
            need(postgres.programs(), "PostgreSQL")
            self.cluster = postgres.Cluster(disk=self.disks[0].path)
            self.db = self.cluster.new_database()
        subprocess.run(["sync", "--file-system", self.disks[0].path], check=True)

    def cut(self):
        for disk in self.disks:
            disk.cut()

    def stop(self):
        if self.cluster:
            self.cluster.kill()

    def start_again(self):
        self.stop()
        for disk in self.disks:
            disk.start_again()
        if self.cluster:
            for lock in (
                *self.cluster.folder.glob(".*.lock"),
                *self.cluster.folder.glob("*/*.pid"),
            ):
                lock.unlink()  # The locks name a process that may not have been reaped yet.
            self.cluster.start()


@pytest.fixture(params=["sqlite", "postgresql"])
def machine(request, tmp_path, mount):
    made = Machine(tmp_path, mount, request.param == "postgresql")
    yield made
    made.stop()


@pytest.fixture
def files(data, monkeypatch):
    monkeypatch.setattr(PackChunkStore, "batch_bytes", 50_000)
    monkeypatch.setattr("archive.store.chunks.in_database.DatabaseChunkStore.batch_bytes", 50_000)
    for n in range(12):
        put(data / f"{n:02}.fits", image(n))
    return data


def ingest_until_the_cut(machine, folder, arrays, reports):
    """Return the files that were reported as stored before the power was cut.

    The ingest goes on after the cut, as it would in its last moment.
    """
    reported = []

    def note(outcome):
        if outcome.status == "stored":
            reported.append(os.path.basename(outcome.path))
            if len(reported) == reports:
                machine.cut()

    with Archive(machine.db) as sky, suppress(ArchiveError):
        sky.init(arrays=arrays)
        sky.ingest(folder, workers=1, progress=note)
    machine.start_again()
    assert reports <= len(reported) < 12
    return reported


@pytest.mark.parametrize("reports", [1, 7])
@pytest.mark.parametrize("place", ["database", "folder"])
@pytest.mark.thorough("-1]")
def test_every_file_that_was_reported_is_whole(machine, files, tmp_path, place, reports):
    arrays = machine.arrays if place == "folder" else None
    reported = ingest_until_the_cut(machine, files, arrays, reports)
    with Archive(machine.db) as sky:
        sky.export(to=tmp_path / "out")
        found = tree(tmp_path / "out")
        assert found.items() < tree(files).items() and set(reported) <= set(map(str, found))
        sky.ingest(files)
        assert len(sky.verify(files, originals=True)) == 0


@pytest.mark.parametrize("machine", ["sqlite"], indirect=True)
@pytest.mark.parametrize("sync", ["sync", "sync_folder"])
def test_the_cut_would_show_a_missing_sync(machine, files, monkeypatch, sync):
    with Archive(machine.db) as sky:
        sky.init(arrays=machine.arrays)
    monkeypatch.setattr(durable_files, sync, lambda what: sync == "sync" and what.flush())
    ingest_until_the_cut(machine, files, machine.arrays, 1)
    with Archive(machine.db) as sky:
        assert len(sky.verify()) > 0


@pytest.mark.parametrize("machine", ["sqlite"], indirect=True)
def test_every_file_that_an_export_reported_is_whole(machine, lite, files):
    lite.ingest(files)
    results = lite.iter_export(to=machine.arrays)
    reported = [next(results).target.name for _ in range(7)]
    machine.cut()
    machine.start_again()
    found = tree(machine.arrays)
    assert found.items() <= tree(files).items() and set(reported) <= set(map(str, found))


@pytest.mark.parametrize("machine", ["sqlite"], indirect=True)
def test_a_backup_and_a_forget_that_have_ended_survive(machine, lite, files):
    lite.ingest(files / "00.fits", files / "01.fits")
    lite.copy(machine.db, arrays=machine.arrays)
    machine.cut()
    machine.start_again()
    lite.forget("00.fits", yes=True)  # This makes the copy rewrite the backup's pack.
    lite.ingest(files / "02.fits")
    lite.copy(machine.db)
    machine.cut()
    machine.start_again()
    with Archive(machine.db) as backup:
        assert (names(backup.files()), len(backup.verify())) == (["01.fits", "02.fits"], 0)
