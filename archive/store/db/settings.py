"""This module stores small facts about an archive as a whole, as named text values."""

from __future__ import annotations

import sqlalchemy as sa

from archive.store.db.session import Session
from archive.store.schema import settings

IDENTITY = "identity"  # The identity is random, and each copy has its own.
ALIAS_SEAL = "seal of the aliases"
# This is the time of the last reindex. A backup that has another time copies the index again.
REINDEXED = "reindexed"
_VALUE = sa.select(settings.c.value).where(settings.c.name == sa.bindparam("name"))


def get(session: Session, name: str) -> str | None:
    return session.value(_VALUE, name=name)


def identity(session: Session) -> str:
    return get(session, IDENTITY) or ""


def put(session: Session, name: str, value: str) -> None:
    remove(session, name)
    session.execute(settings.insert(), name=name, value=value)


def remove(session: Session, name: str) -> None:
    session.execute(settings.delete().where(settings.c.name == name))
