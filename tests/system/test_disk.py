"""Files are read exactly and written durably, beside other programs that use them."""

import os
import shutil
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext
from functools import partial
from types import SimpleNamespace

import psutil
import pytest

from archive.system import disk, durable_files, volumes
from archive.system.local_paths import locate, locate_target, to_sqlite_uri
from tests.support import put
from tests.system.support import IS_WINDOWS, held_exclusively, posix_only, windows_only

CONTENT = b"\r\n\x1a\n" + bytes(range(256)) * 64  # Text mode would change these, or stop early.


@pytest.fixture
def file(tmp_path):
    return put(tmp_path / "Frame.fits", CONTENT)


def test_threads_read_exact_ranges_of_one_file(file):
    offsets = range(0, len(CONTENT) + 200, 37)
    expected = [CONTENT[offset : offset + 100] for offset in offsets]
    with disk.open_for_reading(locate(file)) as (_, read), ThreadPoolExecutor(4) as pool:
        assert list(pool.map(partial(read, 100), offsets)) == expected
        with file.open("rb") as stream:
            assert list(pool.map(partial(disk.read_at, stream.fileno(), 100), offsets)) == expected
            assert stream.read() == CONTENT


def test_a_file_that_is_being_read_can_be_written_replaced_renamed_and_deleted(tmp_path):
    file = put(tmp_path / "night/a.fits", CONTENT)
    with disk.open_for_reading(locate(file)) as (_, read):
        assert read(4, 0) == CONTENT[:4]
        with held_exclusively(file) if IS_WINDOWS else nullcontext():
            pass
        with file.open("ab") as stream:
            stream.write(b"more")
        assert read(10**6, 0) == CONTENT + b"more"
        put(tmp_path / "other", b"other").replace(file)
        with pytest.raises(BlockingIOError) if IS_WINDOWS else nullcontext():
            assert read(4, 0) == CONTENT[:4]
        shutil.rmtree(file.parent.rename(tmp_path / "renamed"))


def test_the_ctime_shows_a_write_that_left_the_size_and_the_mtime(file):
    before = disk.read_status(locate(file))
    time.sleep(0.05)
    file.write_bytes(CONTENT[::-1])
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    with disk.open_folder(locate(file.parent)) as read_status:
        listed = read_status(b"Frame.fits")
    with disk.open_for_reading(locate(file)) as (opened, _):
        assert opened.st_ctime_ns == listed.st_ctime_ns > before.st_ctime_ns
    assert (listed.st_size, listed.st_mtime_ns) == (len(CONTENT), before.st_mtime_ns)
    assert os.path.samestat(listed, file.stat()) and abs(listed.st_ctime - time.time()) < 600


def test_an_identity_survives_a_rename_and_is_not_copied(file):
    identity = disk.read_file_identity(locate_target(file))
    renamed = file.rename(file.with_name("renamed"))
    copy = shutil.copy2(renamed, file)
    assert disk.read_file_identity(locate_target(renamed)) == identity
    assert disk.read_file_identity(locate_target(copy)) != identity


def test_a_path_of_another_system_is_absent(file, monkeypatch):
    monkeypatch.chdir(file.parent)
    if IS_WINDOWS:
        others = [locate(file)[len("C:") :], b"/data/caf\xe9.fits"]
    else:
        others = [b"/" + locate(file), b"C:/a.fits"]
        put(file.parent / "C:/a.fits", CONTENT)
    for path in others:
        assert disk.is_gone(path) and not disk.exists(path)
        with pytest.raises(FileNotFoundError):
            disk.read_range(path, 1)


def test_a_file_whose_name_changed_its_case_is_gone(file):
    path = locate(file)
    assert not disk.is_gone(path)
    file.rename(file.with_name("other")).rename(file.with_name("FRAME.fits"))
    assert disk.is_gone(path) and not disk.is_gone(locate(file.with_name("FRAME.fits")))


