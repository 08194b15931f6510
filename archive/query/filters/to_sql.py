"""Filters as tests on files, and on the observations that are indexed one by one.

The most selective filter is written as a lookup in its index, and the others as plain tests, so
that neither database has a plan to guess.

Building a test would take as long as the search itself. So each is built once, with parameters,
and a function that gives one puts the values of its parameters into `values`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import TypeVar

import sqlalchemy as sa

from archive.model.filters import Cone, Filters
from archive.model.observations import Loose
from archive.query.filters import globs, header_conditions, lacks
from archive.query.filters.header_conditions import Test
from archive.sky import healpix, names, times
from archive.store import schema
from archive.store.catalogue.files import below
from archive.store.db import set_parameters
from archive.store.db.session import Session
from archive.store.index import selects
from archive.store.index.observations import REACH_DEGREES, SPAN_DAYS
from archive.store.index.selects import Index
from archive.store.names import aliases

T = TypeVar("T")
Values = dict[str, object]
KeyTest = Callable[[sa.ColumnElement], Test]  # on a column of name keys

_SEEN, _FILE, _ALIAS = schema.observations.c, schema.files.c, schema.aliases.c
FOREVER = 1e9  # days
_ENDLESS = 1e300  # nm
LAST_LETTER = "\U0010ffff"
_RANGES_STEP = 8  # ranges of pixels are padded to a multiple, so that few statements serve all
_NO_RANGE = (1, 0)
_MAX_PATTERN_TESTS = 16  # PostgreSQL keeps only 32 regular expressions compiled.


def _real(name: str) -> sa.BindParameter[float]:
    return sa.bindparam(name, type_=sa.Double)


def _whole(name: str) -> sa.BindParameter[int]:
    return sa.bindparam(name, type_=sa.BigInteger)


def _several(name: str) -> sa.BindParameter[str]:
    """Return a parameter for a few fixed choices. Whatever users may list goes through `sets`."""
    return sa.bindparam(name, expanding=True)


def _any_of(tests: Sequence[Test]) -> Test:
    """Join tests by OR as a balanced tree, since SQLite refuses a chain of 1,000."""
    if not (half := len(tests) // 2):
        return tests[0]
    return _any_of(tests[:half]).bool_op("OR")(_any_of(tests[half:])).self_group()


def _pattern_groups(patterns: Sequence[T]) -> list[Sequence[T]]:
    """Divide patterns among a few regular expressions, since PostgreSQL refuses a huge one."""
    step = len(patterns) // _MAX_PATTERN_TESTS + 1
    return [patterns[start : start + step] for start in range(0, len(patterns), step)]


def _ids(*tests: Test) -> sa.Select:
    return sa.select(_SEEN.id).where(*tests).correlate(None)


def _among(*lookups: sa.Select) -> Test:
    return _SEEN.id.in_(sa.union_all(*lookups))


# Files

_OF_IDS = _FILE.id.in_(sa.bindparam("file_ids", expanding=True, literal_execute=True))
_OF_KINDS = selects.KIND.in_(_several("kinds"))
_NOT_OF_KINDS = sa.func.coalesce(selects.KIND, "").not_in(_several("not_kinds"))
_OF_STATUSES = selects.STATUS.in_(_several("statuses")) | (
    _FILE.fault.in_(_several("statuses")) & selects.IS_CURRENT
)
_OF_VERSION = schema.versions.c.version == _whole("version")
_PARTS = schema.parts.alias("tabular").c
_WITH_TABLES = sa.exists().where(
    _PARTS.content_id == schema.versions.c.content_id, _PARTS.layout_id.is_not(None)
)


@cache
def _at_paths(n: int) -> Test:
    return _FILE.path.regexp_match(sa.bindparam(f"paths_{n}", type_=sa.Text))


@cache
def _lacking_any(roles: tuple[str, ...]) -> Test:
    return sa.or_(*(lacks.lacks(schema.versions.c.content_id, role) for role in roles))


def on_files(filters: Filters, values: Values, *, lookup: bool) -> list[Test]:
    tests: list[Test] = []
    for name, given, test in (
        ("file_ids", filters.file_ids, _OF_IDS),
        ("kinds", filters.kinds, _OF_KINDS),
        ("not_kinds", filters.not_kinds, _NOT_OF_KINDS),
        ("statuses", filters.statuses, _OF_STATUSES),
        ("version", filters.version, _OF_VERSION),
    ):
        if given:
            values[name] = given
            tests.append(test)
    if filters.with_tables:
        tests.append(_WITH_TABLES)
    if filters.lacks:
        tests.append(_lacking_any(filters.lacks))
    if filters.current:
        tests.append(selects.IS_CURRENT)
    if filters.folders:
        tests.append(_any_of([below(folder) for folder in filters.folders]))
    # The one that probably matches the fewest cards goes first, as the lookup.
    ordered = sorted(
        filters.conditions, key=lambda c: (c.operator != "=", c.operator[0] not in "<>")
    )
    for n, condition in enumerate(ordered):
        first = lookup and (n == 0 or filters.broad) and not filters.file_ids
        tests.append(header_conditions.test(condition, n, values, lookup=first))
    if filters.globs:
        groups = _pattern_groups(filters.globs)
        values.update({f"paths_{n}": globs.paths(group) for n, group in enumerate(groups)})
        tests.append(_any_of([_at_paths(n) for n in range(len(groups))]))
    return tests


# Names


def is_believed(narrow: bool) -> list[Test]:
    """Of an observation's other name. A narrow search leaves out those that were inferred."""
    return [schema.other_names.c.inferred.is_(None)] if narrow else []


