"""Small facts about an archive as a whole, by name."""

from __future__ import annotations

import sqlalchemy as sa

from archive.store.db.session import Session
from archive.store.schema import settings

IDENTITY = "identity"  # random, and another in each copy
ALIAS_SEAL = "seal of the aliases"
REINDEXED = "reindexed"  # when; a backup that has another time takes the index anew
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
