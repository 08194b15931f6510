"""Names that stand for one object, and where users say that it is."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

from archive.errors import NotFoundError
from archive.sky import healpix, names
from archive.store.session import Session

log = logging.getLogger("archive")


def exist(session: Session) -> bool:
    if "aliases" not in session.cache:
        session.cache["aliases"] = bool(session.all("SELECT 1 FROM store_aliases LIMIT 1"))
    return session.cache["aliases"]


def position_of(session: Session, observation_id: int) -> tuple[float, float] | None:
    """Where the names of an observation put it."""
    rows = session.all(
        'SELECT ra, "dec" FROM store_aliases WHERE ra IS NOT NULL AND name_key IN '
        "(SELECT name_key FROM store_observations WHERE id = ? "
        "UNION ALL SELECT name_key FROM store_other_names WHERE observation_id = ?) "
        "ORDER BY name_key LIMIT 1",
        *(observation_id, observation_id),
    )
    return rows[0] if rows else None


class Entry(NamedTuple):
    """Names of one object, the first being its own."""

    names: tuple[str, ...]
    position: tuple[float, float] | None = None


def _members(session: Session, keys: Sequence[str]) -> list[tuple]:
    groups = {
        row[0]
        for row in session.among("SELECT group_id FROM store_aliases WHERE name_key IN (*)", keys)
    }
    sql = 'SELECT group_id, name_key, name, ra, "dec" FROM store_aliases WHERE group_id IN (*)'
    return session.among(sql, sorted(groups))


def add(session: Session, entries: Sequence[Entry]) -> int:
    """Entries that share a name, with each other or with the archive, become one object.

    The latest position wins. Returns the number of objects that were touched.
    """
    leader: dict[str, str] = {}

    def find(key: str) -> str:
        while leader.setdefault(key, key) != key:
            leader[key] = leader[leader[key]]
            key = leader[key]
        return key

    spelling, placed, first_of = {}, [], dict[int, str]()
    given = [[(names.key(name), name) for name in entry.names] for entry in entries]
    for group, key, name, ra, dec in _members(
        session, sorted({key for pairs in given for key, _ in pairs})
    ):
        leader[find(key)] = find(first_of.setdefault(group, key))
        spelling[key] = name
        placed.append((key, None if ra is None else (ra, dec)))
    for entry, pairs in zip(entries, given, strict=True):
        for key, name in pairs:
            leader[find(key)] = find(pairs[0][0])
            spelling.setdefault(key, name)
        placed.append((pairs[0][0], entry.position))
    joined = Counter(find(key) for key in first_of.values())
    for key in (key for key, count in joined.items() if count > 1):
        log.warning("%d objects share a name with %s, and are now one", joined[key], spelling[key])
    positions = {find(key): position for key, position in placed if position}
    found = healpix.pixels([p[0] for p in positions.values()], [p[1] for p in positions.values()])
    places = {
        key: (*position, pixel)
        for (key, position), pixel in zip(positions.items(), found.tolist(), strict=True)
    }
    groups = {key: n for n, key in enumerate(dict.fromkeys(map(find, spelling)))}
    first = session.allocate("item", len(groups))
    session.among("DELETE FROM store_aliases WHERE name_key IN (*)", list(spelling))
    rows = [
        (key, name, first + groups[find(key)], *places.get(find(key), (None,) * 3))
        for key, name in sorted(spelling.items())
    ]
    session.insert("store_aliases", ("name_key", "name", "group_id", "ra", "dec", "pixel"), rows)
    return len(groups)


def remove(session: Session, given: Sequence[str]) -> None:
    for name in given:
        if not session.run(
            "DELETE FROM store_aliases WHERE name_key = ?", names.key(name)
        ).rowcount:
            raise NotFoundError(f"{name!r} is no alias; `archive names list` lists them")


def position_named(session: Session, given: Sequence[str]) -> tuple[float, float] | None:
    keys = [key for name in given for key in names.query_keys(name)]
    rows = session.among(
        'SELECT ra, "dec" FROM store_aliases WHERE ra IS NOT NULL AND name_key IN (*)', keys
    )
    return rows[0] if rows else None


def every(session: Session) -> Iterator[tuple[str, float | None, float | None]]:
    """Each object: its names joined by bars, and its position."""
    rows = session.stream(
        'SELECT group_id, name, ra, "dec" FROM store_aliases ORDER BY group_id, name_key'
    )
    for _, group in groupby(rows, lambda row: row[0]):
        members = list(group)
        yield " | ".join(member[1] for member in members), members[0][2], members[0][3]
