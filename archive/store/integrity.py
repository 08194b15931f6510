"""Checks on the store, and notes of what failed them."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

from archive.errors import DatabaseError
from archive.store.database import Database


def mark_suspect(database: Database, content_ids: Iterable[int]) -> None:
    """Have the next ingest read the originals again, though they seem unchanged."""
    if rows := [(content_id,) for content_id in sorted(set(content_ids))]:
        with suppress(DatabaseError), database.write() as session:  # it may be read-only
            session.each("INSERT INTO store_suspects VALUES (?) ON CONFLICT DO NOTHING", rows)
