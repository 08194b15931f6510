"""This module keeps a checksum of the aliases, since no original file could restore them."""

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

ALIASES_DAMAGED = "its aliases were changed, but not by `archive names`"
_SELECT_ALIASES = aliases.select().order_by(aliases.c.name_key)


def read_alias_rows(session: Session) -> Sequence[sa.Row]:
    return session.all(_SELECT_ALIASES)


def checksum_aliases(alias_rows: Iterable[sa.Row]) -> int:
    """Return the checksum of these rows of aliases.

    All zeros count alike, since SQLite drops the sign of a zero and PostgreSQL does not.
    """
    spelled = ascii([[0 if value == 0 else value for value in row] for row in alias_rows])
    return int.from_bytes(hashlib.sha256(spelled.encode()).digest()[:16])


def renew_alias_checksum(session: Session) -> None:
    settings.put_setting(
        session, settings.ALIAS_SEAL, str(checksum_aliases(read_alias_rows(session)))
    )


def aliases_match_checksum(session: Session) -> bool:
    """Return whether the aliases can be read and match their checksum, if one is stored."""
    with suppress(IntegrityError), damaged_reads.contain_damage(session):
        return settings.get_setting(session, settings.ALIAS_SEAL) in (
            None,
            str(checksum_aliases(read_alias_rows(session))),
        )
    return False


@contextmanager
def change_aliases(session: Session) -> Iterator[None]:
    """Let the block change the aliases, and renew their checksum. Warn first if it was wrong."""
    if not aliases_match_checksum(session):
        log.warning(
            "%s: %s. Their present state is accepted as correct",
            session.database.name,
            ALIASES_DAMAGED,
        )
    yield
    renew_alias_checksum(session)


def restore_aliases(session: Session, copy: Session) -> None:
    """Restore the aliases from a backup.

    Aliases that the backup lacks are kept, unless the stored checksum shows that there were none.
    """
    in_copy = read_alias_rows(copy)
    if settings.get_setting(session, settings.ALIAS_SEAL) == str(checksum_aliases(in_copy)):
        session.execute(aliases.delete())
    else:
        log.warning("Aliases were added or removed after the copy: check `archive names list`.")
        delete_one = aliases.delete().where(aliases.c.name_key == sa.bindparam("key"))
        session.execute_many(delete_one, [{"key": row.name_key} for row in in_copy])
    session.execute_many(aliases.insert(), [row._asdict() for row in in_copy])
    renew_alias_checksum(session)
