"""This module finds single observations by name, place or time, through their SQL indexes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, partial

import sqlalchemy as sa

from archive.model.filters import Cone, Filters
from archive.query.filters import globs
from archive.query.filters.header_conditions import Test, Values
from archive.sky import healpix, names
from archive.store import schema
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.observations import REACH_DEGREES, SPAN_DAYS
from archive.store.names import aliases

KeyTest = Callable[[sa.ColumnElement], Test]  # It takes a column of name keys.

_SEEN, _FILE, _ALIAS = schema.observations.c, schema.files.c, schema.aliases.c
LAST_LETTER = "\U0010ffff"
_RANGES_STEP = 8  # Lists of ranges are padded to a multiple, so that a few statements serve all.
_NO_RANGE = (1, 0)


def real_parameter(name: str) -> sa.BindParameter[float]:
    return sa.bindparam(name, type_=sa.Double)


def _whole(name: str) -> sa.BindParameter[int]:
    return sa.bindparam(name, type_=sa.BigInteger)


def _ids(*tests: Test) -> sa.Select:
    return sa.select(_SEEN.id).where(*tests).correlate(None)


def _among(*lookups: sa.Select) -> Test:
    return _SEEN.id.in_(sa.union_all(*lookups))


# Names


def is_believed(narrow: bool) -> list[Test]:
    """Return the tests on an observation's other names.

    A narrow search leaves out inferred ones.
    """
    return [schema.other_names.c.inferred.is_(None)] if narrow else []


def by_names(keys: KeyTest, narrow: bool = False) -> tuple[sa.Select, sa.Select]:
    """Return two queries for the ids of observations: by their own names, and by other names."""
    others = schema.other_names.c
    return (
        _ids(_SEEN.name_key.is_not(None), keys(_SEEN.name_key)),
        sa.select(others.observation_id).where(keys(others.name_key), *is_believed(narrow)),
    )


def aliased(keys: KeyTest) -> sa.Select:
    """Return a query for the keys of all aliases of the objects whose keys pass a test."""
    groups = sa.select(_ALIAS.group_id).where(keys(_ALIAS.name_key)).correlate(None)
    return sa.select(_ALIAS.name_key).where(_ALIAS.group_id.in_(groups))


@cache
def _named_exactly(postgres: bool, narrow: bool) -> tuple[Test, sa.Select]:
    """Return the test for the parameter `name_keys`, and the query for the aliases of those."""
    listed = partial(set_parameters.holds, postgres, "name_keys")
    return _among(*by_names(listed, narrow)), aliased(listed)


def alike(column: sa.ColumnElement, patterns: Sequence[str]) -> list[Test]:
    """Return tests of which a matching key passes one. Many patterns share a test."""
    tests = []
    for group in globs.group_patterns(sorted(map(names.pattern, patterns))):
        prefixes, expressions = zip(*group, strict=True)
        end = max(prefix + LAST_LETTER for prefix in prefixes)
        matches = column.regexp_match("|".join(expressions))
        tests.append((column >= prefixes[0]) & (column < end) & matches)
    return tests


def _named_by_patterns(session: Session, patterns: Sequence[str], narrow: bool) -> Test:
    """Return the test for the patterns and for `name_keys`."""

    def own(column: sa.ColumnElement) -> Test:
        return sa.or_(
            set_parameters.holds(session.postgres, "name_keys", column), *alike(column, patterns)
        )

    if not aliases.exist(session):
        return _among(*by_names(own, narrow))
    return _among(*by_names(lambda column: own(column) | column.in_(aliased(own)), narrow))


def named(session: Session, filters: Filters, values: Values) -> Test:
    """Return the test for observations that bear one of the names, or an alias of one."""
    exact = (name for name in filters.names if not names.is_pattern(name))
    keys = [key for name in exact for key in names.query_keys(name, narrow=filters.narrow)]
    values["name_keys"] = set_parameters.texts(session.postgres, keys)
    if patterns := list(filter(names.is_pattern, filters.names)):
        return _named_by_patterns(session, patterns, filters.narrow)
    test, other_keys = _named_exactly(session.postgres, filters.narrow)
    if aliases.exist(session):
        keys += session.column(other_keys, name_keys=values["name_keys"])
        values["name_keys"] = set_parameters.texts(session.postgres, keys)
    return test


# Places


@cache
def _first_pixels() -> sa.Select:
    placed = sa.select(_SEEN.pixel).where(_SEEN.pixel.is_not(None)).order_by(_SEEN.pixel).limit(1)
    classes = range(len(REACH_DEGREES))
    return sa.select(*(placed.where(_SEEN.reach == n).scalar_subquery() for n in classes))


def reaches_held(session: Session) -> list[int]:
    """Return the size classes of footprint that the archive has."""
    if "reaches" not in session.cache:
        (found,) = session.all(_first_pixels())
        session.cache["reaches"] = [n for n, pixel in enumerate(found) if pixel is not None]
    return session.cache["reaches"]


def _give_ranges(name: str, ranges: list[tuple[int, int]], values: Values) -> int:
    """Put padded ranges into `values`, and return how many `_in_range` tests they need."""
    padded = ranges + [_NO_RANGE] * (-len(ranges) % _RANGES_STEP if ranges else 1)
    for n, (low, high) in enumerate(padded):
        values[f"{name}_low_{n}"], values[f"{name}_high_{n}"] = low, high
    return len(padded)


def _in_range(name: str, n: int, pixel: sa.ColumnElement) -> Test:
    return pixel.between(_whole(f"{name}_low_{n}"), _whole(f"{name}_high_{n}"))


@cache
def _in_cover(count: int, alias_count: int) -> Test:
    terms = (
        (_SEEN.reach == sa.bindparam(f"reach_{n}")) & _in_range("cover", n, _SEEN.pixel)
        for n in range(count)
    )
    lookups = [_ids(sa.or_(*terms))]
    if alias_count:
        placed = sa.or_(*(_in_range("alias", n, _ALIAS.pixel) for n in range(alias_count)))
        keys = sa.select(_ALIAS.name_key).where(placed)
        lookups += by_names(lambda column: column.in_(keys))
    return _among(*lookups)


def build_cone_lookup(session: Session, cone: Cone, values: Values) -> Test:
    """Return the test for observations that may touch a cone. The exact test comes afterwards."""
    reaches, ranges = list[int](), list[tuple[int, int]]()
    for reach in reaches_held(session):
        cover = healpix.cover(cone.ra, cone.dec, cone.radius + REACH_DEGREES[reach])
        reaches += [reach] * len(cover)
        ranges += cover
    count = _give_ranges("cover", ranges, values)
    values.update({f"reach_{n}": reaches[n] if n < len(reaches) else 0 for n in range(count)})
    if not aliases.exist(session):
        return _in_cover(count, 0)
    return _in_cover(count, _give_ranges("alias", healpix.cover(*cone), values))


_FIRST, _LAST = _whole("first_pixel"), _whole("last_pixel")
# These compare the pixel that a whole file stands for with the pixel that is asked for.
FILE_OVERLAPS_PIXEL = (
    (_FILE.healpix_first <= _LAST) & (_FILE.healpix_last >= _FIRST) & selects.IS_CURRENT
)


FILE_IN_PIXEL = _FILE.healpix_first.between(_FIRST, _LAST) & (_FILE.healpix_last <= _LAST)


# This gives the aliases that lie in the pixel, which place observations without a position.
PLACED_IN_PIXEL = sa.select(_ALIAS.name_key).where(_ALIAS.pixel.between(_FIRST, _LAST))


@cache
def build_pixel_tests(with_aliases: bool) -> tuple[Test, Test]:
    """Return the lookup for a pixel, and the plain test."""
    own = _SEEN.pixel.between(_FIRST, _LAST)
    classes = (own & (_SEEN.reach == reach) for reach in range(len(REACH_DEGREES)))
    whole = sa.select(_FILE.content_id).where(FILE_IN_PIXEL).correlate(None)
    lookups = [_ids(sa.or_(*classes)), _ids(_SEEN.content_id.in_(whole))]
    inside = own | (FILE_IN_PIXEL & selects.IS_CURRENT)
    if not with_aliases:
        return _among(*lookups), inside
    placed = by_names(lambda column: column.in_(PLACED_IN_PIXEL), narrow=True)
    return _among(*lookups, *placed), inside | (_SEEN.pixel.is_(None) & _among(*placed))


# Times


@cache
def build_time_lookup(or_night: bool) -> Test:
    """Return the lookup for a period.

    Each class of duration is searched only as far back as it can reach.
    """
    earliest, latest = real_parameter("earliest"), real_parameter("latest")
    classes = (
        (_SEEN.span == n) & _SEEN.mjd_start.between(earliest - days, latest)
        for n, days in enumerate(SPAN_DAYS)
    )
    own_night = [_ids(_SEEN.night == sa.bindparam("night"))] if or_night else []
    return _among(*own_night, _ids(sa.or_(*classes)))
