"""This module records which package added each kind, so that an error can name a missing one."""

from __future__ import annotations

import json
from collections.abc import Mapping

import sqlalchemy as sa

from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.schema import contents, files

# Both settings map kinds to packages. This one keeps every kind that was ever installed.
_EVER = "packages"
_LAST = "packages at the last ingest"


def _get(session: Session, name: str) -> dict[str, str]:
    return json.loads(settings.get(session, name) or "{}")


def recorded(session: Session) -> dict[str, str]:
    """Return the package of each added kind that was ever installed during an ingest."""
    return _get(session, _EVER)


def holds(session: Session, kind: str) -> bool:
    return session.value(sa.select(sa.exists().where(contents.c.kind == kind)))


def record(database: Database, installed: Mapping[str, str]) -> None:
    """Record the installed packages before an ingest.

    If there is a new kind, the files that were unrecognised are marked to be read again.
    """
    with database.read() as session:
        last = _get(session, _LAST)
    if last == installed:
        return
    with database.write(alone=True) as session:
        settings.put(session, _EVER, json.dumps({**recorded(session), **installed}))
        settings.put(session, _LAST, json.dumps(installed))
        if installed.keys() - last.keys():
            session.execute(files.update().filter_by(fault="unrecognised").values(ctime_ns=None))


def copy(source: Session, target: Session) -> None:
    if known := settings.get(source, _EVER):
        settings.put(target, _EVER, known)
