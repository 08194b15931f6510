"""This module checks the store's consistency, and records the contents that failed a check."""

from __future__ import annotations

import logging
import math
import struct
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain, zip_longest

import sqlalchemy as sa

from archive.errors import DatabaseError, IntegrityError
from archive.model.ingest_report import FAULT_STATUSES
from archive.store import schema
from archive.store.catalogue import damaged_reads
from archive.store.catalogue.files import Version, is_version_sealed
from archive.store.db.database import Database
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session
from archive.store.index import observations
from archive.store.schema import files, versions
from archive.system.paths import join_path, path_as_text, split_path

log = logging.getLogger("archive")

_CHECK_FILES = f"PRAGMA integrity_check({files.name})"
_PIXELS_KEY = "the pixels of positions"  # This is a key of `Session.cache`.
_OBSERVATION = schema.observations.c
_IS_OF_CONTENT = _OBSERVATION.content_id == sa.bindparam("content_id")
_STORED_OBSERVATIONS = (
    sa.select(_OBSERVATION.id, *_OBSERVATION[observations.COLUMNS])
    .where(_IS_OF_CONTENT, _OBSERVATION.label_key == sa.bindparam("label_key"))
    .order_by(_OBSERVATION.id)
)
_ALL_OBSERVATIONS = Lookup(
    sa.select(*_OBSERVATION[("content_id", "label_key", "id", *observations.COLUMNS)]),
    *_OBSERVATION["content_id", "id"],
)
_OTHER_NAMES = Lookup(
    sa.select(schema.other_names, _OBSERVATION.content_id).where(
        schema.other_names.c.observation_id == _OBSERVATION.id
    ),
    _OBSERVATION.content_id,
)
_OUTDATED = Lookup(schema.outdated.select(), schema.outdated.c.content_id)
_HISTORY = Lookup(
    sa.select(versions, *schema.contents.c["kind", "complete"]).outerjoin_from(
        versions, schema.contents, schema.contents.c.id == versions.c.content_id
    ),
    *versions.c["file_id", "version"],
)


def list_suspects(session: Session) -> set[int]:
    """Return the ids of the suspect contents, which failed a check and were not healed since."""
    return set(session.column(schema.suspects.select()))


def mark_suspect(database: Database, content_ids: Iterable[int]) -> None:
    """Mark contents as suspect, so that the next ingest reads their originals even if unchanged."""
    if rows := [{"content_id": content_id} for content_id in sorted(set(content_ids))]:
        # The database may be read-only.
        with suppress(DatabaseError), database.write() as session:
            session.execute_many(session.upsert(schema.suspects).on_conflict_do_nothing(), rows)


def clear_suspects(database: Database, content_ids: Sequence[int]) -> None:
    if content_ids:
        with suppress(DatabaseError), database.write() as session:
            cleared = schema.suspects.c.content_id.in_(MEMBERS)
            session.execute_for_members(schema.suspects.delete().where(cleared), content_ids)


def _select_versions_without_file() -> sa.Select:
    of_file = versions.c.file_id == files.c.id
    return sa.select(versions.c.file_id).where(~sa.exists().where(of_file))


def is_catalogue_whole(session: Session) -> bool:
    """Return whether a listing would show every file, whichever index of the table it uses."""
    if not session.postgres and session.run(_CHECK_FILES).scalar() != "ok":
        return False
    return session.first(_select_versions_without_file().limit(1)) is None


def correct_damaged_path(session: Session, version: Version, path: str) -> Version:
    """Return a version with its true path.

    A file's entry holds its path twice: as text, and as a folder and a name. If the two differ, the
    SQL index on folder and name decides.
    """
    if version.label == path:
        return version
    at_place = sa.select(files.c.id).filter_by(folder=version.folder, name=version.name)
    if session.value(at_place) == version.file_id:
        return version
    folder, name = split_path(path.encode())
    return version._replace(folder=folder, name=name)


def read_version_history(session: Session, file_id: int) -> Sequence[sa.Row]:
    """Return a file's versions in order, with the `kind` and `complete` of their contents."""
    return _HISTORY.read(session, file_id)


