"""This module pairs one batch of targets with their candidates, as numpy arrays."""

from __future__ import annotations

from collections import defaultdict, namedtuple
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sqlalchemy as sa

from archive.model.filters import Filters, Target
from archive.model.observations import LooseMatch, to_list_with_none
from archive.query.filters import large_tables
from archive.query.filters.header_conditions import Test
from archive.query.filters.lookups import exclude_inferred_names
from archive.query.search import crossmatch_times, observations
from archive.query.search.hit_batches import find_hit_batches
from archive.sky import names, position_sets
from archive.store import schema
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import run_keys, selects
from archive.store.index.observations import REACH_DEGREES
from archive.store.index.run_keys import KeyFamily
from archive.store.names import aliases

_MAX_CANDIDATES = 250_000
_MAX_PAIRS = 4_000_000
_SEEKS_PER_CANDIDATE = (
    10  # Fetching a candidate costs about as much as this many lookups in an index.
)
_OBSERVATION, _ALIAS = schema.observations.c, schema.aliases.c
# This stands in for a detailed row of `observations.find_candidates`, and is quicker to read.
_Candidate = namedtuple("_Candidate", observations.DETAILED_COLUMNS)  # type: ignore[misc]


class _TooMany(Exception):
    pass


class _Pairs(NamedTuple):
    targets: np.ndarray
    rows: np.ndarray  # These are places in the list of candidates.
    separations: np.ndarray  # A separation is NaN if no position made the pair.


def _check_count(found: Sequence[int] | None) -> Sequence[int]:
    if found is None or len(found) > _MAX_CANDIDATES:
        raise _TooMany
    return found