def by_names(keys: KeyTest, narrow: bool = False) -> tuple[sa.Select, sa.Select]:
    others = schema.other_names.c
    return (
        _ids(_SEEN.name_key.is_not(None), keys(_SEEN.name_key)),
        sa.select(others.observation_id).where(keys(others.name_key), *is_believed(narrow)),
    )


def aliased(keys: KeyTest) -> sa.Select:
    """The keys of every name of the objects that have one of these."""
    groups = sa.select(_ALIAS.group_id).where(keys(_ALIAS.name_key)).correlate(None)
    return sa.select(_ALIAS.name_key).where(_ALIAS.group_id.in_(groups))


@cache
def _named_exactly(postgres: bool, narrow: bool) -> tuple[Test, sa.Select]:
    """The test for `name_keys`, and the query for their aliases."""
    listed = partial(set_parameters.holds, postgres, "name_keys")
    return _among(*by_names(listed, narrow)), aliased(listed)


def alike(column: sa.ColumnElement, patterns: Sequence[str]) -> list[Test]:
    """Return tests of which a matching key passes one. Many patterns share a test."""
    tests = []
    for group in _pattern_groups(sorted(map(names.pattern, patterns))):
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
    """The observations that bear one of the names, or an alias of one."""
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
    """The classes of footprint that the archive has."""
    if "reaches" not in session.cache:
        (found,) = session.all(_first_pixels())
        session.cache["reaches"] = [n for n, pixel in enumerate(found) if pixel is not None]
    return session.cache["reaches"]


def _give_ranges(name: str, ranges: list[tuple[int, int]], values: Values) -> int:
    """Returns how many `_in_range` tests they need."""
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


def _near(session: Session, cone: Cone, values: Values) -> Test:
    """The observations that may touch a cone. The exact test comes afterwards."""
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
# The pixel that a whole file stands for, against the one that is asked for.
FILE_OVERLAPS_PIXEL = (
    (_FILE.healpix_first <= _LAST) & (_FILE.healpix_last >= _FIRST) & selects.IS_CURRENT
)


FILE_IN_PIXEL = _FILE.healpix_first.between(_FIRST, _LAST) & (_FILE.healpix_last <= _LAST)


# The names that the user has placed in it. They serve observations without a position.
PLACED_IN_PIXEL = sa.select(_ALIAS.name_key).where(_ALIAS.pixel.between(_FIRST, _LAST))


@cache
def _in_pixel(with_aliases: bool) -> tuple[Test, Test]:
    """The lookup, and the plain test."""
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


@lru_cache(maxsize=16)
def _time_tests(index: Index) -> tuple[Test, Test, Test]:
    """After, before, and in a night: the one that the file names, or else from local noon on."""
    seen = index.c

    def ends_after(low: sa.ColumnElement) -> Test:
        return (seen.mjd_end > low) | (seen.mjd_start >= low)

    ahead = sa.func.coalesce(seen.longitude, 0) / 360.0
    by_time = ends_after(_real("noon") - ahead) & (seen.mjd_start < _real("next_noon") - ahead)
    # Adding zero keeps the database from choosing the index on the night.
    in_night = (seen.night + 0 == sa.bindparam("night")) | (seen.night.is_(None) & by_time)
    return ends_after(_real("after")), seen.mjd_start < _real("before"), in_night


@cache
def _during(or_night: bool) -> Test:
    """Each class of duration is searched only as far back as it can reach."""
    earliest, latest = _real("earliest"), _real("latest")
    classes = (
        (_SEEN.span == n) & _SEEN.mjd_start.between(earliest - days, latest)
        for n, days in enumerate(SPAN_DAYS)
    )
    own_night = [_ids(_SEEN.night == sa.bindparam("night"))] if or_night else []
    return _among(*own_night, _ids(sa.or_(*classes)))


# All together