def explain_entry_fault(file: sa.Row, history: Sequence[sa.Row]) -> str | None:
    """Return how a file's entry contradicts itself or its versions, or None if it does not."""
    if file.path != path_as_text(join_path(file.folder, file.name)):
        return "its path was changed in the catalogue"
    current = next((row for row in history if row.version == file.version), None)
    if current is None:
        return (
            "its current version is lost" if history or file.status not in FAULT_STATUSES else None
        )
    if any(row.kind is None for row in history):
        return "the content of one of its versions is lost"
    for row in history:
        if not is_version_sealed(row):
            return f"the time, compression or history of version {row.version} was changed"
    if file.kind != current.kind:
        return "its kind was changed in the catalogue"
    status = "stored" if current.complete else "indexed"
    if (file.content_id, file.status) != (current.content_id, status):
        return "its entry disagrees with its current version"
    findable = sorted(row.lineage for row in history if row.findable)
    if not current.findable or findable != sorted({row.lineage for row in history}):
        return "its versions disagree on which of them searches should find"
    return None


def find_broken_pages(session: Session) -> list[str]:
    """Return what SQLite's own check of pages and indexes finds, since it has no page checksums."""
    if session.postgres:
        return []
    try:
        with damaged_reads.contain_damage(session):
            lines = session.run("PRAGMA integrity_check(10)").scalars().all()
    except IntegrityError:
        return ["some of its pages cannot be read"]
    return [" ".join(line.split()) for line in lines if line != "ok"]


def _is_close(stored: object, fresh: object) -> bool:
    if isinstance(stored, float) and isinstance(fresh, int | float):
        return math.isclose(stored, fresh, rel_tol=1e-12, abs_tol=1e-9)
    if isinstance(stored, bytes) and isinstance(fresh, bytes) and len(stored) == len(fresh):
        corners = zip(
            *(struct.iter_unpack("<f", packed) for packed in (stored, fresh)), strict=True
        )
        return all(abs(a - b) < 1e-4 for (a,), (b,) in corners)
    return stored == fresh


def _read_observations(session: Session, content_id: int, label_key: int) -> Iterable[Sequence]:
    """Return the id and the values of each stored observation."""
    ahead = _ALL_OBSERVATIONS.find_ahead(session, content_id)
    if ahead is None:
        return session.stream(_STORED_OBSERVATIONS, content_id=content_id, label_key=label_key)
    return [values for _, key, *values in ahead if key == label_key]


def read_histories_ahead(session: Session, file_ids: Sequence[int]) -> None:
    _HISTORY.read_ahead(session, file_ids)


def read_index_ahead(session: Session, content_ids: Sequence[int]) -> None:
    """Read ahead for `has_matching_observations` and `is_outdated`."""
    from archive.store.index import runs

    for lookup in (_OTHER_NAMES, _OUTDATED, runs.RUNS_OF_CONTENT):
        lookup.read_ahead(session, content_ids)
    stored = ((row.ra, row.dec) for row in _ALL_OBSERVATIONS.read_ahead(session, content_ids))
    positions = [
        (ra, dec) for ra, dec in stored if None not in (ra, dec) and math.isfinite(ra + dec)
    ]
    # These are computed afresh, so a damaged pixel in the index is still found.
    pixels = observations.find_pixels(positions)
    session.cache[_PIXELS_KEY] = dict(zip(positions, pixels, strict=True))


def has_matching_observations(
    session: Session, content_id: int, expected: observations.ObservationStream, label_key: int = 0
) -> bool:
    """Return whether the index holds the expected observations of a content.

    Numbers may differ in their last digits, as they do between processors.
    """
    from archive.store.index import runs

    other_names: dict[int, dict[str, tuple[str, bool | None]]] = {}
    for other in _OTHER_NAMES.read(session, content_id):
        other_names.setdefault(other.observation_id, {})[other.name_key] = (
            other.name,
            other.inferred,
        )
    run_comparer = runs.RunComparer(session, content_id, label_key)
    pixels = session.cache.get(_PIXELS_KEY, {})
    fresh = chain.from_iterable(observations.batch_index_entries(expected, run_comparer, pixels))
    agreed = True
    # The loop runs to the end even after a mismatch, since reading the fresh observations checks
    # all the rows behind them.
    for row, entry in zip_longest(_read_observations(session, content_id, label_key), fresh):
        if row is None or entry is None:
            agreed = False
        elif agreed:
            observation_id, *stored = row
            agreed = other_names.get(observation_id, {}) == entry.other_names and (
                tuple(stored) == entry.values or all(map(_is_close, stored, entry.values))
            )
    return agreed and run_comparer.matches_stored_runs


def is_outdated(session: Session, content_id: int) -> bool:
    """Return whether an interrupted upgrade has yet to rebuild a content's observations."""
    return bool(_OUTDATED.read(session, content_id))


def warn_if_outdated(session: Session) -> None:
    if count := session.count(schema.outdated):
        log.warning(
            "The upgrade is unfinished, so searches may miss %d files. "
            "`archive upgrade` continues it.",
            count,
        )
