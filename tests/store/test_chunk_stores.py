"""These tests hold each chunk store to its interface, and cover what users see of each."""

import hashlib
import os
import shutil
import threading
from pathlib import Path

import numpy as np
import pytest
import sqlalchemy as sa

from archive import Archive, DatabaseError, IntegrityError, UsageError
from archive.store import schema
from archive.store.chunks import codec, pack_index
from archive.store.chunks.backend import release_claims
from archive.store.chunks.configure import open_chunk_store
from archive.store.maintain.delete import _delete_unused_chunks, discard_claimed_chunks
from archive.system import processes
from tests import s3
from tests.support import (
    SAMPLES,
    count,
    eventually,
    execute,
    image,
    names,
    needs_samples,
    primary,
    put,
    run,
    tree,
)

GOING_ON = threading.Event()


def chunks(*seeds, size=5000):
    raws = [np.random.default_rng(seed).bytes(size) for seed in seeds]
    return {hashlib.sha256(raw).digest(): codec.compress_chunk(raw) for raw in raws}


def fetched(chunk_store, digests):
    with chunk_store.database.read() as session:
        return {digest: chunk_store.locate(session, digest)() for digest in digests}


def room(chunk_store):
    """Return the bytes that the chunks take, measured where they lie."""
    if not chunk_store.location:
        with chunk_store.database.read() as session:
            return session.value(sa.select(sa.func.sum(sa.func.length(schema.chunks.c.data)))) or 0
    if chunk_store.folder:
        return sum(path.stat().st_size for path in Path(chunk_store.folder).glob("*/*"))
    listed = chunk_store._object_store._store.list().collect()
    return sum(entry["size"] for entry in listed if entry["path"].endswith(".pack"))


@pytest.fixture
def chunk_store(sky, arrays):
    sky.init(arrays=arrays)
    return open_chunk_store(sky._database)


class TestContract:
    def test_what_is_put_comes_back_and_is_kept_once(self, chunk_store):
        first, second = chunks(1, 2), chunks(2, 3)
        assert chunk_store.put(first, processes.new_process_token(), GOING_ON) == first.keys()
        chunk_store.put(second, processes.new_process_token(), GOING_ON)
        assert fetched(chunk_store, first | second) == first | second
        assert 15_000 < room(chunk_store) < 16_000
        with chunk_store.database.read() as session:
            assert chunk_store.find_present(session, [*chunks(3, 4)]) == chunks(3).keys()
        with pytest.raises(IntegrityError, match="missing"):
            fetched(chunk_store, chunks(4))

    def test_putting_again_heals(self, chunk_store):
        ((digest, data),) = chunks(1).items()
        chunk_store.put({digest: data[:-9]}, processes.new_process_token(), GOING_ON)
        chunk_store.put({digest: data}, processes.new_process_token(), GOING_ON)
        assert fetched(chunk_store, [digest]) == {digest: data}

    def test_only_what_nobody_claims_is_freed(self, chunk_store):
        gone, running = processes.new_process_token(), processes.new_process_token()
        chunk_store.put(chunks(*range(10)), gone, GOING_ON)
        chunk_store.put(chunks(9, 10), running, GOING_ON)
        discard_claimed_chunks(chunk_store.database, gone)
        assert fetched(chunk_store, chunks(9, 10)) == chunks(9, 10)
        assert room(chunk_store) < 11_000
        discard_claimed_chunks(chunk_store.database, running)
        assert room(chunk_store) == 0

    def test_a_snapshot_keeps_its_chunks(self, chunk_store, monkeypatch):
        monkeypatch.setattr("archive.store.db.database._MAX_READER_WAIT_SECONDS", 0)
        owner = processes.new_process_token()
        chunk_store.put(chunks(1), owner, GOING_ON)
        with chunk_store.database.read() as session:
            session.count(schema.files)
            with chunk_store.database.write(alone=True) as writing:
                release_claims(writing, owner)
                _delete_unused_chunks(writing)
            chunk_store.tidy()
            assert [chunk_store.locate(session, key)() for key in chunks(1)] == [
                *chunks(1).values()
            ]
        chunk_store.tidy()
        assert room(chunk_store) == 0


