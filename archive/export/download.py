"""This module gives one stored file without writing it: as a download, or as an open file."""

from __future__ import annotations

from concurrent.futures import Executor
from functools import partial
from typing import IO, BinaryIO, cast

from archive import formats
from archive.errors import NotFoundError
from archive.export import unpacked_names
from archive.export.destinations import write_compressed
from archive.formats.base import OPAQUE_MEDIA_TYPE
from archive.model.blobs import BlobFile
from archive.model.results import Download
from archive.query import documents
from archive.query.ranges import CheckedFile
from archive.store.catalogue.files import Version
from archive.store.db.database import Database
from archive.system.paths import decode_path, path_as_text


def _write_version(database: Database, version: Version, stream: IO[bytes]) -> None:
    with database.read() as session, documents.open_document(session, version) as document:
        write_compressed(
            documents.verified_pieces(document, version.sha256), stream, version.compression
        )


def _require_arrays(version: Version) -> None:
    if not version.complete:
        raise NotFoundError(
            f"{version.label} was only indexed, so the archive does not hold its arrays"
        )


def open_version(
    database: Database, version: Version, prefetcher: Executor | None = None
) -> BinaryIO:
    _require_arrays(version)
    name = decode_path(unpacked_names.unpacked_version(version).name)
    return cast(BinaryIO, BlobFile(CheckedFile(database, version, prefetcher), name))


def prepare_download(database: Database, version: Version, *, decompress: bool) -> Download:
    if decompress or unpacked_names.is_written_unpacked(version):
        version = unpacked_names.unpacked_version(version)
    _require_arrays(version)
    name, write = path_as_text(version.name), partial(_write_version, database, version)
    if version.compression:
        return Download(name, OPAQUE_MEDIA_TYPE, None, write)
    known = formats.find_format(version.kind)
    media_type = known.media_type if known else OPAQUE_MEDIA_TYPE
    return Download(name, media_type, version.size, write, version.sha256, version.number)
