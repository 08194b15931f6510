"""This module counts how often a new file has relied on chunks that were already in a pack.

Such a file may add no pack, so a restored database could not tell from the packs that a later state
of it needs those chunks. The count is kept in the database and beside the packs. A database whose
own count is the lower one has been restored to an earlier state.
"""

from __future__ import annotations

import sqlalchemy as sa

from archive.store.chunks import pack_index
from archive.store.chunks.object_store import ObjectStore
from archive.store.db.session import Session
from archive.store.schema import settings

_FILE_NAME = "skyledger-reuse-count.txt"
_MAX_DIGITS = 18
REUSE_COUNT_SETTING = "reuse count"
_SELECT_COUNT = sa.select(settings.c.value).filter_by(name=REUSE_COUNT_SETTING)
_UPDATE_COUNT = settings.update().filter_by(name=REUSE_COUNT_SETTING)


def read_published_count(object_store: ObjectStore) -> int:
    digits = (object_store.read(_FILE_NAME, 0, _MAX_DIGITS) or b"").strip()
    return int(digits) if digits.isdigit() else 0


def read_database_count(session: Session) -> int:
    return int(session.value(_SELECT_COUNT) or 0)


def catch_up_count(session: Session, published: int, *, add: int = 0) -> None:
    """Raise the database's count to the published one, and add `add` to it.

    If the database was behind, all its packs are protected from deletion first.
    """
    initial = session.upsert(settings).values(name=REUSE_COUNT_SETTING, value="0")
    session.execute(initial.on_conflict_do_nothing())
    own = int(session.value(_SELECT_COUNT.with_for_update()))
    if own < published:
        pack_index.mark_packs_shared(session)
    session.execute(_UPDATE_COUNT, value=str(max(own, published) + add))


def publish_count(session: Session, object_store: ObjectStore) -> None:
    """Write the count that an earlier commit raised into the object store.

    The count's row stays locked against other writers until the transaction ends.
    """
    object_store.write(_FILE_NAME, [f"{session.value(_SELECT_COUNT.with_for_update())}\n".encode()])
