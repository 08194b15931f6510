"""Rebuild the observations from the stored rows, by today's rules."""

from __future__ import annotations

import os

import sqlalchemy as sa

from archive import formats
from archive.errors import IncompleteError, IntegrityError, MissingFormatError
from archive.formats import reading
from archive.query import kinds
from archive.store import contents, observations, recording, salvage, schema
from archive.store.database import Database
from archive.store.schema import files, versions
from archive.store.session import Session

_STEP = 50  # contents in a commit
_CONTENT_ID = schema.contents.c.id
_FIRST_PATH = (
    sa.select(sa.func.min(files.c.path))
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(versions.c.content_id == _CONTENT_ID)
)
_NEXT_CONTENTS = (
    sa.select(_CONTENT_ID, schema.contents.c.kind, _FIRST_PATH.label("label"))
    .where(_CONTENT_ID > sa.bindparam("last"))
    .order_by(_CONTENT_ID)
    .limit(_STEP)
)
_CURRENT_FILES = sa.select(*files.c["id", "name"]).filter_by(content_id=sa.bindparam("content_id"))


def _rebuild(session: Session, content_id: int, label: str) -> None:
    document = contents.load(session, content_id)
    observations.delete(session, content_id)
    observations.write_all(session, content_id, reading.observations(document, label))
    for file in session.all(_CURRENT_FILES, content_id=content_id):
        pixel = formats.of(document).healpix(document, os.fsdecode(file.name))
        recording.set_pixel(session, file.id, pixel)


def reindex(database: Database) -> int:
    """Returns the number of contents. One that fails keeps the observations that it had."""
    last, done, failures = 0, 0, []
    while True:
        with database.write(alone=True) as session:
            found = session.all(_NEXT_CONTENTS, last=last)
            for content in found:
                last = content.id
                try:
                    with salvage.contained(session, writing=True):
                        _rebuild(session, content.id, content.label)
                    done += 1
                except IntegrityError as error:
                    failures.append(f"{content.label}: {error}. Run `archive verify`")
                except MissingFormatError:
                    failures.append(f"{content.label}: {kinds.needs(session, content.kind)}")
        if not found:
            break
    if failures:
        raise IncompleteError(failures)
    return done
