"""These tests cover what is said when S3, pcodec, SQLite or PostgreSQL falls short."""

import os
import sqlite3
import zlib

import pytest

from archive import Archive, ArchiveError, DatabaseError, IncompleteError, UsageError
from archive.store.chunks.s3 import explain_missing_keys
from archive.store.db import sqlite_file
from tests.support import count, execute, frame, image, names, put, tree

TOKEN, ROLE = "AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"
URI, AUTHORITY = "AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"


@pytest.mark.parametrize(
    ("variables", "advice"),
    [
        ({}, "AWS_ACCESS_KEY_ID"),
        ({TOKEN: "x"}, ROLE),
        ({URI: "x"}, AUTHORITY),
        ({"AWS_SKIP_SIGNATURE": "false"}, "AWS_ACCESS_KEY_ID"),
        ({"AWS_METADATA_ENDPOINT": ""}, "is set, but empty"),
        ({"AWS_CONTAINER_CREDENTIALS_RELATIVE_URI": "", "AWS_METADATA_ENDPOINT": "x"}, "empty"),
        ({"AWS_ACCESS_KEY_ID": "x", TOKEN: "x"}, None),
        ({TOKEN: "x", ROLE: "x"}, None),
        ({URI: "x", AUTHORITY: "x"}, None),
        ({"AWS_SKIP_SIGNATURE": "True"}, None),
        ({"AWS_METADATA_ENDPOINT": "x"}, None),
    ],
)
def test_keys_are_sought_only_where_the_user_says(variables, advice):
    """No store is made here, since one that slipped past the guard would contact that address."""
    said = explain_missing_keys(variables)
    assert said is None if advice is None else advice in said


def test_no_store_is_made_without_keys(lite, monkeypatch):
    made = []
    monkeypatch.setattr("obstore.store.S3Store", lambda *given, **options: made.append(given))
    with pytest.raises(DatabaseError, match="set AWS_ACCESS_KEY_ID"):
        lite.init(arrays="s3://bucket/sky")
    assert made == []


def test_the_options_of_the_environment_reach_the_client(lite, bucket, s3_server, monkeypatch):
    monkeypatch.setenv("AWS_USER_AGENT", "observatory")
    lite.init(arrays=bucket)
    assert s3_server.agents == {"observatory"}


def test_a_prefix_with_data_behind_empty_folders_is_not_vacant(lite, bucket, s3_server):
    for key, body in ("sky/", b""), ("sky/a/", b""), ("sky/b/", b""), ("sky/b/m31.fits", b"data"):
        s3_server.put(bucket, key, body)
    with pytest.raises(UsageError, match="not empty"):
        lite.init(arrays=f"{bucket}/sky")


def test_packs_are_deleted_singly_and_frozen_ones_explained(lite, bucket, s3_server, data):
    lite.init(arrays=bucket)
    for n in range(2):
        lite.ingest(put(data / f"{n}.fits", image(n)))
    lite.forget("0.fits", yes=True)
    assert {"POST", "DELETE"} & {method for method, *_ in s3_server.requests} == {"DELETE"}
    (pack,) = (key for key in s3_server.objects(bucket) if key.endswith(".pack"))
    s3_server.objects(bucket)[pack].set_storage_class("DEEP_ARCHIVE")
    with pytest.raises(DatabaseError, match="Glacier"):
        lite.array("1.fits")


def test_a_chunk_of_a_later_pcodec_is_no_damage_and_stops_no_other_file(lite, data, tmp_path):
    lite.ingest(put(data / "a.fits", image(1, (100, 100))), put(data / "b.fits", frame("M1", 1)))
    ((digest, chunk),) = execute(lite, "SELECT * FROM store_chunks WHERE length(data) > 9999")
    # These bytes are the version of pcodec's format.
    later = chunk[5:].replace(b"\4\1", b"\5\1", 1)
    later = b"\0" + zlib.crc32(later).to_bytes(4) + later
    execute(lite, "UPDATE store_chunks SET data = ? WHERE digest = ?", later, digest)
    with pytest.raises(IncompleteError, match="a.fits: .*newer pcodec"):
        lite.export(to=tmp_path / "out")
    with pytest.raises(ArchiveError, match="newer pcodec"):
        lite.verify()
    assert (os.listdir(tmp_path / "out"), count(lite, "store_suspects")) == (["b.fits"], 0)


def test_an_old_sqlite_is_named_before_anything_is_made(tmp_path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 29, 0))
    sqlite_file._require_recent_sqlite.cache_clear()
    with pytest.raises(DatabaseError, match="older than 3.30"):
        Archive(tmp_path / "archive.db").init()
    assert tree(tmp_path) == {}


def test_a_path_that_postgresql_cannot_index_stops_no_other_file(cluster, data):
    deep = data.joinpath(*(os.urandom(100).hex() for _ in range(15)))
    put(deep / "deep.fits", frame("M1", 1))
    put(data / "plain.fits", frame("M2", 2))
    with Archive(cluster.new_database()) as sky:
        ((path, reason),) = sky.ingest(data).faults
        assert path.endswith("deep.fits") and "cannot index a path" in reason
        assert names(sky.files()) == ["plain.fits"]
        assert names(sky.verify(data, originals=True)) == ["deep.fits"]


def test_a_latin1_database_is_refused_and_an_earlier_one_explained(cluster, data, monkeypatch):
    cluster.execute("CREATE DATABASE latin ENCODING LATIN1 TEMPLATE template0")
    put(data / "α Dra.fits", frame("M1", 1))
    put(data / "plain.fits", frame("M2", 2))
    with Archive(cluster.url("latin")) as sky:
        with pytest.raises(DatabaseError, match="encoding LATIN1.*createdb -E UTF8"):
            sky.ingest(data)
        monkeypatch.setattr("archive.store.db.database._require_unicode", lambda _: None)
        ((_, reason),) = sky.ingest(data).faults
        assert "encoding lacks a character" in reason and names(sky.files()) == ["plain.fits"]
    cluster.drop(cluster.url("latin"))
