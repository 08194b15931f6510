"""Filters as SQL conditions on `f` (files) and `o` (observations).

The most selective filter is written as a lookup in its index, and the others as plain tests,
so that neither database has a plan to guess.
"""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from archive.query.filters import Condition, Cone, Filters
from archive.sky import healpix, names, times
from archive.sky.numbers import number
from archive.store import aliases
from archive.store.headers import FOLDED_LENGTH
from archive.store.observations import REACH_DEGREES, SPAN_DAYS
from archive.store.session import Session


class Sql(NamedTuple):
    text: str
    values: tuple[object, ...] = ()

    def inside(self, template: str) -> Sql:
        """Put this at each {} of a template."""
        return Sql(template.replace("{}", self.text), self.values * template.count("{}"))


TRUE = Sql("1 = 1")
_ISO_START = re.compile(r"\d{4}(-\d\d(-\d\d([t ][\d:.]+)?)?)?")


def join(word: str, pieces: Iterable[Sql], empty: Sql = TRUE) -> Sql:
    pieces = list(pieces)
    if not pieces:
        return empty
    text = f" {word} ".join(piece.text for piece in pieces)
    values = tuple(value for piece in pieces for value in piece.values)
    return Sql(text if word.startswith("UNION") else f"({text})", values)


def among(column: str, members: Sequence[object]) -> Sql:
    return (
        Sql(f"{column} IN ({','.join('?' * len(members))})", tuple(members))
        if members
        else Sql("1 = 0")
    )


def _matches(session: Session, column: str, expression: str) -> Sql:
    return Sql(f"{column} {'~' if session.postgres else 'REGEXP'} ?", (expression,))


def _starts(column: str, prefix: str) -> Sql:
    return Sql(f"{column} >= ? AND {column} < ?", (prefix, prefix + "\U0010ffff"))


def _glob(pattern: str, *, classes: bool) -> str:
    """A regular expression that Python and PostgreSQL read alike."""
    pieces = []
    for token in re.findall(r"\*+|\[!?[\w-]+\]|.", pattern, re.S):
        if token[0] == "*":
            pieces.append(".*")
        elif classes and token == "?":
            pieces.append(".")
        else:
            literal = re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", token)
            ranges = re.findall(r"(\w)-(\w)", token)
            is_class = (
                classes and len(token) > 1 and all(a <= b for a, b in ranges) and "--" not in token
            )
            pieces.append(f"(?:{token.replace('[!', '[^')}|{literal})" if is_class else literal)
    return "".join(pieces)


def _path(session: Session, glob: str) -> Sql:
    """A relative glob may match from any folder down. A folder matches all that is below it."""
    glob = os.path.expanduser(glob)
    stem = re.split(r"[*?\[]", glob)[0].rpartition("/")[0] if re.search(r"[*?\[]", glob) else glob
    forms = {glob.rstrip("/"), os.path.abspath(glob).rstrip("/")} if glob[0] != "*" else {glob}
    if stem and os.path.exists(stem):
        forms.add((os.path.realpath(stem) + glob[len(stem) :]).rstrip("/"))
    choices = "|".join(
        ("" if form[:1] in "/" else "(?:.*/)?") + _glob(form, classes=True) for form in forms
    )
    return _matches(session, "f.path", f"(?s)^(?:{choices})(?:/.*)?$")


def _date(operator: str, start: str) -> Sql:
    """Compare as much of an ISO date as was given, so that a day means all of it."""
    given = Sql(f"substr(c.folded, 1, {len(start)}) {operator} ?", (start,))
    return given.inside("c.number IS NULL AND substr(c.folded, 5, 1) = '-' AND {}")


def _value(session: Session, condition: Condition) -> Sql:
    _, operator, text, quoted = condition
    if operator in ("exists", "absent"):
        return TRUE
    folded, real = text.strip().casefold(), None if quoted else number(text)
    if condition.keyword.startswith("DATE") and not quoted and _ISO_START.fullmatch(folded):
        return _date(operator, folded.replace(" ", "t"))
    if operator not in ("=", "!="):
        if real is None:
            return Sql(f"c.number IS NULL AND c.folded {operator} ?", (folded,))
        return Sql(f"c.number {operator} ?", (real,))
    if "*" in text or len(folded) > FOLDED_LENGTH:
        whole = (
            f"CASE WHEN c.folded IS NULL OR length(c.text) > {FOLDED_LENGTH} THEN "
            "lower(trim(COALESCE(c.text, ''))) ELSE c.folded END"
        )
        equal = _matches(session, whole, f"(?s)^{_glob(folded, classes=False)}$")
    elif real is not None:
        equal = Sql("c.number = ?", (real,))
        if abs(real) >= 2**53 and names.is_number(text):
            equal = Sql("c.number = ? AND trim(c.text) = ?", (real, str(int(text))))
    else:
        forms = {"true": ["true", "t"], "false": ["false", "f"]}.get(folded, [folded])
        equal = among("c.folded", forms)
        equal = equal if number(text) is not None else equal.inside("c.number IS NULL AND {}")
    return equal if operator == "=" else equal.inside("NOT COALESCE({}, 1 = 0)")


