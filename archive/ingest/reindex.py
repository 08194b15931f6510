"""Rebuild the observations from the stored rows, by today's rules."""

from __future__ import annotations

import os

from archive import formats
from archive.errors import IncompleteError, IntegrityError
from archive.store import catalogue, contents, observations
from archive.store.database import Database
from archive.store.session import Session

_STEP = 200  # contents in a commit


def _rebuild(session: Session, content_id: int, label: str) -> None:
    document = contents.load(session, content_id)
    observations.delete(session, content_id)
    observations.write_all(session, content_id, formats.observations(document, label))
    for file_id, name in session.all(
        "SELECT id, name FROM store_files WHERE content_id = ?", content_id
    ):
        catalogue.set_pixel(
            session, file_id, formats.of(document).healpix(document, os.fsdecode(name))
        )


def reindex(database: Database) -> int:
    """Returns the number of contents. A damaged one keeps the observations that it had."""
    last, done, failures = 0, 0, []
    while True:
        with database.write(alone=True) as session:
            found = session.all(
                "SELECT c.id, (SELECT MIN(f.path) FROM store_versions v JOIN store_files f ON "
                "f.id = v.file_id WHERE v.content_id = c.id) FROM store_contents c WHERE c.id > ? "
                f"ORDER BY 1 LIMIT {_STEP}",
                last,
            )
            for last, label in found:
                session.run("SAVEPOINT one")
                try:
                    _rebuild(session, last, label)
                    done += 1
                except IntegrityError as error:
                    session.run("ROLLBACK TO one")
                    failures.append(f"{label}: {error}. Run `archive verify`")
                session.run("RELEASE one")
        if not found:
            break
    if failures:
        raise IncompleteError(failures)
    return done