@needs_samples
@pytest.mark.parametrize("arrays", ["folder", "s3"], indirect=True)
def test_the_samples_come_back_exactly(sky, arrays, tmp_path, request):
    """The samples survive a folder, and an S3 server that drops one request in ten.

    `tests/test_samples.py` does the same for the database.
    """
    if server := str(arrays).startswith("s3:") and request.getfixturevalue("s3_server"):
        server.drop(0.1)
    sky.init(arrays=arrays)
    sky.ingest(*SAMPLES.glob("*/"), workers=1)
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == {p: raw for p, raw in tree(SAMPLES).items() if p.parent.name}
    assert count(sky, "store_chunks") == 0
    if server:
        assert {mishap for *_, mishap in server.requests} == {None, *s3.MISHAPS}


@pytest.mark.parametrize("mishap", s3.MISHAPS)
def test_each_request_is_tried_again(lite, bucket, s3_server, data, tmp_path, mishap):
    s3_server.mishap = lambda: None if len(s3_server.requests) % 2 else mishap
    lite.init(arrays=bucket)
    lite.ingest(put(data / "a.fits", image(1)))
    lite.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(data)
    lite.forget("a.fits", yes=True)
    assert list(s3_server.objects(bucket)) == ["skyledger-arrays.txt"]


def test_one_spectrum_is_a_ranged_read(lite, bucket, s3_server, data):
    lite.init(arrays=bucket)
    lite.ingest(put(data / "a.fits", image(1, (1000, 1000))))
    s3_server.requests.clear()
    assert lite.array("a.fits", rows=[500]).shape == (1, 1000)
    ((method, _, size, _),) = s3_server.requests
    assert (method, size < codec.CHUNK_BYTES) == ("GET", True)


def test_s3_failures_are_explained_and_show_no_secret(lite, bucket, s3_server, data, monkeypatch):
    said = []

    def refused(cause, work):
        with pytest.raises((DatabaseError, UsageError), match=cause) as raised:
            work()
        said.append(str(raised.value))

    refused("no such bucket", lambda: lite.init(arrays="s3://absent/sky"))
    refused("cannot be read", lambda: lite.init(arrays=f"s3://{s3.KEY}:{s3.SECRET}@bucket/sky"))
    assert not os.path.exists(lite._database.name)
    lite.init(arrays=f"{bucket}/a b/")
    lite.ingest(put(data / "a.fits", image(1)))
    s3_server.mishap = lambda: "denied"
    refused("access was denied", lambda: lite.array("a.fits"))
    monkeypatch.setattr("archive.store.chunks.s3.RETRY", {"max_retries": 0})
    for mishap, cause in (("unheard", "does not answer"), ("slow down", "keeps failing")):
        lite.close()
        s3_server.mishap = lambda mishap=mishap: mishap
        refused(cause, lite.verify)
    lite.close()
    monkeypatch.setenv("AWS_SESSION_TOKEN", f"{s3.TOKEN}\n")
    refused("cannot be used", lambda: lite.ingest(data))
    assert (len(lite.search()), count(lite, "store_suspects")) == (1, 0)
    lite.close()
    written = " ".join(said).encode() + Path(lite._database.name).read_bytes()
    assert [secret for secret in (s3.KEY, s3.SECRET, s3.TOKEN) if secret.encode() in written] == []


def test_a_folder_beside_the_database_moves_with_it(data, tmp_path):
    run("init", "--arrays", "here/arrays", db="here/sky.db", cwd=tmp_path)
    with Archive(tmp_path / "here/sky.db") as sky:
        sky.ingest(put(data / "a.fits", image(1)))
    os.rename(tmp_path / "here", tmp_path / "there")
    assert (
        f"Arrays in {tmp_path}/there/arrays (" in run("status", db=tmp_path / "there/sky.db").stdout
    )
    with Archive(tmp_path / "there/sky.db") as sky:
        assert len(sky.verify()) == 0


