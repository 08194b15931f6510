"""This module checks that the search index holds the observations that a content gives."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Sequence
from itertools import chain, zip_longest

import sqlalchemy as sa

from archive.store import schema
from archive.store.db.lookups import Lookup
from archive.store.db.session import Session
from archive.store.index import observations, runs

_PIXELS_KEY = "the pixels of positions"  # This is a key of `Session.cache`.
_OBSERVATION = schema.observations.c
_OBSERVATIONS = Lookup(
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
    rows = _OBSERVATIONS.stream(session, content_id)
    return (values for _, key, *values in rows if key == label_key)


def read_index_ahead(session: Session, content_ids: Sequence[int]) -> None:
    """Read ahead for `has_matching_observations` and `is_outdated`."""
    for lookup in (_OTHER_NAMES, _OUTDATED, runs.RUNS_OF_CONTENT):
        lookup.read_ahead(session, content_ids)
    stored = ((row.ra, row.dec) for row in _OBSERVATIONS.read_ahead(session, content_ids))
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
