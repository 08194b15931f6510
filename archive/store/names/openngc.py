"""The NGC, IC and Messier objects of OpenNGC, from the database that pyongc installs.

It is read directly: pyongc's own lookups know no name keys, and would slow every search.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from functools import cache, lru_cache
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import sqlalchemy as sa

from archive.sky import names

CREDIT = "OpenNGC"

_COLUMNS = "name type ra dec messier ngc ic identifiers commonnames".split()
_OBJECT = sa.table("objects", *(sa.column(name, sa.Text) for name in _COLUMNS)).c
_IDENTIFIER = sa.table("objIdentifiers", sa.column("name"), sa.column("identifier")).c
_ROWS = sa.select(*_OBJECT)
_BY_NAME = _ROWS.where(_OBJECT.name == sa.bindparam("name"))
_BY_IDENTIFIER = _ROWS.where(
    _OBJECT.name == _IDENTIFIER.name, _IDENTIFIER.identifier == sa.bindparam("identifier")
)
_DUPLICATE = "Dup"
# The large catalogues, with the digits that OpenNGC gives their numbers.
_DIGITS = {"ngc": 4, "ic": 4, "ugc": 5, "pgc": 6}
_NUMBERED = re.compile(rf"({'|'.join(_DIGITS)})([0-9]{{1,7}})([a-z]?)")
# Its other identifiers are of sources within an object, such as a nebula's star.
_OF_THE_OBJECT = re.compile(r"(C|UGC|PGC|LBN|SH 2)[ -]\d+")
_SPELLED_OUT = {"C": "Caldwell", "B": "Barnard", "Mel": "Melotte"}
_DISPUTED = "M102"  # given as M101, but observers mean NGC 5866


class Known(NamedTuple):
    designations: tuple[str, ...]
    common_names: tuple[str, ...]
    position: tuple[float, float] | None

    @property
    def is_messier(self) -> bool:
        return any(re.fullmatch(r"M\d+", name) for name in self.designations)


@cache
def _engine() -> sa.Engine:
    package = find_spec("pyongc")
    assert package is not None and package.origin is not None
    file = Path(package.origin).with_name("ongc.db").as_uri()
    url = sa.URL.create("sqlite", database=file, query={"immutable": "1", "uri": "true"})
    return sa.create_engine(url, poolclass=sa.NullPool)


def _rows(query: sa.Select, **values: str) -> list[sa.Row]:
    with _engine().connect() as connection:
        return list(connection.execute(query, values))


def _split(listed: str | None) -> list[str]:
    return [word.strip() for word in (listed or "").split(",") if word.strip()]


def _cross_references(row: sa.Row) -> list[str]:
    return [f"NGC{n}" for n in _split(row.ngc)] + [f"IC{n}" for n in _split(row.ic)]


def _spellings(designation: str) -> list[str]:
    """NGC 224 from NGC0224; C 20 and Caldwell 20 from C020."""
    parts = re.fullmatch(r"(SH 2-|[A-Za-z]+) ?0*(\d.*)", designation)
    catalogue, number = parts.groups() if parts else (designation, "")
    if catalogue in ("M", "SH 2-"):
        return [f"{catalogue}{number}"]
    return [f"{word} {number}" for word in (catalogue, _SPELLED_OUT.get(catalogue)) if word]


def _known(row: sa.Row, duplicates: list[str]) -> Known:
    own = [*(f"M{n}" for n in _split(row.messier)), row.name, *duplicates]
    own += filter(_OF_THE_OBJECT.fullmatch, _split(row.identifiers))
    designations = dict.fromkeys(name for given in own for name in _spellings(given))
    common = (name.removeprefix("the ") for name in _split(row.commonnames))
    position = None if row.ra is None else (math.degrees(row.ra), math.degrees(row.dec))
    return Known(tuple(designations), tuple(common), position)


@lru_cache(maxsize=4096)
def _whole(row: sa.Row) -> Known:
    """Some objects were entered twice. The first entry stands for all."""
    others = [found for name in _cross_references(row) for found in _rows(_BY_NAME, name=name)]
    if row.type == _DUPLICATE and (first := [one for one in others if one.type != _DUPLICATE]):
        return _whole(first[0]) if row.name in _cross_references(first[0]) else _known(row, [])
    return _known(row, [one.name for one in others if one.type == _DUPLICATE])


@cache
def _famous() -> dict[str, list[sa.Row]]:
    """The few hundred that have a name outside the large catalogues, by each key."""
    elsewhere = [_OBJECT.identifiers.like(start) for start in ("C %", "%,C %", "%LBN%", "%SH 2-%")]
    numbered = _OBJECT.name.like("NGC%") | _OBJECT.name.like("IC%")
    named = sa.or_(_OBJECT.messier != "", _OBJECT.commonnames != "", ~numbered, *elsewhere)
    found = defaultdict(list)
    for row in _rows(_ROWS.where(named, _OBJECT.name != _DISPUTED)):
        known = _known(row, [])
        for key in set(map(names.key, known.designations + known.common_names)):
            found[key].append(row)
    return dict(found)


def find(key: str) -> list[Known]:
    """A few common names stand for two objects."""
    if key.isdigit():
        return []
    if numbered := _NUMBERED.fullmatch(key):
        catalogue, number, letter = numbered.groups()
        return _numbered(f"{catalogue}{number:0>{_DIGITS[catalogue]}}{letter}".upper())
    return list(dict.fromkeys(map(_whole, _famous().get(key, ()))))


@lru_cache(maxsize=4096)
def _numbered(identifier: str) -> list[Known]:
    return list(map(_whole, _rows(_BY_IDENTIFIER, identifier=identifier)))
