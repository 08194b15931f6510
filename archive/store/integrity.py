"""Checks on the store, and notes of what failed them."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, zip_longest

from archive.errors import DatabaseError
from archive.model.observations import Observation
from archive.store import observations
from archive.store.database import Database
from archive.store.session import Session, quoted


def mark_suspect(database: Database, content_ids: Iterable[int]) -> None:
    """Have the next ingest read the originals again, though they seem unchanged."""
    if rows := [(content_id,) for content_id in sorted(set(content_ids))]:
        with suppress(DatabaseError), database.write() as session:  # it may be read-only
            session.each("INSERT INTO store_suspects VALUES (?) ON CONFLICT DO NOTHING", rows)


def clear_suspects(database: Database, content_ids: Sequence[int]) -> None:
    if content_ids:
        with suppress(DatabaseError), database.write() as session:
            session.among("DELETE FROM store_suspects WHERE content_id IN (*)", content_ids)


def broken_entries(session: Session) -> list[tuple[int, str, int | None]]:
    """The id, path and version of each entry that leads nowhere."""
    return session.all(
        "SELECT f.id, f.path, f.version FROM store_files f LEFT JOIN store_versions v ON "
        "v.file_id = f.id AND v.version = f.version AND v.content_id = f.content_id "
        "WHERE f.status IN ('stored', 'indexed') AND v.file_id IS NULL "
        "UNION SELECT f.id, f.path, v.version FROM store_versions v JOIN store_files f ON "
        "f.id = v.file_id LEFT JOIN store_contents c ON c.id = v.content_id WHERE c.id IS NULL "
        "UNION SELECT v.file_id, '(a file whose entry is lost)', v.version FROM store_versions v "
        "LEFT JOIN store_files f ON f.id = v.file_id WHERE f.id IS NULL"
    )


def broken_pages(session: Session) -> list[str]:
    """SQLite has no page checksums, so its own check of pages and indexes is run too."""
    if session.postgres:
        return []
    return [row[0] for row in session.all("PRAGMA integrity_check(10)") if row[0] != "ok"]


def _close(stored: object, fresh: object) -> bool:
    if isinstance(stored, float) and isinstance(fresh, int | float):
        return math.isclose(stored, fresh, rel_tol=1e-12, abs_tol=1e-9)
    if isinstance(stored, bytes) and isinstance(fresh, bytes) and len(stored) == len(fresh):
        corners = zip(
            *(struct.iter_unpack("<f", packed) for packed in (stored, fresh)), strict=True
        )
        return all(abs(a - b) < 1e-4 for (a,), (b,) in corners)
    return stored == fresh


def observations_agree(session: Session, content_id: int, found: Iterable[Observation]) -> bool:
    """Whether the index holds these, allowing for the last digit on another processor."""
    others: dict[int, dict[str, str]] = {}
    for number, key, name in session.all(
        "SELECT n.observation_id, n.name_key, n.name FROM store_observations o "
        "JOIN store_other_names n ON n.observation_id = o.id WHERE o.content_id = ?",
        content_id,
    ):
        others.setdefault(number, {})[key] = name
    stored = session.stream(
        f"SELECT id, {quoted(observations.COLUMNS)} FROM store_observations WHERE content_id = ? "
        "ORDER BY id",
        content_id,
    )
    fresh = chain.from_iterable(observations.in_batches(found))
    agreed = True
    for row, entry in zip_longest(stored, fresh):
        agreed = agreed and bool(row and entry) and others.get(row[0], {}) == (entry[1] or {})
        agreed = agreed and (row[1:] == entry[0] or all(map(_close, row[1:], entry[0])))
    return agreed
