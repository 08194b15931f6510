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

_OBSERVATION, _FILE, _ALIAS = schema.observations.c, schema.files.c, schema.aliases.c
LAST_LETTER = "\U0010ffff"
_RANGES_STEP = 8  # Lists of ranges are padded to a multiple, so that a few statements serve all.
_NO_RANGE = (1, 0)


def make_real_parameter(name: str) -> sa.BindParameter[float]:
    return sa.bindparam(name, type_=sa.Double)


def _make_integer_parameter(name: str) -> sa.BindParameter[int]:
    return sa.bindparam(name, type_=sa.BigInteger)


def _select_ids(*tests: Test) -> sa.Select:
    return sa.select(_OBSERVATION.id).where(*tests).correlate(None)


def _has_id_in(*lookups: sa.Select) -> Test:
    return _OBSERVATION.id.in_(sa.union_all(*lookups))


# Names


def exclude_inferred_names(narrow: bool) -> list[Test]:
    """Return the tests on an observation's other names.

    A narrow search leaves out inferred ones.
    """
    return [schema.other_names.c.inferred.is_(None)] if narrow else []


def select_by_names(keys: KeyTest, narrow: bool = False) -> tuple[sa.Select, sa.Select]:
    """Return two queries for the ids of observations: by their own names, and by other names."""
    others = schema.other_names.c
    return (
        _select_ids(_OBSERVATION.name_key.is_not(None), keys(_OBSERVATION.name_key)),
        sa.select(others.observation_id).where(
            keys(others.name_key), *exclude_inferred_names(narrow)
        ),
    )


def select_alias_keys(keys: KeyTest) -> sa.Select:
    """Return a query for the keys of all aliases of the objects whose keys pass a test."""
    groups = sa.select(_ALIAS.group_id).where(keys(_ALIAS.name_key)).correlate(None)
    return sa.select(_ALIAS.name_key).where(_ALIAS.group_id.in_(groups))


@cache
def _build_exact_lookup(postgres: bool, narrow: bool) -> tuple[Test, sa.Select]:
    """Return the test for the parameter `name_keys`, and the query for the aliases of those."""
    listed = partial(set_parameters.is_in_set, postgres, "name_keys")
    return _has_id_in(*select_by_names(listed, narrow)), select_alias_keys(listed)


def build_pattern_tests(column: sa.ColumnElement, patterns: Sequence[str]) -> list[Test]:
    """Return tests of which a matching key passes one. Many patterns share a test."""
    tests = []
    for group in globs.group_patterns(sorted(map(names.wildcard_key_pattern, patterns))):
        prefixes, expressions = zip(*group, strict=True)
        end = max(prefix + LAST_LETTER for prefix in prefixes)
        matches = column.regexp_match("|".join(expressions))
        tests.append((column >= prefixes[0]) & (column < end) & matches)
    return tests


def _build_pattern_lookup(session: Session, patterns: Sequence[str], narrow: bool) -> Test:
    """Return the test for the patterns and for `name_keys`."""

    def own(column: sa.ColumnElement) -> Test:
        return sa.or_(
            set_parameters.is_in_set(session.postgres, "name_keys", column),
            *build_pattern_tests(column, patterns),
        )

    if not aliases.has_aliases(session):
        return _has_id_in(*select_by_names(own, narrow))
    return _has_id_in(
        *select_by_names(lambda column: own(column) | column.in_(select_alias_keys(own)), narrow)
    )


def build_name_lookup(session: Session, filters: Filters, values: Values) -> Test:
    """Return the test for observations that bear one of the names, or an alias of one."""
    exact = (name for name in filters.names if not names.has_name_wildcard(name))
    keys = [key for name in exact for key in names.query_keys(name, narrow=filters.narrow)]
    values["name_keys"] = set_parameters.encode_text_set(session.postgres, keys)
    if patterns := list(filter(names.has_name_wildcard, filters.names)):
        return _build_pattern_lookup(session, patterns, filters.narrow)
    test, other_keys = _build_exact_lookup(session.postgres, filters.narrow)
    if aliases.has_aliases(session):
        keys += session.column(other_keys, name_keys=values["name_keys"])
        values["name_keys"] = set_parameters.encode_text_set(session.postgres, keys)
    return test


# Places