def _lookup(session: Session, filters: Filters, values: Values) -> Test | None:
    if filters.names:
        return named(session, filters, values)
    if filters.file_ids or filters.observation_ids is not None:
        return None
    if filters.cone:
        return _near(session, filters.cone, values)
    if filters.pixel:
        lookup, _ = _in_pixel(aliases.exist(session))
        return lookup
    if filters.night is not None:
        values.update(earliest=filters.night, latest=filters.night + 2)
        return _during(or_night=True)
    bounded = filters.after is not None and filters.before is not None
    if bounded or (filters.on_time and not filters.conditions):
        values["earliest"] = -FOREVER if filters.after is None else filters.after
        values["latest"] = FOREVER if filters.before is None else filters.before
        return _during(or_night=False)
    return None


@lru_cache(maxsize=16)
def with_ids(index: Index, postgres: bool, name: str) -> Test:
    return set_parameters.holds(postgres, name, index.c.id)


def _firm(index: Index, filters: Filters) -> Test:
    """A footprint that is loose is left to the cone's exact test."""
    loose = Loose.ALL
    if filters.names:
        loose |= Loose.NAME
    if filters.cone or filters.pixel:
        loose |= Loose.POSITION
    if filters.on_time:
        loose |= Loose.TIME
    return sa.func.coalesce(index.c.loose, 0).bitwise_and(int(loose)) == 0


@lru_cache(maxsize=16)
def _spectral_tests(index: Index) -> tuple[Test, Test]:
    """That it overlaps a range; and that it has one, if it is of certain kinds."""
    low, high = index.c.wavelength_min, index.c.wavelength_max
    overlaps = (low <= _real("longest")) & (high >= _real("shortest"))
    return overlaps, low.is_not(None) | selects.KIND.not_in(_several("spectral_kinds"))


@lru_cache(maxsize=64)
def _described(postgres: bool, index: Index, column: str, *, as_pattern: bool) -> Test:
    held = index.columns[column]
    if as_pattern:
        return held.regexp_match(sa.bindparam(f"{column}_pattern", type_=sa.Text))
    return set_parameters.holds(postgres, f"{column}_words", sa.func.lower(held, type_=sa.Text))


def _on_descriptions(
    postgres: bool, index: Index, filters: Filters, values: Values
) -> Iterator[Test]:
    asked = filters.bands, filters.instruments, filters.types, filters.products
    for column, labels in zip(("band", "instrument", "type", "product"), asked, strict=True):
        # SQLite lowers only ASCII.
        if any("*" in label or not label.isascii() for label in labels):
            values[f"{column}_pattern"] = globs.any_of(labels)
            yield _described(postgres, index, column, as_pattern=True)
        elif labels:
            values[f"{column}_words"] = set_parameters.texts(
                postgres, [label.lower() for label in labels]
            )
            yield _described(postgres, index, column, as_pattern=False)


def on_any_index(postgres: bool, index: Index, filters: Filters, values: Values) -> list[Test]:
    """The tests that are the same wherever the observations lie."""
    after, before, in_night = _time_tests(index)
    tests = [_firm(index, filters)] if filters.narrow else []
    for name, bound, test in ("after", filters.after, after), ("before", filters.before, before):
        if bound is not None:
            values[name] = bound
            tests.append(test)
    if (day := filters.night) is not None:
        values.update(night=times.night_number(day), noon=day + 0.5, next_noon=day + 1.5)
        tests.append(in_night)
    tests += _on_descriptions(postgres, index, filters, values)
    overlaps, is_spectral = _spectral_tests(index)
    if filters.wavelengths:
        values["shortest"], values["longest"] = (min(end, _ENDLESS) for end in filters.wavelengths)
        tests.append(overlaps)
    if filters.spectral_kinds:
        values["spectral_kinds"] = filters.spectral_kinds
        tests.append(is_spectral)
    if filters.pixel:
        values["first_pixel"], values["last_pixel"] = healpix.pixel_range(*filters.pixel)
    return tests


def on_single(session: Session, filters: Filters, values: Values) -> tuple[list[Test], bool]:
    """The tests for `listings.SINGLE`, but for `rows`; and whether one of them is a lookup."""
    lookups = [] if (lookup := _lookup(session, filters, values)) is None else [lookup]
    if filters.observation_ids is not None:
        values["observation_ids"] = set_parameters.value(session.postgres, filters.observation_ids)
        lookups.append(with_ids(selects.SINGLE, session.postgres, "observation_ids"))
    tests = lookups + on_any_index(session.postgres, selects.SINGLE, filters, values)
    if filters.pixel:
        _, inside = _in_pixel(aliases.exist(session))
        tests.append(inside)
    return tests + on_files(filters, values, lookup=not lookups), bool(lookups)