def header(session: Session, condition: Condition, *, lookup: bool) -> Sql:
    """Whether any part of the file has such a card."""
    lookup = lookup and condition.operator != "absent"
    column = "c.keyword" if lookup else "c.keyword || ''"  # the second form cannot use the index
    named = Sql(f"{column} = ?", (condition.keyword,))
    if "*" in condition.keyword:
        named = _matches(session, "c.keyword", f"^{_glob(condition.keyword, classes=False)}$")
    card = join("AND", [named, _value(session, condition)])
    if lookup:
        return card.inside(
            "f.content_id IN (SELECT p.content_id FROM store_cards c JOIN store_parts p ON p.id = "
            "c.block_id WHERE {} "
            "UNION SELECT p.content_id FROM store_cards c JOIN store_parts p ON p.template_id = "
            "c.block_id WHERE {})"
        )
    exists = card.inside(
        "EXISTS (SELECT 1 FROM store_parts p JOIN store_cards c ON c.block_id IN (p.id, "
        "p.template_id) "
        "WHERE p.content_id = f.content_id AND {})"
    )
    return (
        exists.inside("f.content_id IS NOT NULL AND NOT {}")
        if condition.operator == "absent"
        else exists
    )


def on_files(session: Session, filters: Filters, *, lookup: bool) -> Sql:
    found = []
    if filters.file_ids:
        found.append(Sql(f"f.id IN ({','.join(map(str, filters.file_ids))})"))
    if filters.kinds:
        found.append(among("f.kind", filters.kinds))
    if filters.statuses:
        found.append(
            join("OR", [among("f.status", filters.statuses), among("f.fault", filters.statuses)])
        )
    # The one that probably matches the fewest cards goes first, as the lookup.
    ordered = sorted(
        filters.conditions, key=lambda c: (c.operator != "=", c.operator[0] not in "<>")
    )
    found += [
        header(session, c, lookup=lookup and n == 0 and not filters.file_ids)
        for n, c in enumerate(ordered)
    ]
    if filters.globs:
        found.append(join("OR", [_path(session, glob) for glob in filters.globs]))
    return join("AND", found)


def name_keys(session: Session, typed: Sequence[str]) -> Sql:
    """A condition on a `name_key` column: these names, and all their aliases."""
    keys = [key for name in typed if not names.is_pattern(name) for key in names.query_keys(name)]
    patterns = [
        join("AND", [_starts("name_key", prefix), _matches(session, "name_key", expression)])
        for prefix, expression in map(names.pattern, filter(names.is_pattern, typed))
    ]
    own = join("OR", [among("name_key", keys), *patterns] if keys else patterns)
    if not aliases.exist(session):
        return own
    others = own.inside(
        "SELECT name_key FROM store_aliases WHERE group_id IN (SELECT group_id FROM store_aliases "
        "WHERE {})"
    )
    if patterns:
        return join("OR", [own, others.inside("name_key IN ({})")])
    return among("name_key", [*keys, *(row[0] for row in session.all(others.text, *others.values))])


def named(keys: Sql) -> Sql:
    return keys.inside(
        "SELECT id FROM store_observations WHERE name_key IS NOT NULL AND {} "
        "UNION ALL SELECT observation_id FROM store_other_names WHERE {}"
    )


def _reaches(session: Session) -> list[int]:
    """The classes of footprint that the archive has."""
    if "reaches" not in session.cache:
        tests = ", ".join(
            f"(SELECT pixel FROM store_observations WHERE reach = {n} AND pixel IS NOT NULL ORDER "
            "BY pixel LIMIT 1)"
            for n in range(len(REACH_DEGREES))
        )
        found = session.all(f"SELECT {tests}")[0]
        session.cache["reaches"] = [n for n, pixel in enumerate(found) if pixel is not None]
    return session.cache["reaches"]


