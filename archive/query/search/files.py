"""This module finds the files and the observations that match some filters."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import groupby, islice, starmap

import sqlalchemy as sa

from archive.errors import NotFoundError
from archive.model.columns import FILE_LAYOUT
from archive.model.filters import FIELDS_BY_SCOPE, Filters, Scope
from archive.model.results import FileEntry, Hit
from archive.model.status import FilePage
from archive.query.filters import large_tables
from archive.query.filters.file_conditions import build_file_tests
from archive.query.filters.header_conditions import Test, Values
from archive.query.filters.lookups import FILE_OVERLAPS_PIXEL
from archive.query.search import observations
from archive.query.search.column_order import Sort
from archive.query.search.observations import Order
from archive.store import schema
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.selects import Index

_Terms = tuple[sa.ColumnElement, ...]

_FILE, _VERSION = schema.files.c, schema.versions.c
_BY_PATH = (_FILE.path, _FILE.id)

_ONE_FILE = selects.FILES.where(_FILE.id == sa.bindparam("file_id"))
_NEWEST_FIRST = (*_BY_PATH, selects.IS_CURRENT.desc(), _VERSION.version.desc())
_CONTENT = schema.contents.c.id == _VERSION.content_id
_ARCHIVED = selects.VERSIONS.select_from(
    schema.files.join(schema.versions, selects.FINDABLE).outerjoin(schema.contents, _CONTENT)
)
_ANY = selects.VERSIONS.select_from(
    schema.files.outerjoin(schema.versions, selects.FINDABLE).outerjoin(schema.contents, _CONTENT)
)
_KEY = (_VERSION.file_id, _VERSION.version)
_ONE_VERSION = _ARCHIVED.where(*(column == sa.bindparam(column.name) for column in _KEY))
_MAX_ROWS = 2**62
_MAX_UNION_TERMS = 200  # SQLite allows 500 in one compound SELECT.


@lru_cache(maxsize=256)
def _build_statement(
    query: sa.Select, tests: tuple[Test, ...], order: _Terms, limited: bool
) -> sa.Select:
    query = query.where(*tests).order_by(*order)
    return query.limit(sa.bindparam("limit", type_=sa.BigInteger)) if limited else query


def _stream_rows(
    session: Session,
    query: sa.Select,
    tests: Iterable[Test],
    values: Values,
    order: _Terms,
    limit: int | None = None,
) -> Iterator[sa.Row]:
    if limit is not None:
        values["limit"] = min(int(limit), _MAX_ROWS)
    return session.stream(_build_statement(query, tuple(tests), order, limit is not None), **values)


def _resolve_targets(session: Session, filters: Filters) -> Filters:
    """Return the filters with their targets replaced by the ids of the observations that match."""
    if filters.targets is None:
        return filters
    from archive.query.search import crossmatch

    known = filters.targets, filters.narrow
    if known not in session.cache:
        alone = Filters(narrow=filters.narrow)
        found = crossmatch.match_targets(session, alone, filters.targets)
        session.cache[known] = sorted({row.id for _, row, _ in found})
    return replace(filters, targets=None, observation_ids=session.cache[known])


def find_matches(
    session: Session, filters: Filters, order: Order, sort: Sort = ()
) -> Iterator[tuple[sa.Row, float | None]]:
    """Yield what `observations.match_observations` yields, with targets and picks applied too."""
    resolved = _resolve_targets(session, filters)
    found = observations.match_observations(session, resolved, order, sort)
    if (picks := filters.picks) is None:
        return found
    found = found if picks.versions else iter(())
    return (match for match in found if observations.is_picked(match[0], picks))


def find_hits(
    session: Session,
    filters: Filters,
    limit: int | None = None,
    order: Order = observations.order_by_time,
    *,
    sort: Sort = (),
    by_chip: bool = False,
) -> Iterator[Hit]:
    """Yield the hits. If `by_chip` is set, one in a mosaic names the chip that the cone finds."""
    if filters.cone or filters.picks:
        build = partial(observations.build_hit, cone=filters.cone, by_chip=by_chip)
        return starmap(build, islice(find_matches(session, filters, order, sort), limit))
    filters = _resolve_targets(session, filters)
    rows = observations.find_candidates(session, filters, order, limit, sort=sort, detailed=False)
    return map(observations.build_hit, rows)


def group_hits_by_key(
    session: Session, filters: Filters, key: Callable[[Index], sa.ColumnElement[int]]
) -> Iterator[tuple[int | None, Iterator[Hit]]]:
    """Yield the matching observations for each value of a key, in its order, with NULL last."""

    def order(index: Index) -> Sequence[sa.ColumnElement]:
        return observations.replace_null(key(index), _MAX_ROWS), observations.replace_null(
            index.c.id, 0
        )

    for value, group in groupby(find_matches(session, filters, order), lambda match: match[0].by_0):
        yield (
            None if value == _MAX_ROWS else value,
            (observations.build_hit(row) for row, _ in group),
        )


def _newest_first(index: Index) -> Sequence[sa.ColumnElement]:
    return *_BY_PATH, sa.case((selects.IS_CURRENT, 0), else_=1), -_VERSION.version


def get_file_entry(session: Session, file_id: int) -> FileEntry:
    row = session.first(_ONE_FILE, file_id=file_id) if abs(file_id) < 2**63 else None
    if row is None:
        raise NotFoundError(f"the archive has no file with the id {file_id}")
    return FILE_LAYOUT.build_result(row)


def _build_has_observations_test(session: Session, filters: Filters, values: Values) -> Test:
    """Return the test that a version has a matching observation.

    A file that stands for a pixel matches that pixel even with no observation there.
    """
    keys = sa.select(*_KEY).correlate(None)
    leading = None
    by_cells_alone = filters.rows and not replace(filters, rows=()).on_observations
    if by_cells_alone and large_tables.has_large_tables(session):
        leading = large_tables.find_by_cells(session, filters, one_is_enough=True)
    branches = observations.build_branches(session, filters, values, leading)
    found = [keys.select_from(index.source).where(*tests) for index, tests in branches]
    if filters.pixel and not replace(filters, pixel=None).on_observations:
        own = build_file_tests(filters, values, lookup=False)
        found.append(keys.where(selects.FINDABLE, FILE_OVERLAPS_PIXEL, *own))
    while len(found) > 1:
        starts = range(0, len(found), _MAX_UNION_TERMS)
        found = [sa.union(*found[n : n + _MAX_UNION_TERMS]).subquery().select() for n in starts]
    return sa.tuple_(*_KEY).in_(found[0])


def _find_versions_in_cone(session: Session, filters: Filters) -> Iterator[FileEntry]:
    found = find_hits(session, filters, order=_newest_first)
    for (file_id, version), _ in groupby(found, lambda hit: (hit.file_id, hit.version)):
        yield FILE_LAYOUT.build_result(
            session.execute(_ONE_VERSION, file_id=file_id, version=version).one()
        )


def _select_versions(
    session: Session, filters: Filters, values: Values
) -> tuple[sa.Select, list[Test]]:
    """Return the query and the tests for filters that have no cone, targets or picks."""
    if filters.on_observations:
        return _ARCHIVED, [_build_has_observations_test(session, filters, values)]
    # An outer join would keep the database from starting at the matching cards.
    query = _ARCHIVED if filters.conditions else _ANY
    return query, build_file_tests(filters, values, lookup=True)


def find_versions(session: Session, filters: Filters) -> Iterator[FileEntry]:
    """Yield each findable version that matches, in order of path. A file may have several."""
    if picks := filters.picks:
        found = find_versions(session, replace(filters, picks=None)) if picks.versions else iter(())
        return (file for file in found if (file.id, file.version) in picks.versions)
    filters = _resolve_targets(session, filters)
    if filters.cone:
        return _find_versions_in_cone(session, filters)
    values: Values = {}
    query, tests = _select_versions(session, filters, values)
    return (
        FILE_LAYOUT.build_result(row)
        for row in _stream_rows(session, query, tests, values, _NEWEST_FIRST)
    )


def find_files(session: Session, filters: Filters, limit: int | None = None) -> Iterator[FileEntry]:
    """Yield each matching file once, in order of path."""
    if not filters.has_only(*FIELDS_BY_SCOPE[Scope.FILE]):
        by_file = groupby(find_versions(session, filters), lambda file: file.id)
        return (next(group) for _, group in islice(by_file, limit))
    values: Values = {}
    tests = build_file_tests(filters, values, lookup=True)
    return (
        FILE_LAYOUT.build_result(row)
        for row in _stream_rows(session, selects.FILES, tests, values, _BY_PATH, limit)
    )


def find_file_page(session: Session, filters: Filters, wanted: slice) -> FilePage:
    """Return a slice of what `find_files` yields, with its total. SQL counts, where it can."""
    if filters.cone or filters.targets:
        total, shown = 0, []
        for total, entry in enumerate(find_files(session, filters), 1):
            if wanted.start < total <= wanted.stop:
                shown.append(entry)
        return FilePage(shown, total)
    values: Values = {}
    query, tests = _select_versions(session, filters, values)
    count = query.where(*tests).with_only_columns(sa.func.count(_FILE.id.distinct()))
    total = session.value(count, **values)
    if total <= wanted.start:
        return FilePage([], total)
    found = find_files(session, filters, wanted.stop)
    return FilePage(list(islice(found, wanted.start, None)), total)


def find_version_keys(session: Session, filters: Filters) -> Iterator[tuple[int, int]]:
    """Yield the file's id and the number of each findable version that matches."""
    return ((file.id, file.version) for file in find_versions(session, filters) if file.version)
