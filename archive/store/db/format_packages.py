"""The packages that added kinds to this archive, so that it can name one that is missing."""

from __future__ import annotations

import json
from collections.abc import Mapping

import sqlalchemy as sa

from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.schema import contents, files

_EVER = "packages"  # by kind
_LAST = "packages at the last ingest"


def _get(session: Session, name: str) -> dict[str, str]:
    return json.loads(settings.get(session, name) or "{}")


def recorded(session: Session) -> dict[str, str]:
    return _get(session, _EVER)


def holds(session: Session, kind: str) -> bool:
    return session.value(sa.select(sa.exists().where(contents.c.kind == kind)))


def record(database: Database, installed: Mapping[str, str]) -> None:
    """Before an ingest. With a new kind, the files that were unrecognised are read again."""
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