def test_a_long_path_is_written_walked_and_removed(tmp_path):
    root = locate(tmp_path)
    folder = b"/".join([root, *[b"n" * 100] * 4])
    durable_files.make_folders_durably(folder)
    with open(disk.to_native(folder + b"/a.tmp"), "xb") as stream:
        stream.write(CONTENT)
        durable_files.sync(stream)
    durable_files.replace_durably(folder + b"/a.tmp", folder + b"/a")
    assert list(disk.walk(root))[-1] == (folder, [], [b"a"])
    assert disk.read_range(folder + b"/a", 10**6) == CONTENT
    durable_files.remove_file(folder + b"/a")
    assert disk.list_names(folder) == []


def test_a_file_is_replaced_once_its_reader_has_closed_it(file):
    reader, new = file.open("rb"), put(file.with_name("new"), b"new")
    threading.Timer(0.2, reader.close).start()
    durable_files.replace_durably(locate(new), locate(file))
    assert file.read_bytes() == b"new"


@windows_only
def test_a_locked_file_has_a_status_and_is_read_once_it_is_free(file):
    with ThreadPoolExecutor() as pool, held_exclusively(file):
        assert disk.read_status(locate(file)).st_size == len(CONTENT)
        with pytest.raises(BlockingIOError, match="another program has locked it"):
            disk.read_range(locate(file), 4)
        reading = pool.submit(disk.read_range, locate(file), 4)
        time.sleep(0.2)
    assert reading.result() == CONTENT[:4]


def test_a_local_folder_is_writable_and_has_the_space_that_psutil_sees(tmp_path):
    folder, usage = locate_target(tmp_path), psutil.disk_usage(str(tmp_path))
    assert volumes.may_write(folder) and not volumes.may_write(f"{folder}/missing")
    assert not volumes.is_on_network(folder)
    assert 0.9 * usage.free < volumes.free_disk_bytes(folder) <= usage.total


@windows_only
def test_a_share_of_windows_is_used_by_the_path_that_an_archive_holds(share):
    # Wine resolves a share to a drive, so the commands never get to use such a path.
    folder = f"{share.as_posix()}made/here"
    durable_files.make_folders_durably(folder)
    with closing(sqlite3.connect(to_sqlite_uri(f"{folder}/a #1.db"), uri=True)) as connection:
        connection.execute("CREATE TABLE t (a)")
    assert disk.read_range(f"{folder}/a #1.db", 6) == b"SQLite"
    assert volumes.is_on_network(folder) and volumes.may_write(folder)
    assert 0 < volumes.free_disk_bytes(folder) < 2**60


@posix_only
def test_a_share_of_macos_is_on_the_network(monkeypatch):
    # No Mac is at hand, so its table of mounts is added to the one that psutil reads here.
    share = SimpleNamespace(mountpoint="/Volumes/My NAS", fstype="smbfs")
    mounts = [*psutil.disk_partitions(all=True), share]
    with monkeypatch.context() as patch:
        patch.setattr(psutil, "disk_partitions", lambda all: mounts if all else [])
        patch.setattr("sys.platform", "darwin")
        found = [volumes.is_on_network(f"/Volumes/{name}/a.db") for name in ("My NAS", "My NAS 2")]
    assert found == [True, False]


@posix_only
@pytest.mark.parametrize("is_supported", [True, False])
def test_macos_is_asked_to_empty_the_cache_of_the_drive(file, monkeypatch, is_supported):
    import fcntl

    # Linux lacks the call, so a harmless one stands in for it, or else one that does not exist.
    plain_syncs = []
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", fcntl.F_GETFD if is_supported else 9999, False)
    monkeypatch.setattr(os, "fsync", plain_syncs.append)
    with file.open("ab") as stream:
        durable_files.sync(stream)
    durable_files.sync_folder(locate(file.parent))
    assert len(plain_syncs) == (0 if is_supported else 2)
