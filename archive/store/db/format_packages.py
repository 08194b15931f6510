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
_ALL_PACKAGES_SETTING = "packages"
_LAST_PACKAGES_SETTING = "packages at the last ingest"


def _read_packages(session: Session, name: str) -> dict[str, str]:
    return json.loads(settings.get_setting(session, name) or "{}")


def recorded_packages(session: Session) -> dict[str, str]:
    """Return the package of each added kind that was ever installed during an ingest."""
    return _read_packages(session, _ALL_PACKAGES_SETTING)


def has_content_of_kind(session: Session, kind: str) -> bool:
    return session.value(sa.select(sa.exists().where(contents.c.kind == kind)))


def record_packages(database: Database, installed: Mapping[str, str]) -> None:
    """Record the installed packages before an ingest.

    If there is a new kind, the files that were unrecognised are marked to be read again.
    """
    with database.read() as session:
        last = _read_packages(session, _LAST_PACKAGES_SETTING)
    if last == installed:
        return
    with database.write(alone=True) as session:
        settings.put_setting(
            session, _ALL_PACKAGES_SETTING, json.dumps({**recorded_packages(session), **installed})
        )
        settings.put_setting(session, _LAST_PACKAGES_SETTING, json.dumps(installed))
        if installed.keys() - last.keys():
            session.execute(files.update().filter_by(fault="unrecognised").values(ctime_ns=None))


def copy_packages(source: Session, target: Session) -> None:
    if known := settings.get_setting(source, _ALL_PACKAGES_SETTING):
        settings.put_setting(target, _ALL_PACKAGES_SETTING, known)