def _read_in_cells(
    session: Session,
    wanted: sa.Column,
    pixel: sa.Column,
    cells: position_sets.CoveringPixels,
    *tests: Test,
) -> Sequence:
    """Return one column for the rows in some cells, or for all rows if that is quicker."""
    every = sa.select(wanted).where(pixel.is_not(None), *tests)
    few = min(len(cells.distinct) // _SEEKS_PER_CANDIDATE, _MAX_CANDIDATES)
    if len(found := session.column(every.limit(few + 1))) <= few:
        return found
    starts = set_parameters.integer_set_table(session.postgres, "starts")
    inside = pixel.between(starts.c.value, starts.c.value + ((1 << cells.shift) - 1))
    # With an inner join, SQLite may read all the cells for each row.
    joined = starts.outerjoin(pixel.table, sa.and_(inside, *tests))
    query = sa.select(wanted).select_from(joined).where(sa.func.coalesce(pixel, -1) >= 0)
    query = query.limit(_MAX_CANDIDATES + 1)
    given = set_parameters.encode_integer_set(
        session.postgres, (cells.distinct << cells.shift).tolist()
    )
    return _check_count(session.column(query, starts=given))


def _find_by_name(session: Session, name_keys: Sequence[str], narrow: bool = False) -> list[sa.Row]:
    """Return the `key` and the `id` of each observation that bears one of these names."""
    postgres, others, own = session.postgres, schema.other_names.c, schema.source_names.c
    holders: list[tuple[sa.ColumnElement, ...]] = [
        (_OBSERVATION.name_key, _OBSERVATION.id, sa.true()),
        (
            others.name_key,
            others.observation_id,
            sa.and_(sa.true(), *exclude_inferred_names(narrow)),
        ),
    ]
    values: dict[str, object] = {"keys": set_parameters.encode_text_set(postgres, name_keys)}
    if large_tables.has_large_tables(session):
        hashes = np.unique(np.fromiter(run_keys.hash_names(name_keys), "i8"))
        ids = _check_count(
            run_keys.find_sources_in_many_ranges(
                session, KeyFamily.NAME, hashes, 1, _MAX_CANDIDATES
            )
        )
        values["ids"] = set_parameters.encode_integer_set(postgres, ids)
        first = selects.PACKED.c.name_key, schema.sources.c.id
        for name, source in first, (own.name_key, own.source_id):
            holders.append(
                (name.concat(""), source, set_parameters.is_in_set(postgres, "ids", source))
            )
    found: list[sa.Row] = []
    for key, owner, narrowed in holders:
        query = sa.select(key.label("key"), owner.label("id")).where(narrowed)
        query = query.where(key.is_not(None), set_parameters.is_in_set(postgres, "keys", key))
        found += session.all(query.limit(_MAX_CANDIDATES + 1), **values)
    _check_count(range(len(found)))
    return found


def _find_placed(
    session: Session,
    centres: position_sets.PositionSet,
    radius: float,
    classes: Mapping[int, float],
    runs: bool,
) -> list[int]:
    ids: list[int] = []
    for number, reach in classes.items():
        of_class = _OBSERVATION.reach == number
        if session.first(
            sa.select(_OBSERVATION.id).where(of_class, _OBSERVATION.pixel.is_not(None)).limit(1)
        ):
            ids += _read_in_cells(
                session,
                _OBSERVATION.id,
                _OBSERVATION.pixel,
                centres.cells(radius + reach),
                of_class,
            )
    if runs:
        cells = centres.cells(radius)
        finer = cells.shift - run_keys.CELL_SHIFT
        lows = cells.distinct << finer
        ids += _check_count(
            run_keys.find_sources_in_many_ranges(
                session, KeyFamily.PLACE, lows, 1 << finer, _MAX_CANDIDATES
            )
        )
    return ids


def find_ids_near(
    session: Session,
    groups: Sequence[tuple[position_sets.PositionSet, float]],
    classes: Mapping[int, float],
    runs: bool,
) -> list[int] | None:
    """Return the ids of observations that may touch cones around some sets of positions.

    The result is None if there are too many. `classes` are the size classes of footprint to look
    in, each with its reach in degrees.
    """
    try:
        return sorted({n for group in groups for n in _find_placed(session, *group, classes, runs)})
    except _TooMany:
        return None


def _find_near(session: Session, centres: position_sets.PositionSet, radius: float) -> list[int]:
    """Return the ids of observations near the positions, with those that an alias places there."""
    ids = _find_placed(
        session,
        centres,
        radius,
        dict(enumerate(REACH_DEGREES)),
        large_tables.has_large_tables(session),
    )
    if aliases.has_aliases(session):
        there = _read_in_cells(session, _ALIAS.name_key, _ALIAS.pixel, centres.cells(radius))
        ids += [row.id for row in _find_by_name(session, there)] if there else []
    return ids


def _map_keys_to_targets(
    session: Session, targets: Sequence[Target], narrow: bool
) -> dict[str, list[int]]:
    """Return the numbers of the targets that ask for each key, as a name or as an alias of one."""
    numbers = [n for n, target in enumerate(targets) for _ in target.names]
    asking = defaultdict(list)
    given = names.object_name_keys([name for target in targets for name in target.names])
    for number, key in zip(numbers, given, strict=True):
        for meant in names.expand_key(key, narrow=narrow):
            asking[meant].append(number)
    if asking and aliases.has_aliases(session):
        for group in aliases.find_key_groups(session, list(asking)):
            together = [number for key in group for number in asking.get(key, ())]
            asking.update(dict.fromkeys(group, together))
    return asking


def _pair_by_position(
    session: Session,
    filters: Filters,
    centres: position_sets.PositionSet,
    radius: float,
    rows: Sequence[sa.Row],
) -> _Pairs:
    places = [observations.get_position(session, row) or (np.nan, np.nan) for row in rows]
    ra, dec = np.array(places).reshape(-1, 2).T
    if filters.narrow:
        ra = np.where([(row.loose or 0) & LooseMatch.POSITION for row in rows], np.nan, ra)
    found = centres.around(ra, dec, radius + observations.ROUNDING_DEGREES, _MAX_PAIRS)
    if found is None:
        raise _TooMany
    members, numbers, count = [found[0]], [found[1]], len(found[0])
    for n, row in enumerate(rows):
        if row.footprint and not np.isnan(ra[n]) and observations.get_footprint(row, filters):
            members.append(centres.touching(row.footprint, radius))
            numbers.append(np.full(len(members[-1]), n))
            if (count := count + len(members[-1])) > _MAX_PAIRS:
                raise _TooMany
    targets, row_places = np.concatenate(members), np.concatenate(numbers)
    separations = 3600 * centres.distances(targets, ra[row_places], dec[row_places])
    return _Pairs(centres.numbers[targets], row_places, separations)


def _pair_by_names(
    filters: Filters, asking: dict[str, list[int]], named: Sequence[sa.Row], rows: Sequence[sa.Row]
) -> _Pairs:
    askers: dict[int, list[int]] = defaultdict(list)
    for one in named:
        askers[one.id] += asking[one.key]
    found: list[tuple[int, int]] = []
    for n, row in enumerate(rows if askers else ()):
        if not (filters.narrow and (row.loose or 0) & LooseMatch.NAME):
            found += [(number, n) for number in askers.get(row.id, ())]
        if len(found) > _MAX_PAIRS:
            raise _TooMany
    targets, row_places = np.array(found, "i8").reshape(-1, 2).T
    return _Pairs(targets, row_places, np.full(len(found), np.nan))


def _fetch_candidates(session: Session, filters: Filters, ids: Iterable[int]) -> list[sa.Row]:
    listed_ids = replace(filters, observation_ids=_check_count(sorted(ids)))
    rows: list[Any] = []
    for batch in find_hit_batches(session, listed_ids, _Candidate._fields):
        rows += map(_Candidate._make, batch.rows())
        if len(rows) >= 2 * _MAX_CANDIDATES:
            raise _TooMany
    return rows


def _find_pairs_in_time(
    session: Session,
    filters: Filters,
    centres: position_sets.PositionSet,
    radius: float,
    windows: np.ndarray,
) -> tuple[list[sa.Row], list[_Pairs]]:
    """Pair windows of time with observations, which must lie near the centres if there are any."""
    ids = crossmatch_times.find_ids_during(session, windows, _MAX_CANDIDATES)
    if ids is None and len(centres):
        ids = _find_near(session, centres, radius)
    rows = _fetch_candidates(session, filters, set(_check_count(ids)))
    if filters.narrow:
        rows = [row for row in rows if not (row.loose or 0) & LooseMatch.TIME]
    spans = np.array([(row.mjd_start, row.mjd_end) for row in rows], float).reshape(-1, 2)
    spans[:, 1] = np.fmax(*spans.T)
    if len(centres):
        near = _pair_by_position(session, filters, centres, radius, rows)
        (lows, highs), (starts, ends) = windows[near.targets].T, spans[near.rows].T
        overlaps = (starts < highs) & (ends > lows)
        return rows, [_Pairs(*(column[overlaps] for column in near))]
    if (found := crossmatch_times.pair_overlapping(windows, spans, _MAX_PAIRS)) is None:
        raise _TooMany
    return rows, [_Pairs(*found, np.full(len(found[0]), np.nan))]


def _find_pairs(
    session: Session,
    filters: Filters,
    targets: Sequence[Target],
    radius: float,
    windows: np.ndarray | None,
) -> tuple[list[sa.Row], list[_Pairs]]:
    centres = position_sets.PositionSet(
        [target.position for target in targets], run_keys.CELL_ORDER
    )
    if windows is not None:
        return _find_pairs_in_time(session, filters, centres, radius, windows)
    asking = _map_keys_to_targets(session, targets, filters.narrow)
    named = _find_by_name(session, list(asking), filters.narrow) if asking else []
    ids = {row.id for row in named}.union(
        _find_near(session, centres, radius) if len(centres) else ()
    )
    rows = _fetch_candidates(session, filters, ids)
    found = [_pair_by_position(session, filters, centres, radius, rows)] if len(centres) else []
    return rows, [*found, _pair_by_names(filters, asking, named, rows)]


def pair_targets(
    session: Session,
    filters: Filters,
    targets: Sequence[Target],
    radius: float,
    windows: np.ndarray | None,
) -> Iterator[tuple[int, sa.Row, float | None]] | None:
    """Return the pairs as `crossmatch.match_targets` orders them, or None if they are too many."""
    try:
        rows, found = _find_pairs(session, filters, targets, radius, windows)
    except _TooMany:
        return None
    every = _Pairs(*map(np.concatenate, zip(*found, strict=True)))
    _, once = np.unique(every.targets * len(rows) + every.rows, return_index=True)
    order = once[np.lexsort((np.isnan(every.separations[once]), every.targets[once]))]
    pieces = np.array_split(order, len(order) // 10_000 + 1)
    return (
        pair
        for piece in pieces
        for pair in zip(
            every.targets[piece].tolist(),
            map(rows.__getitem__, every.rows[piece].tolist()),
            to_list_with_none(every.separations[piece]),
            strict=True,
        )
    )
