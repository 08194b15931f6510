"""The files and the observations that match some filters."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import groupby, islice

import sqlalchemy as sa

from archive.errors import NotFoundError
from archive.model.filters import Cone, Filters
from archive.model.results import FileEntry, Hit
from archive.query import conditions
from archive.query.cards import Test
from archive.sky import footprints, positions
from archive.store import aliases, listings, schema
from archive.store.session import Session

Order = tuple[sa.ColumnElement, ...]

_SEEN, _FILE, _VERSION = schema.observations.c, schema.files.c, schema.versions.c
_IN_FILE = (_VERSION.version, _SEEN.part, _SEEN.row.nulls_first(), _SEEN.id)
BY_TIME: Order = (_SEEN.mjd_start.nulls_last(), _FILE.path, *_IN_FILE)
_BY_PATH: Order = (_FILE.path, _FILE.id)
BY_FILE: Order = (*_BY_PATH, *_IN_FILE)

_HIT_COLUMNS = len(listings.OBSERVATIONS.selected_columns)
_IN_CONE = listings.OBSERVATIONS.add_columns(_SEEN.id, _SEEN.footprint)  # for the exact test
_ONE_FILE = listings.FILES.where(_FILE.id == sa.bindparam("file_id"))
_NEWEST_FIRST: Order = (*_BY_PATH, listings.IS_CURRENT.desc(), _VERSION.version.desc())
_CONTENT = schema.contents.c.id == _VERSION.content_id
_ARCHIVED = listings.VERSIONS.select_from(
    schema.files.join(schema.versions, listings.FINDABLE).outerjoin(schema.contents, _CONTENT)
)
_ANY = listings.VERSIONS.select_from(
    schema.files.outerjoin(schema.versions, listings.FINDABLE).outerjoin(schema.contents, _CONTENT)
)
_KEY = (_VERSION.file_id, _VERSION.version)
_ONE_VERSION = _ARCHIVED.where(*(column == sa.bindparam(column.name) for column in _KEY))
_MOST_ROWS = 2**62
_ROUNDING = 1e-12  # degrees; so that a radius of zero finds an exact position


@lru_cache(maxsize=256)
def _statement(query: sa.Select, tests: tuple[Test, ...], order: Order, limited: bool) -> sa.Select:
    query = query.where(*tests).order_by(*order)
    return query.limit(sa.bindparam("limit", type_=sa.BigInteger)) if limited else query


def _rows(
    session: Session,
    query: sa.Select,
    tests: Iterable[Test],
    values: conditions.Values,
    order: Order,
    limit: int | None = None,
) -> Iterator[sa.Row]:
    if limit is not None:
        values["limit"] = min(int(limit), _MOST_ROWS)
    return session.stream(_statement(query, tuple(tests), order, limit is not None), **values)


def _candidates(
    session: Session, query: sa.Select, filters: Filters, order: Order, limit: int | None = None
) -> Iterator[sa.Row]:
    values: conditions.Values = {}
    tests = conditions.on_observations(session, filters, values)
    return _rows(session, query, tests, values, order, limit)


def _within(session: Session, cone: Cone, rows: Iterable[sa.Row]) -> Iterator[tuple[sa.Row, float]]:
    """The rows that touch a cone, each with its separation in arcseconds."""
    centre = positions.vector(cone.ra, cone.dec)
    for row in rows:
        place = aliases.position_of(session, row.id) if row.ra is None else (row.ra, row.dec)
        if place:
            distance = positions.between(centre, positions.vector(*place))
            if distance <= cone.radius + _ROUNDING or (
                row.footprint and footprints.touches(row.footprint, centre, cone.radius)
            ):
                yield row, distance * 3600


def _hit(row: sa.Row, separation: float | None = None) -> Hit:
    """From a row that has further columns."""
    hit = Hit(*row[:_HIT_COLUMNS])
    hit.separation = separation
    return hit


def hits(
    session: Session, filters: Filters, limit: int | None = None, order: Order = BY_TIME
) -> Iterator[Hit]:
    if filters.cone is None:
        rows = _candidates(session, listings.OBSERVATIONS, filters, order, limit)
        return (Hit(*row) for row in rows)
    found = _within(session, filters.cone, _candidates(session, _IN_CONE, filters, order))
    return (_hit(row, separation) for row, separation in islice(found, limit))


def by_key(
    session: Session, filters: Filters, key: sa.ColumnElement[int]
) -> Iterator[tuple[int | None, Iterator[Hit]]]:
    """The matching observations for each value of a key, in its order, with NULL last."""
    label = key.label("key")
    query = _IN_CONE.add_columns(label)
    rows = _candidates(session, query, filters, (label.nulls_last(), _SEEN.id))
    if filters.cone:
        rows = (row for row, _ in _within(session, filters.cone, rows))
    for value, group in groupby(rows, lambda row: row.key):
        yield value, map(_hit, group)


def entry(session: Session, file_id: int) -> FileEntry:
    row = session.first(_ONE_FILE, file_id=file_id) if abs(file_id) < 2**63 else None
    if row is None:
        raise NotFoundError(f"the archive has no file with the id {file_id}")
    return FileEntry(*row)


def _having_observations(session: Session, filters: Filters, values: conditions.Values) -> Test:
    """A file that stands for a pixel matches it even with no observation there."""
    keys = sa.select(*_KEY).correlate(None)
    tests = conditions.on_observations(session, filters, values)
    found = [keys.select_from(listings.OBSERVED).where(*tests)]
    if filters.pixel and not replace(filters, pixel=None).on_observations:
        own = conditions.on_files(filters, values, lookup=False)
        found.append(keys.where(listings.FINDABLE, conditions.FILE_OVERLAPS_PIXEL, *own))
    return sa.tuple_(*_KEY).in_(sa.union(*found).subquery().select())


def _in_cone(session: Session, filters: Filters) -> Iterator[FileEntry]:
    found = hits(session, filters, order=_NEWEST_FIRST)
    for (file_id, version), _ in groupby(found, lambda hit: (hit.file_id, hit.version)):
        yield FileEntry(*session.execute(_ONE_VERSION, file_id=file_id, version=version).one())


def versions(session: Session, filters: Filters) -> Iterator[FileEntry]:
    """Each findable version that matches, in order of path. A file may have none, or several."""
    if filters.cone:
        return _in_cone(session, filters)
    values: conditions.Values = {}
    if filters.on_observations:
        tests = [_having_observations(session, filters, values)]
    else:
        tests = conditions.on_files(filters, values, lookup=True)
    # An outer join would keep the database from starting at the matching cards.
    query = _ARCHIVED if filters.on_observations or filters.conditions else _ANY
    return (FileEntry(*row) for row in _rows(session, query, tests, values, _NEWEST_FIRST))


def entries(session: Session, filters: Filters, limit: int | None = None) -> Iterator[FileEntry]:
    """The matching files, each once, in order of path."""
    if filters.on_content or filters.not_kinds or filters.version or filters.current:
        by_file = groupby(versions(session, filters), lambda file: file.id)
        return (next(group) for _, group in islice(by_file, limit))
    values: conditions.Values = {}
    tests = conditions.on_files(filters, values, lookup=True)
    return (
        FileEntry(*row) for row in _rows(session, listings.FILES, tests, values, _BY_PATH, limit)
    )


def archived(session: Session, filters: Filters) -> Iterator[tuple[int, int]]:
    """The file's id and the number of each findable version that matches."""
    return ((file.id, file.version) for file in versions(session, filters) if file.version)
