"""This module stores small facts about an archive as a whole, as named text values."""

from __future__ import annotations

import sqlalchemy as sa

from archive.store.db.session import Session
from archive.store.schema import settings

IDENTITY = "identity"  # The identity is random, and each copy has its own.
ALIAS_SEAL = "seal of the aliases"
# This is the time of the last reindex. A backup that has another time copies the index again.
REINDEXED = "reindexed"
_SELECT_VALUE = sa.select(settings.c.value).where(settings.c.name == sa.bindparam("name"))


def get_setting(session: Session, name: str) -> str | None:
    return session.value(_SELECT_VALUE, name=name)


def archive_identity(session: Session) -> str:
    return get_setting(session, IDENTITY) or ""


def put_setting(session: Session, name: str, value: str) -> None:
    remove_setting(session, name)
    session.execute(settings.insert(), name=name, value=value)


def remove_setting(session: Session, name: str) -> None:
    session.execute(settings.delete().where(settings.c.name == name))