@pytest.mark.parametrize("mishap", ["is gone", "is not mounted", "belongs to another archive"])
def test_without_its_arrays_an_archive_changes_nothing(sky, example_folder, tmp_path, mishap):
    arrays, away = tmp_path / "arrays", tmp_path / "away"
    sky.init(arrays=arrays)
    sky.ingest(put(example_folder / "a header.fits", primary()), example_folder / "images")
    os.rename(arrays, away)
    if mishap == "is not mounted":
        arrays.mkdir()
    elif mishap == "belongs to another archive":
        Archive(tmp_path / "other.db").init(arrays=arrays)

    def state():
        tables = [execute(sky, f"SELECT * FROM {name}") for name in schema.metadata.tables]
        return tables, arrays.exists(), tree(arrays)

    before = state()
    for work in (
        lambda: sky.ingest(example_folder),
        lambda: sky.export(to=tmp_path / "out"),
        lambda: sky.edit("sirius.fits", set="A=1"),
        lambda: sky.forget("sirius.fits", yes=True),
        lambda: sky.copy(tmp_path / "copy.db"),
        lambda: sky.init(arrays=arrays),
        sky.verify,
    ):
        with pytest.raises((DatabaseError, UsageError), match="arrays are missing|another archive"):
            work()
    assert state() == before and not (tmp_path / "copy.db").exists()
    assert tree(tmp_path / "out") == {}
    assert names(sky.search(object="Sirius")) == ["sirius.fits"]
    assert "init --arrays" in sky.status()["arrays_note"]
    assert len(sky.export("a header.fits", to=tmp_path / "out")) == 1
    with pytest.raises(UsageError, match="typo does not hold the arrays"):
        sky.init(arrays=tmp_path / "typo")
    sky.init(arrays=away)
    assert len(sky.verify()) == 0


def test_init_takes_only_a_place_of_its_own(lite, data, tmp_path):
    put(data / "a.fits", image(1))
    Archive(tmp_path / "other.db").init(arrays=tmp_path / "taken")
    for location, cause in (
        (data, "not empty"),
        (data / "a.fits", "Not a directory"),
        (tmp_path, "holds the database"),
        (tmp_path / "taken", "another archive"),
        ("gs://bucket", "takes a folder"),
    ):
        with pytest.raises((UsageError, DatabaseError), match=cause):
            lite.init(arrays=location)
    assert not (tmp_path / "archive.db").exists()
    lite.ingest(data)
    with pytest.raises(UsageError, match="archive copy"):
        lite.init(arrays=tmp_path / "new")
    assert (lite.status()["arrays"], (tmp_path / "new").exists()) == (None, False)


def test_a_replica_is_taken_only_when_it_is_whole_even_with_no_owner_file(lite, data, tmp_path):
    lite.init(arrays=tmp_path / "arrays")
    lite.ingest(put(data / "a.fits", image(1)))
    shutil.copytree(tmp_path / "arrays", tmp_path / "replica")
    lite.ingest(put(data / "b.fits", image(2)))
    with pytest.raises(UsageError, match="lacks some"):
        lite.init(arrays=tmp_path / "replica")
    shutil.copytree(tmp_path / "arrays", tmp_path / "replica", dirs_exist_ok=True)
    (tmp_path / "replica/skyledger-arrays.txt").unlink()
    lite.init(arrays=tmp_path / "replica")
    shutil.rmtree(tmp_path / "arrays")
    assert len(lite.verify()) == 0


def test_arrays_inside_a_crawled_folder_are_passed_over(lite, data):
    lite.init(arrays=data / "arrays")
    put(data / "a.fits", image(1))
    for _ in range(2):
        lite.ingest(data, keep_others=True)
    assert names(lite.files()) == ["a.fits"]
    (problem,) = lite.verify(data, originals=True)
    assert "deleting the folder would delete it" in problem["problem"]


def test_small_packs_are_joined_and_none_ever_changes(lite, data, tmp_path):
    lite.init(arrays=tmp_path / "arrays")
    seen, most = {}, 0
    for n in range(40):
        lite.ingest(put(data / f"{n}.fits", image(n)))
        packs = tree(tmp_path / "arrays")
        assert all(seen.setdefault(name, raw) == raw for name, raw in packs.items())
        most = max(most, len(packs))
    assert (most, len(lite.verify())) == (17, 0)


