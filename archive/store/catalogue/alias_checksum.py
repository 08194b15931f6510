"""A check on the aliases, which no original can bring back."""

from __future__ import annotations

import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.store.catalogue import damaged_reads
from archive.store.db import settings
from archive.store.db.session import Session
from archive.store.schema import aliases

log = logging.getLogger("archive")

DAMAGED = "its aliases were changed, but not by `archive names`"
_ALL = aliases.select().order_by(aliases.c.name_key)


def rows(session: Session) -> Sequence[sa.Row]:
    return session.all(_ALL)


def of(found: Iterable[sa.Row]) -> int:
    """Equal on both databases, though SQLite drops the sign of a zero."""
    spelled = ascii([[0 if value == 0 else value for value in row] for row in found])
    return int.from_bytes(hashlib.sha256(spelled.encode()).digest()[:16])


def renew(session: Session) -> None:
    settings.put(session, settings.ALIAS_SEAL, str(of(rows(session))))


def holds(session: Session) -> bool:
    with suppress(IntegrityError), damaged_reads.contained(session):
        return settings.get(session, settings.ALIAS_SEAL) in (None, str(of(rows(session))))
    return False


@contextmanager
def changing(session: Session) -> Iterator[None]:
    if not holds(session):
        log.warning("%s: %s. They are now taken as they are", session.database.name, DAMAGED)
    yield
    renew(session)


def restore(session: Session, copy: Session) -> None:
    """Put the copy's back. Others stay, unless the seal shows that there were none."""
    theirs = rows(copy)
    if settings.get(session, settings.ALIAS_SEAL) == str(of(theirs)):
        session.execute(aliases.delete())
    else:
        log.warning("Aliases were added or removed after the copy: check `archive names list`.")
        gone = aliases.delete().where(aliases.c.name_key == sa.bindparam("key"))
        session.each(gone, [{"key": row.name_key} for row in theirs])
    session.each(aliases.insert(), [row._asdict() for row in theirs])
    renew(session)
