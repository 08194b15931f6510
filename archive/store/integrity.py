"""Checks on the store, and notes of what failed them."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, zip_longest

import sqlalchemy as sa

from archive.errors import DatabaseError
from archive.model.observations import Observation
from archive.store import observations, schema
from archive.store.database import Database
from archive.store.schema import contents, files, versions
from archive.store.session import MEMBERS, Session

_OBSERVATION = schema.observations.c
_OF_CONTENT = _OBSERVATION.content_id == sa.bindparam("content_id")
_INDEXED = (
    sa.select(_OBSERVATION.id, *_OBSERVATION[observations.COLUMNS])
    .where(_OF_CONTENT)
    .order_by(_OBSERVATION.id)
)
_OTHER_NAMES = schema.other_names.select().where(
    schema.other_names.c.observation_id == _OBSERVATION.id, _OF_CONTENT
)


def suspects(session: Session) -> set[int]:
    """The contents that failed a check, and were not healed since."""
    return set(session.column(schema.suspects.select()))


def mark_suspect(database: Database, content_ids: Iterable[int]) -> None:
    """Have the next ingest read the originals again, though they seem unchanged."""
    if rows := [{"content_id": content_id} for content_id in sorted(set(content_ids))]:
        with suppress(DatabaseError), database.write() as session:  # it may be read-only
            session.each(session.upsert(schema.suspects).on_conflict_do_nothing(), rows)


def clear_suspects(database: Database, content_ids: Sequence[int]) -> None:
    if content_ids:
        with suppress(DatabaseError), database.write() as session:
            cleared = schema.suspects.c.content_id.in_(MEMBERS)
            session.among(schema.suspects.delete().where(cleared), content_ids)


def broken_entries(session: Session) -> Sequence[sa.Row]:
    """The `id`, `path` and `version` of each entry that leads nowhere."""
    of_file = versions.c.file_id == files.c.id
    current = sa.exists().where(
        of_file, versions.c.version == files.c.version, versions.c.content_id == files.c.content_id
    )
    without_version = sa.select(*files.c["id", "path", "version"]).where(
        files.c.status.in_(["stored", "indexed"]), ~current
    )
    without_content = sa.select(files.c.id, files.c.path, versions.c.version).where(
        of_file, ~sa.exists().where(contents.c.id == versions.c.content_id)
    )
    without_file = sa.select(
        versions.c.file_id, sa.literal("(a file whose entry is lost)"), versions.c.version
    ).where(~sa.exists().where(of_file))
    return session.all(sa.union(without_version, without_content, without_file))


def broken_pages(session: Session) -> list[str]:
    """SQLite has no page checksums, so its own check of pages and indexes is run too."""
    if session.postgres:
        return []
    return [line for line in session.run("PRAGMA integrity_check(10)").scalars() if line != "ok"]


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
    for other in session.all(_OTHER_NAMES, content_id=content_id):
        others.setdefault(other.observation_id, {})[other.name_key] = other.name
    fresh = chain.from_iterable(observations.in_batches(found))
    agreed = True
    # To the end, so that reading the fresh ones checks all the rows behind them.
    for row, entry in zip_longest(session.stream(_INDEXED, content_id=content_id), fresh):
        if row is None or entry is None:
            agreed = False
        elif agreed:
            observation_id, *stored = row
            agreed = others.get(observation_id, {}) == (entry.other_names or {}) and (
                tuple(stored) == entry.values or all(map(_close, stored, entry.values))
            )
    return agreed
