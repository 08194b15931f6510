"""How often a new file has relied on chunks that were already in a pack.

Such a file may add no pack, so a database that was put back could not tell from the packs that a
later state of it needs those chunks. The count is kept in the database and beside the packs, and a
database whose own count is the lower one has been put back.
"""

from __future__ import annotations

import sqlalchemy as sa

from archive.store.chunks import pack_index
from archive.store.chunks.object_store import Shelf
from archive.store.db.session import Session
from archive.store.schema import settings

_FILE = "skyledger-reuse-count.txt"
_MOST_DIGITS = 18
SETTING = "reuse count"
_OWN = sa.select(settings.c.value).filter_by(name=SETTING)
_SET = settings.update().filter_by(name=SETTING)


def count_on_shelf(shelf: Shelf) -> int:
    digits = (shelf.read(_FILE, 0, _MOST_DIGITS) or b"").strip()
    return int(digits) if digits.isdigit() else 0


def count_in_database(session: Session) -> int:
    return int(session.value(_OWN) or 0)


def catch_up_count(session: Session, on_shelf: int, *, add: int = 0) -> None:
    """Keep every pack if the database is behind its shelf, and then raise its count."""
    first = session.upsert(settings).values(name=SETTING, value="0")
    session.execute(first.on_conflict_do_nothing())
    own = int(session.value(_OWN.with_for_update()))
    if own < on_shelf:
        pack_index.keep_as_shared(session)
    session.execute(_SET, value=str(max(own, on_shelf) + add))


def publish_count(session: Session, shelf: Shelf) -> None:
    """Write the count that an earlier commit raised. Its row stays locked against other writers."""
    shelf.write(_FILE, [f"{session.value(_OWN.with_for_update())}\n".encode()])
