"""This module pairs one batch of targets with their candidates, as numpy arrays."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import sqlalchemy as sa

from archive.model.filters import Filters, Target
from archive.model.observations import Loose, listed
from archive.query.filters import large_tables
from archive.query.filters.header_conditions import Test
from archive.query.filters.lookups import is_believed
from archive.query.search import observations
from archive.sky import names, position_sets
from archive.store import schema
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import run_keys, selects
from archive.store.index.observations import REACH_DEGREES
from archive.store.index.run_keys import Family
from archive.store.names import aliases

_MOST_CANDIDATES = 250_000
_MOST_PAIRS = 4_000_000
_SEEKS_IN_A_ROW = 10  # Fetching a candidate costs about as much as this many lookups in an index.
_SEEN, _ALIAS = schema.observations.c, schema.aliases.c


class _TooMany(Exception):
    pass


class _Pairs(NamedTuple):
    targets: np.ndarray
    rows: np.ndarray  # These are places in the list of candidates.
    separations: np.ndarray  # A separation is NaN if a name made the pair.


def _bounded(found: Sequence[int] | None) -> Sequence[int]:
    if found is None or len(found) > _MOST_CANDIDATES:
        raise _TooMany
    return found


def _in_cells(
    session: Session, wanted: sa.Column, pixel: sa.Column, cells: position_sets.Cells, *tests: Test
) -> Sequence:
    """Return one column for the rows in some cells, or for all rows if that is quicker."""
    every = sa.select(wanted).where(pixel.is_not(None), *tests)
    few = min(len(cells.distinct) // _SEEKS_IN_A_ROW, _MOST_CANDIDATES)
    if len(found := session.column(every.limit(few + 1))) <= few:
        return found
    starts = set_parameters.table(session.postgres, "starts")
    inside = pixel.between(starts.c.value, starts.c.value + ((1 << cells.shift) - 1))
    # With an inner join, SQLite may read all the cells for each row.
    joined = starts.outerjoin(pixel.table, sa.and_(inside, *tests))
    query = sa.select(wanted).select_from(joined).where(sa.func.coalesce(pixel, -1) >= 0)
    query = query.limit(_MOST_CANDIDATES + 1)
    given = set_parameters.value(session.postgres, (cells.distinct << cells.shift).tolist())
    return _bounded(session.column(query, starts=given))


def _by_name(session: Session, name_keys: Sequence[str], narrow: bool = False) -> list[sa.Row]:
    """Return the `key` and the `id` of each observation that bears one of these names."""
    postgres, others, own = session.postgres, schema.other_names.c, schema.source_names.c
    holders: list[tuple[sa.ColumnElement, ...]] = [
        (_SEEN.name_key, _SEEN.id, sa.true()),
        (
            others.name_key,
            others.observation_id,
            sa.and_(sa.true(), *is_believed(narrow)),
        ),
    ]
    values: dict[str, object] = {"keys": set_parameters.texts(postgres, name_keys)}
    if large_tables.exist(session):
        hashes = np.unique(np.fromiter(run_keys.of_names(name_keys), "i8"))
        ids = _bounded(run_keys.find_many(session, Family.NAME, hashes, 1, _MOST_CANDIDATES))
        values["ids"] = set_parameters.value(postgres, ids)
        first = selects.PACKED.c.name_key, schema.sources.c.id
        for name, source in first, (own.name_key, own.source_id):
            holders.append((name.concat(""), source, set_parameters.holds(postgres, "ids", source)))
    found: list[sa.Row] = []
    for key, owner, narrowed in holders:
        query = sa.select(key.label("key"), owner.label("id")).where(narrowed)
        query = query.where(key.is_not(None), set_parameters.holds(postgres, "keys", key))
        found += session.all(query.limit(_MOST_CANDIDATES + 1), **values)
    _bounded(range(len(found)))
    return found


def _placed(
    session: Session,
    centres: position_sets.Crowd,
    radius: float,
    classes: Mapping[int, float],
    runs: bool,
) -> list[int]:
    ids: list[int] = []
    for number, reach in classes.items():
        of_class = _SEEN.reach == number
        if session.first(sa.select(_SEEN.id).where(of_class, _SEEN.pixel.is_not(None)).limit(1)):
            ids += _in_cells(
                session, _SEEN.id, _SEEN.pixel, centres.cells(radius + reach), of_class
            )
    if runs:
        cells = centres.cells(radius)
        finer = cells.shift - run_keys.CELL_SHIFT
        lows = cells.distinct << finer
        ids += _bounded(
            run_keys.find_many(session, Family.PLACE, lows, 1 << finer, _MOST_CANDIDATES)
        )
    return ids


def placed_near(
    session: Session,
    groups: Sequence[tuple[position_sets.Crowd, float]],
    classes: Mapping[int, float],
    runs: bool,
) -> list[int] | None:
    """Return the ids of observations that may touch cones around some sets of positions.

    The result is None if there are too many. `classes` are the size classes of footprint to look
    in, each with its reach in degrees.
    """
    try:
        return sorted({n for group in groups for n in _placed(session, *group, classes, runs)})
    except _TooMany:
        return None


def _near(session: Session, centres: position_sets.Crowd, radius: float) -> list[int]:
    """Return the ids of observations near the positions, with those that an alias places there."""
    ids = _placed(
        session, centres, radius, dict(enumerate(REACH_DEGREES)), large_tables.exist(session)
    )
    if aliases.exist(session):
        there = _in_cells(session, _ALIAS.name_key, _ALIAS.pixel, centres.cells(radius))
        ids += [row.id for row in _by_name(session, there)] if there else []
    return ids


def _asking(session: Session, targets: Sequence[Target], narrow: bool) -> dict[str, list[int]]:
    """Return the numbers of the targets that ask for each key, as a name or as an alias of one."""
    numbers = [n for n, target in enumerate(targets) for _ in target.names]
    asking = defaultdict(list)
    given = names.keys([name for target in targets for name in target.names])
    for number, key in zip(numbers, given, strict=True):
        for meant in names.meanings(key, narrow=narrow):
            asking[meant].append(number)
    if asking and aliases.exist(session):
        for group in aliases.groups(session, list(asking)):
            together = [number for key in group for number in asking.get(key, ())]
            asking.update(dict.fromkeys(group, together))
    return asking


def _by_position(
    session: Session,
    filters: Filters,
    centres: position_sets.Crowd,
    radius: float,
    rows: Sequence[sa.Row],
) -> _Pairs:
    places = [observations.place_of(session, row) or (np.nan, np.nan) for row in rows]
    ra, dec = np.array(places).reshape(-1, 2).T
    if filters.narrow:
        ra = np.where([(row.loose or 0) & Loose.POSITION for row in rows], np.nan, ra)
    found = centres.around(ra, dec, radius + observations.ROUNDING, _MOST_PAIRS)
    if found is None:
        raise _TooMany
    members, numbers, count = [found[0]], [found[1]], len(found[0])
    for n, row in enumerate(rows):
        if row.footprint and not np.isnan(ra[n]) and observations.footprint_of(row, filters):
            members.append(centres.touching(row.footprint, radius))
            numbers.append(np.full(len(members[-1]), n))
            if (count := count + len(members[-1])) > _MOST_PAIRS:
                raise _TooMany
    targets, row_places = np.concatenate(members), np.concatenate(numbers)
    separations = 3600 * centres.distances(targets, ra[row_places], dec[row_places])
    return _Pairs(centres.numbers[targets], row_places, separations)


def _by_names(
    filters: Filters, asking: dict[str, list[int]], named: Sequence[sa.Row], rows: Sequence[sa.Row]
) -> _Pairs:
    askers: dict[int, list[int]] = defaultdict(list)
    for one in named:
        askers[one.id] += asking[one.key]
    found: list[tuple[int, int]] = []
    for n, row in enumerate(rows if askers else ()):
        if not (filters.narrow and (row.loose or 0) & Loose.NAME):
            found += [(number, n) for number in askers.get(row.id, ())]
        if len(found) > _MOST_PAIRS:
            raise _TooMany
    targets, row_places = np.array(found, "i8").reshape(-1, 2).T
    return _Pairs(targets, row_places, np.full(len(found), np.nan))


def _find(
    session: Session, filters: Filters, targets: Sequence[Target], radius: float
) -> tuple[list[sa.Row], list[_Pairs]]:
    centres = position_sets.Crowd([target.position for target in targets], run_keys.ORDER)
    asking = _asking(session, targets, filters.narrow)
    named = _by_name(session, list(asking), filters.narrow) if asking else []
    ids = {row.id for row in named}.union(_near(session, centres, radius) if len(centres) else ())
    listed_ids = replace(filters, observation_ids=_bounded(sorted(ids)))
    rows = list(
        observations.candidates(session, listed_ids, observations.by_time, 2 * _MOST_CANDIDATES)
    )
    if len(rows) == 2 * _MOST_CANDIDATES:
        raise _TooMany
    found = [_by_position(session, filters, centres, radius, rows)] if len(centres) else []
    return rows, [*found, _by_names(filters, asking, named, rows)]


def pairs(
    session: Session, filters: Filters, targets: Sequence[Target], radius: float
) -> Iterator[tuple[int, sa.Row, float | None]] | None:
    """Return the pairs as `crossmatch.matches` orders them, or None if they are too many."""
    try:
        rows, found = _find(session, filters, targets, radius)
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
            listed(every.separations[piece]),
            strict=True,
        )
    )