def test_a_large_file_fills_whole_packs_and_forget_frees_them(lite, data, tmp_path):
    lite.init(arrays=tmp_path / "arrays")
    put(data / "large.fits", image(1, (6000, 1000)))
    put(data / "small.fits", image(2))
    lite.ingest(data, workers=1)
    sizes = sorted(path.stat().st_size for path in tmp_path.glob("arrays/*/*"))
    assert len(sizes) == 2 and 0 < sizes[1] - pack_index.PACK_BYTES < codec.CHUNK_BYTES
    assert lite.status()["arrays_bytes"] == sum(sizes)
    lite.forget("large.fits", yes=True)
    assert (room(open_chunk_store(lite._database)) < 16_000, len(lite.verify())) == (True, 0)


@pytest.mark.parametrize("moment", ["written", "entered"])
def test_forget_spares_the_pack_of_a_running_ingest(sky, db, data, tmp_path, monkeypatch, moment):
    """The new file has the chunks of the old one, and one more."""
    from archive.ingest.batch import BatchIngester
    from archive.store.chunks.folder import FolderObjectStore

    sky.init(arrays=tmp_path / "arrays")
    sky.ingest(put(data / "old", image(1, (200, 1000))))
    where, name = (
        (FolderObjectStore, "write")
        if moment == "written"
        else (BatchIngester, "_check_known_contents")
    )
    step = getattr(where, name)

    def forget_after(*given):
        step(*given)
        monkeypatch.undo()
        with Archive(db) as other:
            other.forget("old", yes=True)

    monkeypatch.setattr(where, name, forget_after)
    assert sky.ingest(put(data / "new", image(1, (300, 1000)))).stored == 1
    assert (names(sky.files()), len(sky.verify())) == (["new"], 0)


@pytest.mark.parametrize("damage", ["DELETE FROM {}", "UPDATE {} SET pack_id = pack_id - 1"])
def test_a_damaged_list_of_places_costs_no_pack(lite, data, tmp_path, monkeypatch, caplog, damage):
    lite.init(arrays=tmp_path / "arrays")
    lite.ingest([put(data / f"{n}.fits", image(n)) for n in range(3)])
    execute(lite, damage.format("store_places") + " WHERE start = 0")
    before = tree(tmp_path / "arrays")
    monkeypatch.setattr("archive.store.chunks.compact._MAX_SMALL_PACKS", 1)
    lite.ingest([put(data / f"{n}.fits", image(n)) for n in range(3, 6)])
    lite.ingest([put(data / f"{n}.fits", image(n)) for n in range(6, 9)])
    lite.forget("2.fits", yes=True)
    assert before.items() < tree(tmp_path / "arrays").items()
    assert "No disk space is freed" in caplog.text


def test_a_watcher_waits_for_its_arrays(lite, data, tmp_path, caplog):
    lite.init(arrays=tmp_path / "arrays")
    os.rename(tmp_path / "arrays", tmp_path / "away")
    stop = threading.Event()
    watcher = threading.Thread(target=lambda: lite.watch(data, settle=0.05, stop=stop))
    watcher.start()
    try:
        eventually(lambda: "waits for them" in caplog.text)
        os.rename(tmp_path / "away", tmp_path / "arrays")
        eventually(lambda: lite.status()["watches"])
        os.rename(tmp_path / "arrays", tmp_path / "away")
        put(data / "a.fits", image(1))
        eventually(lambda: "keeps trying" in caplog.text)
        os.rename(tmp_path / "away", tmp_path / "arrays")
        eventually(lambda: len(lite.files(status="stored")))
    finally:
        stop.set()
        watcher.join()
    assert len(lite.verify()) == 0


def test_a_full_folder_refuses_only_what_does_not_fit(lite, data, mount):
    disk = mount("-t", "tmpfs", "-o", "size=3m", "none")
    lite.init(arrays=disk)
    put(data / "large.fits", image(1, (600, 1000)))
    put(data / "small.fits", image(2))
    lite.ingest(data)
    assert "its disk is full" in lite.show("large.fits")["reason"]
    assert names(lite.files(status="stored")) == ["small.fits"]
    assert (len(list(disk.glob("*/*"))), len(lite.verify())) == (1, 0)


def test_status_says_how_to_move_the_arrays_out_of_a_huge_file(lite, data):
    lite.ingest(put(data / "a.fits", image(1)))
    assert lite.status()["arrays_note"] is None
    lite.close()
    # The file is sparse, and SQLite knows where its pages end.
    os.truncate(lite._database.name, 51 * 10**9)
    assert "archive copy NEW.db --arrays" in run("status", db=lite._database.name).stdout