@cache
def _first_pixels() -> sa.Select:
    placed = (
        sa.select(_OBSERVATION.pixel)
        .where(_OBSERVATION.pixel.is_not(None))
        .order_by(_OBSERVATION.pixel)
        .limit(1)
    )
    classes = range(len(REACH_DEGREES))
    return sa.select(*(placed.where(_OBSERVATION.reach == n).scalar_subquery() for n in classes))


def list_footprint_classes(session: Session) -> list[int]:
    """Return the size classes of footprint that the archive has."""
    if "reaches" not in session.cache:
        (found,) = session.all(_first_pixels())
        session.cache["reaches"] = [n for n, pixel in enumerate(found) if pixel is not None]
    return session.cache["reaches"]


def _bind_ranges(name: str, ranges: list[tuple[int, int]], values: Values) -> int:
    """Put padded ranges into `values`, and return how many `_in_range` tests they need."""
    padded = ranges + [_NO_RANGE] * (-len(ranges) % _RANGES_STEP if ranges else 1)
    for n, (low, high) in enumerate(padded):
        values[f"{name}_low_{n}"], values[f"{name}_high_{n}"] = low, high
    return len(padded)


def _in_range(name: str, n: int, pixel: sa.ColumnElement) -> Test:
    return pixel.between(
        _make_integer_parameter(f"{name}_low_{n}"), _make_integer_parameter(f"{name}_high_{n}")
    )


@cache
def _in_cover(count: int, alias_count: int) -> Test:
    terms = (
        (_OBSERVATION.reach == sa.bindparam(f"reach_{n}"))
        & _in_range("cover", n, _OBSERVATION.pixel)
        for n in range(count)
    )
    lookups = [_select_ids(sa.or_(*terms))]
    if alias_count:
        placed = sa.or_(*(_in_range("alias", n, _ALIAS.pixel) for n in range(alias_count)))
        keys = sa.select(_ALIAS.name_key).where(placed)
        lookups += select_by_names(lambda column: column.in_(keys))
    return _has_id_in(*lookups)


def build_cone_lookup(session: Session, cone: Cone, values: Values) -> Test:
    """Return the test for observations that may touch a cone. The exact test comes afterwards."""
    reaches, ranges = list[int](), list[tuple[int, int]]()
    for reach in list_footprint_classes(session):
        cover = healpix.cover_cone(cone.ra, cone.dec, cone.radius + REACH_DEGREES[reach])
        reaches += [reach] * len(cover)
        ranges += cover
    count = _bind_ranges("cover", ranges, values)
    values.update({f"reach_{n}": reaches[n] if n < len(reaches) else 0 for n in range(count)})
    if not aliases.has_aliases(session):
        return _in_cover(count, 0)
    return _in_cover(count, _bind_ranges("alias", healpix.cover_cone(*cone), values))


_FIRST, _LAST = _make_integer_parameter("first_pixel"), _make_integer_parameter("last_pixel")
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
    own = _OBSERVATION.pixel.between(_FIRST, _LAST)
    classes = (own & (_OBSERVATION.reach == reach) for reach in range(len(REACH_DEGREES)))
    whole = sa.select(_FILE.content_id).where(FILE_IN_PIXEL).correlate(None)
    lookups = [_select_ids(sa.or_(*classes)), _select_ids(_OBSERVATION.content_id.in_(whole))]
    inside = own | (FILE_IN_PIXEL & selects.IS_CURRENT)
    if not with_aliases:
        return _has_id_in(*lookups), inside
    placed = select_by_names(lambda column: column.in_(PLACED_IN_PIXEL), narrow=True)
    return _has_id_in(*lookups, *placed), inside | (
        _OBSERVATION.pixel.is_(None) & _has_id_in(*placed)
    )


# Times


@cache
def build_time_lookup(or_night: bool) -> Test:
    """Return the lookup for a period.

    Each class of duration is searched only as far back as it can reach.
    """
    earliest, latest = make_real_parameter("earliest"), make_real_parameter("latest")
    classes = (
        (_OBSERVATION.span == n) & _OBSERVATION.mjd_start.between(earliest - days, latest)
        for n, days in enumerate(SPAN_DAYS)
    )
    own_night = [_select_ids(_OBSERVATION.night == sa.bindparam("night"))] if or_night else []
    return _has_id_in(*own_night, _select_ids(sa.or_(*classes)))
