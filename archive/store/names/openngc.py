"""This module looks up NGC, IC and Messier objects in OpenNGC, the database that pyongc installs.

It reads the database directly, since pyongc's own lookups know no name keys, and would slow every
search.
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
from archive.system import local_paths
from archive.system.local_paths import locate_target

CREDIT = "OpenNGC"

_COLUMNS = "name type ra dec messier ngc ic identifiers commonnames".split()
_OBJECT = sa.table("objects", *(sa.column(name, sa.Text) for name in _COLUMNS)).c
_IDENTIFIER = sa.table("objIdentifiers", sa.column("name"), sa.column("identifier")).c
_SELECT_OBJECTS = sa.select(*_OBJECT)
_BY_NAME = _SELECT_OBJECTS.where(_OBJECT.name == sa.bindparam("name"))
_BY_IDENTIFIER = _SELECT_OBJECTS.where(
    _OBJECT.name == _IDENTIFIER.name, _IDENTIFIER.identifier == sa.bindparam("identifier")
)
_DUPLICATE = "Dup"
# OpenNGC pads the numbers of these large catalogues to this many digits.
_DIGITS = {"ngc": 4, "ic": 4, "ugc": 5, "pgc": 6}
_NUMBERED = re.compile(rf"({'|'.join(_DIGITS)})([0-9]{{1,7}})([a-z]?)")
# Only these identifiers name the object itself. Others name sources within it, such as a nebula's
# star.
_WHOLE_OBJECT_IDENTIFIER = re.compile(r"(C|UGC|PGC|LBN|SH 2)[ -]\d+")
_SPELLED_OUT = {"C": "Caldwell", "B": "Barnard", "Mel": "Melotte"}
# OpenNGC gives M102 as a duplicate of M101, but observers mean NGC 5866.
_DISPUTED_NAME = "M102"


class OpenNgcObject(NamedTuple):
    designations: tuple[str, ...]
    common_names: tuple[str, ...]
    position: tuple[float, float] | None

    @property
    def is_messier(self) -> bool:
        return any(re.fullmatch(r"M\d+", name) for name in self.designations)


@cache
def _open_engine() -> sa.Engine:
    package = find_spec("pyongc")
    assert package is not None and package.origin is not None
    file = local_paths.to_sqlite_uri(locate_target(Path(package.origin).with_name("ongc.db")))
    url = sa.URL.create("sqlite", database=file, query={"immutable": "1", "uri": "true"})
    return sa.create_engine(url, poolclass=sa.NullPool)


def _fetch_rows(query: sa.Select, **values: str) -> list[sa.Row]:
    with _open_engine().connect() as connection:
        return list(connection.execute(query, values))


def _split_commas(listed: str | None) -> list[str]:
    return [word.strip() for word in (listed or "").split(",") if word.strip()]


def _cross_references(row: sa.Row) -> list[str]:
    return [f"NGC{n}" for n in _split_commas(row.ngc)] + [f"IC{n}" for n in _split_commas(row.ic)]


def _spellings(designation: str) -> list[str]:
    """Return the usual spellings, such as "C 20" and "Caldwell 20" for OpenNGC's "C020"."""
    parts = re.fullmatch(r"(SH 2-|[A-Za-z]+) ?0*(\d.*)", designation)
    catalogue, number = parts.groups() if parts else (designation, "")
    if catalogue in ("M", "SH 2-"):
        return [f"{catalogue}{number}"]
    return [f"{word} {number}" for word in (catalogue, _SPELLED_OUT.get(catalogue)) if word]


def _make_object(row: sa.Row, duplicates: list[str]) -> OpenNgcObject:
    catalogue_names = [*(f"M{n}" for n in _split_commas(row.messier)), row.name, *duplicates]
    catalogue_names += filter(_WHOLE_OBJECT_IDENTIFIER.fullmatch, _split_commas(row.identifiers))
    designations = dict.fromkeys(name for given in catalogue_names for name in _spellings(given))
    common = (name.removeprefix("the ") for name in _split_commas(row.commonnames))
    position = None if row.ra is None else (math.degrees(row.ra), math.degrees(row.dec))
    return OpenNgcObject(tuple(designations), tuple(common), position)


@lru_cache(maxsize=4096)
def _merge_duplicates(row: sa.Row) -> OpenNgcObject:
    """Return the object of a row, with the designations of its duplicate entries.

    OpenNGC lists some objects twice. A duplicate stands for the main entry if that refers back to
    it.
    """
    others = [
        other for name in _cross_references(row) for other in _fetch_rows(_BY_NAME, name=name)
    ]
    main = [other for other in others if other.type != _DUPLICATE]
    if row.type == _DUPLICATE and main:
        return (
            _merge_duplicates(main[0])
            if row.name in _cross_references(main[0])
            else _make_object(row, [])
        )
    return _make_object(row, [other.name for other in others if other.type == _DUPLICATE])


@cache
def _named_rows_by_key() -> dict[str, list[sa.Row]]:
    """Return the few hundred objects with a name outside the large catalogues, by name key."""
    elsewhere = [_OBJECT.identifiers.like(start) for start in ("C %", "%,C %", "%LBN%", "%SH 2-%")]
    numbered = _OBJECT.name.like("NGC%") | _OBJECT.name.like("IC%")
    named = sa.or_(_OBJECT.messier != "", _OBJECT.commonnames != "", ~numbered, *elsewhere)
    rows_by_key = defaultdict(list)
    for row in _fetch_rows(_SELECT_OBJECTS.where(named, _OBJECT.name != _DISPUTED_NAME)):
        known = _make_object(row, [])
        for key in set(map(names.object_name_key, known.designations + known.common_names)):
            rows_by_key[key].append(row)
    return dict(rows_by_key)


def find_openngc_objects(key: str) -> list[OpenNgcObject]:
    """Return the objects that have this name key. A few common names stand for two objects."""
    if key.isdigit():
        return []
    if numbered := _NUMBERED.fullmatch(key):
        catalogue, number, letter = numbered.groups()
        return _find_by_identifier(f"{catalogue}{number:0>{_DIGITS[catalogue]}}{letter}".upper())
    return list(dict.fromkeys(map(_merge_duplicates, _named_rows_by_key().get(key, ()))))


@lru_cache(maxsize=4096)
def _find_by_identifier(identifier: str) -> list[OpenNgcObject]:
    return list(map(_merge_duplicates, _fetch_rows(_BY_IDENTIFIER, identifier=identifier)))
