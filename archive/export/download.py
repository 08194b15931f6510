"""A download is one regenerated file, for a stream that needs its name and size first."""

from __future__ import annotations

from functools import partial
from typing import IO

from archive import formats
from archive.errors import NotFoundError
from archive.export import unpacked_names
from archive.export.destinations import pour
from archive.formats.base import OPAQUE
from archive.model.results import Download
from archive.query import documents
from archive.store.catalogue.files import Version
from archive.store.db.database import Database
from archive.system.paths import readable


def _write(database: Database, version: Version, stream: IO[bytes]) -> None:
    with database.read() as session, documents.opened(session, version) as document:
        pour(documents.checked(document, version.sha256), stream, version.compression)


def prepare(database: Database, version: Version, *, decompress: bool) -> Download:
    if decompress or unpacked_names.is_written_unpacked(version):
        version = unpacked_names.unpacked(version)
    if not version.complete:
        raise NotFoundError(
            f"{version.label} was only indexed, so the archive does not hold its arrays"
        )
    name, write = readable(version.name), partial(_write, database, version)
    if version.compression:
        return Download(name, OPAQUE, None, write)
    known = formats.find(version.kind)
    return Download(name, known.media_type if known else OPAQUE, version.size, write)
