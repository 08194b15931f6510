"""This module writes the index of observations.

An observation's duration (its span) and its footprint's size (its reach) each fall in a size class.
A search looks in each class only as far back, or as far out, as that class can reach, so a few huge
observations slow down no search.

The observations of a large table are stored separately, as runs (see `run_builder.py`).
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, groupby, islice
from typing import TYPE_CHECKING, NamedTuple

import sqlalchemy as sa

from archive.model import frame_types
from archive.model.observations import LooseMatch, Observation, ObservationColumns
from archive.sky import footprints, healpix, names
from archive.store import schema
from archive.store.db import bulk
from archive.store.db.session import Session

if TYPE_CHECKING:
    from archive.store.index.runs import RunComparer, RunWriter

ObservationStream = Iterable[Observation | ObservationColumns]
Position = tuple[float, float | None]

# These are the upper bounds of the size classes. They are part of the database format.
SPAN_DAYS = (*(8.0**n / 1024 for n in range(9)), 1e7)
REACH_DEGREES = (0.0, 1 / 16, 1 / 4, 1.0, 4.0, 16.0, 180.0)
# This is added to the reach class of a summary, so that no search by position finds it.
SUMMARY_REACH_OFFSET = 8

COLUMNS = (
    "part", "row", "object", "name_key", "ra", "dec", "reach", "pixel", "footprint", "mjd_start",
    "mjd_end", "span", "night", "longitude", "exposure", "band", "instrument", "wavelength_min",
    "wavelength_max", "resolving_power", "loose", "type", "product", "setup", "facility",
    "level", "dataset", "is_summary", "region", "diameter",
)  # fmt: skip
_OBSERVATIONS_PER_BATCH = 10_000
# The observations of a table with at least this many rows are stored as runs.
LARGE_TABLE_ROWS = 20_000

_OF_CONTENT = schema.observations.c.content_id == sa.bindparam("content_id")
_WITH_LABELS = _OF_CONTENT & (schema.observations.c.label_key == sa.bindparam("of_key"))


def _delete_names_of(condition: sa.ColumnElement[bool]) -> sa.Delete:
    ids = sa.select(schema.observations.c.id).where(condition)
    return schema.other_names.delete().where(schema.other_names.c.observation_id.in_(ids))


_DELETE = schema.observations.delete().where(_OF_CONTENT)
_DELETE_OUTDATED = schema.outdated.delete().filter_by(content_id=sa.bindparam("content_id"))
_DELETE_NAMES = _delete_names_of(_OF_CONTENT)


class OtherName(NamedTuple):
    name: str
    inferred: bool | None  # False is stored as NULL, which takes no room.


_NO_PIXELS: Mapping[Position, int] = {}
_NO_OTHERS: dict[str, OtherName] = {}


class IndexEntry(NamedTuple):
    """An index entry is one observation as it is stored."""

    values: tuple[object, ...]  # The values are in the order of COLUMNS.
    other_names: dict[str, OtherName]  # The keys are name keys.


def _other_names(observation: Observation, shown_key: str | None) -> dict[str, OtherName]:
    """Return the names besides the one shown, by key. A stated name outranks one inferred."""
    others = {names.object_name_key(name): OtherName(name, True) for name in observation.inferred}
    others |= {names.object_name_key(name): OtherName(name, None) for name in observation.names[1:]}
    return {key: other for key, other in others.items() if key != shown_key}


def _make_index_entry(observation: Observation, pixel: int | None) -> IndexEntry:
    key = reach = footprint = span = region = diameter = None
    name = (observation.names or observation.inferred or (None,))[0]
    end, loose = observation.mjd_end, observation.loose
    if name is not None:
        key = names.object_name_key(name)
        if not observation.names:
            loose |= LooseMatch.NAME
    if observation.ra is not None and observation.dec is not None:
        reach = 0
        if observation.footprint:
            reach_degrees = footprints.footprint_radius(
                observation.ra, observation.dec, observation.footprint
            )
            reach = bisect_left(REACH_DEGREES, reach_degrees)
            footprint = footprints.pack_footprint(observation.footprint, observation.chips)
        elif (radius := observation.field_radius) and observation.product == "image":
            reach, loose = bisect_left(REACH_DEGREES, radius), loose | LooseMatch.FOOTPRINT
            footprint = footprints.pack_guessed_circle(observation.ra, observation.dec, radius)
        reach += SUMMARY_REACH_OFFSET * observation.is_summary
    if footprint and observation.footprint and observation.dataset is not None:
        region, diameter = footprints.outline_footprint(footprint)
    if (start := observation.mjd_start) is not None:
        end = start if end is None or end < start else end
        span = min(bisect_left(SPAN_DAYS, end - start), len(SPAN_DAYS) - 1)
    values = (
        observation.part, observation.row, name, key, observation.ra, observation.dec, reach, pixel,
        footprint, start, end, span, observation.night, observation.longitude, observation.exposure,
        observation.band, observation.instrument, observation.wavelength_min,
        observation.wavelength_max, observation.resolving_power, int(loose) or None,
        observation.type, observation.product,
        observation.setup and frame_types.setup_to_json(observation.setup), observation.facility,
        observation.level, observation.dataset, observation.is_summary or None, region, diameter,
    )  # fmt: skip
    has_others = observation.names[1:] or observation.inferred
    return IndexEntry(values, _other_names(observation, key) if has_others else _NO_OTHERS)


def find_pixels(positions: Sequence[Position]) -> list[int]:
    return healpix.finest_pixels(*zip(*positions, strict=True)).tolist() if positions else []


def make_index_entries(
    observations: Sequence[Observation], known_pixels: Mapping[Position, int] = _NO_PIXELS
) -> list[IndexEntry]:
    """Return index entries. To find one pixel takes as long as many, hence `known_pixels`."""
    positions = [(one.ra, one.dec) for one in observations if one.ra is not None]
    are_known = all(position in known_pixels for position in positions)
    pixels = iter([known_pixels[one] for one in positions] if are_known else find_pixels(positions))
    return [
        _make_index_entry(item, None if item.ra is None else next(pixels)) for item in observations
    ]


def _is_large(item: Observation | ObservationColumns) -> bool:
    return isinstance(item, ObservationColumns) and item.total >= LARGE_TABLE_ROWS


def _expand_sources(items: ObservationStream) -> Iterator[Observation]:
    return chain.from_iterable(
        item.to_observations() if isinstance(item, ObservationColumns) else (item,)
        for item in items
    )


def collect_if_few(items: ObservationStream) -> list[Observation] | None:
    """Return the observations as a list, or None if they are too many to hold in memory."""
    collected: list[Observation] = []
    for item in items:
        if _is_large(item) or len(collected) > LARGE_TABLE_ROWS:
            return None
        collected += _expand_sources([item])
    return collected


def _build_runs(large: ObservationStream, runs: RunWriter | RunComparer) -> None:
    from archive.store.index.run_builder import RunBuilder

    run = None
    for sources in large:
        assert isinstance(sources, ObservationColumns)
        if run and not run.can_add(sources):
            runs.end(run)
            run = None
        run = run or RunBuilder(sources.shared)
        runs.add(run.add(sources))
    if run:
        runs.end(run)


def batch_index_entries(
    items: ObservationStream,
    runs: RunWriter | RunComparer,
    known_pixels: Mapping[Position, int] = _NO_PIXELS,
) -> Iterator[list[IndexEntry]]:
    """Yield index entries in batches. The sources of large tables are passed to `runs` instead."""
    for is_large, group in groupby(items, _is_large):
        if is_large:
            _build_runs(group, runs)
            continue
        remaining = _expand_sources(group)
        while batch := list(islice(remaining, _OBSERVATIONS_PER_BATCH)):
            yield make_index_entries(batch, known_pixels)


def insert_index_entries(
    session: Session, owners: Sequence[tuple[int, int]], batch: Sequence[IndexEntry]
) -> None:
    """Insert entries. `owners` has the id of the content and the label key for each."""
    first = session.allocate("observation", len(batch))
    rows = [(first + n, *owners[n], *entry.values) for n, entry in enumerate(batch)]
    names = "id", "content_id", "label_key", *COLUMNS
    bulk.insert_rows(session, schema.observations.name, names, rows)
    others = [
        (observation_id, key, *other)
        for observation_id, entry in enumerate(batch, first)
        for key, other in entry.other_names.items()
    ]
    columns = "observation_id", "name_key", *OtherName._fields
    bulk.insert_rows(session, schema.other_names.name, columns, others)


def index_observations(
    session: Session, content_id: int, items: ObservationStream, label_key: int = 0
) -> None:
    from archive.store.index import runs

    for batch in batch_index_entries(items, runs.RunWriter(session, content_id, label_key)):
        insert_index_entries(session, [(content_id, label_key)] * len(batch), batch)


def delete_observations(session: Session, content_id: int) -> None:
    """Delete all the observations of a content, with those that follow from labels."""
    from archive.store.index import runs

    runs.delete_runs(session, runs.RUNS_OF_CONTENT.read(session, content_id))
    session.execute(_DELETE_OUTDATED, content_id=content_id)
    session.execute(_DELETE_NAMES, content_id=content_id)
    session.execute(_DELETE, content_id=content_id)


def delete_labelled(session: Session, owners: Iterable[tuple[int, int]]) -> None:
    """Delete the observations that follow from labels, for these content ids and label keys."""
    from archive.store.index import runs

    wanted = {(content_id, label_key) for content_id, label_key in owners if label_key}
    of_contents = runs.RUNS_OF_CONTENT.read_several(session, sorted({one for one, _ in wanted}))
    runs.delete_runs(
        session, (run for run in of_contents if (run.content_id, run.label_key) in wanted)
    )
    values = [{"content_id": content_id, "of_key": key} for content_id, key in sorted(wanted)]
    session.execute_many(_delete_names_of(_WITH_LABELS), values)
    session.execute_many(schema.observations.delete().where(_WITH_LABELS), values)