def _placed(ranges: Iterable[tuple[int, int, int]]) -> Sql:
    terms = [Sql("(reach = ? AND pixel BETWEEN ? AND ?)", bounds) for bounds in ranges]
    return join("OR", terms, Sql("1 = 0")).inside("SELECT id FROM store_observations WHERE {}")


def alias_candidates(cone: Cone) -> Sql:
    ranges = join("OR", (Sql("pixel BETWEEN ? AND ?", bounds) for bounds in healpix.cover(*cone)))
    return ranges.inside("name_key IN (SELECT name_key FROM store_aliases WHERE {})")


def near(session: Session, cone: Cone) -> Sql:
    """The ids of the observations that may touch a cone. The exact test comes afterwards."""
    placed = _placed(
        (reach, *bounds)
        for reach in _reaches(session)
        for bounds in healpix.cover(cone.ra, cone.dec, cone.radius + REACH_DEGREES[reach])
    )
    if not aliases.exist(session):
        return placed
    return join("UNION ALL", [placed, named(alias_candidates(cone))])


def _during(low: float | None, high: float | None) -> Sql:
    terms = [
        Sql(
            "(span = ? AND mjd_start BETWEEN ? AND ?)",
            (n, -1e9 if low is None else low - days, 1e9 if high is None else high),
        )
        for n, days in enumerate(SPAN_DAYS)
    ]
    return join("OR", terms).inside("SELECT id FROM store_observations WHERE {}")


def _overlap(low: Sql | None, high: Sql | None) -> Sql:
    found = [low.inside("(o.mjd_end > {} OR o.mjd_start >= {})")] if low else []
    return join("AND", found + ([high.inside("o.mjd_start < {}")] if high else []))


def _night(day: int) -> Sql:
    noons = [Sql("(? - COALESCE(o.longitude, 0) / 360.0)", (day + shift,)) for shift in (0.5, 1.5)]
    own = Sql("o.night + 0 = ?", (times.night_number(day),))
    return join("OR", [own, _overlap(*noons).inside("(o.night IS NULL AND {})")])


def file_pixel(pixel: tuple[int, int], *, within: bool) -> Sql:
    """Whether the pixel that a whole file stands for lies within this one, or overlaps it."""
    low, high = healpix.pixel_range(*pixel)
    if within:
        return Sql("(f.healpix_first BETWEEN ? AND ? AND f.healpix_last <= ?)", (low, high, high))
    return Sql("(f.healpix_first <= ? AND f.healpix_last >= ?)", (high, low))


def _in_pixel(session: Session, pixel: tuple[int, int]) -> Sql:
    whole = file_pixel(pixel, within=True).inside(
        "SELECT o.id FROM store_observations o WHERE o.content_id IN (SELECT f.content_id FROM "
        "store_files f WHERE {})"
    )
    bounds = healpix.pixel_range(*pixel)
    return join("UNION ALL", [_placed((reach, *bounds) for reach in _reaches(session)), whole])


def where(session: Session, filters: Filters) -> Sql:
    """All the filters, for `store_observations o` joined to `store_files f`."""
    found = []
    if filters.pixel:
        inside = Sql("o.pixel BETWEEN ? AND ?", healpix.pixel_range(*filters.pixel))
        found.append(join("OR", [inside, file_pixel(filters.pixel, within=True)]))
    if filters.after is not None or filters.before is not None:
        found.append(
            _overlap(
                *(None if t is None else Sql("?", (t,)) for t in (filters.after, filters.before))
            )
        )
    if filters.night is not None:
        found.append(_night(filters.night))
    lookup = _lookup(session, filters)
    if lookup:
        found.insert(0, lookup.inside("o.id IN ({})"))
    return join("AND", [*found, on_files(session, filters, lookup=lookup is None)])


def _lookup(session: Session, filters: Filters) -> Sql | None:
    if filters.names:
        return named(name_keys(session, filters.names))
    if filters.file_ids:
        return None
    if filters.cone:
        return near(session, filters.cone)
    if filters.pixel:
        return _in_pixel(session, filters.pixel)
    if filters.night is not None:
        own = Sql(
            "SELECT id FROM store_observations WHERE night = ?",
            (times.night_number(filters.night),),
        )
        return join("UNION ALL", [own, _during(filters.night, filters.night + 2)])
    bounded = filters.after is not None and filters.before is not None
    if bounded or (filters.on_time and not filters.conditions):
        return _during(filters.after, filters.before)
    return None
