"""This module finds the columns that name each row's object."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from archive.formats.fits.tables.table import Field, Table
from archive.sky import names

# These titles name an object in any table.
_CLEAR = re.compile(
    r"(object|obj|target|targ|source|src|star|main|simbad|iau|common|galaxy|cluster|pulsar)names?"
    r"|objects?|targets?|designation|mainid|targetid|sourceid|desiname|iauc?|psrj|snid|apogeeid"
    r"|gaia(e?dr\d)?(source)?id"
)
# These titles may also name a spectral line or an antenna, so they count only in a table about the
# sky.
_UNCLEAR = re.compile(
    r"(alt|other|j|b)?names?\d?|alias(es)?\d?|ids?|ident|identifier|source|star|galaxy|cluster"
    r"|(obj|object|star|src|specobj|bestobj|coaddobject|cat|twomass|tmass)id|oid|assoc[12]?"
    r"|(pl|planet|host)name"
)
_CATALOGUES = {
    "hip": "HIP", "hic": "HIP", "hd": "HD", "hr": "HR", "sao": "SAO", "ngc": "NGC", "ic": "IC",
    "messier": "M", "ugc": "UGC", "pgc": "PGC", "tyc": "TYC", "tic": "TIC", "kic": "KIC",
    "kep": "KIC", "epic": "EPIC", "psrj": "PSR", "psrb": "PSR", "2mass": "2MASS",
    "twomass": "2MASS", "allwise": "WISEA", "sdss": "SDSS",
}  # fmt: skip
_CATALOGUE = re.compile(rf"({'|'.join(_CATALOGUES)})(id|no|num|number|name)?")
# These catalogues name an object by its position, as in PSR J0534+2200.
_BY_POSITION = ("PSR", "2MASS", "WISEA", "SDSS")
# People also quote these names without their prefix.
_ALSO_BARE = ("TIC", "KIC", "EPIC", *_BY_POSITION)
_POSITIONAL = re.compile(r"([JB]?)\d{4}[\d.]*[+-]\d")
_NAME_UCDS = {"meta.id", "meta.id.cross", "meta.main", "src"}
_NO_IDS = frozenset(
    ("0", "-1", "-9", "-99", "-999", "-9999", "-32768", str(-(2**31)), str(-(2**63)))
)
# A row number may be this many times the count of rows, if the table is a selection from another.
_SPARSEST_NUMBERING = 100
_MOST_IN_A_CELL = 50


class Name(NamedTuple):
    """This is a column of names, with the prefix of its catalogue if it holds only numbers."""

    # Several columns are the parts of one number, as in TYC 5213-92-1.
    fields: tuple[Field, ...]
    prefix: str = ""

    def _in_full(self, text: str) -> str:
        """Return a name with its catalogue's prefix, unless it has one already."""
        if self.prefix not in _BY_POSITION:
            return f"{self.prefix} {text}" if text[:1].isdigit() else text
        match = _POSITIONAL.match(text)
        if not match:
            return text
        # A pulsar's name without its letter may be a J or a B name, so none is added.
        letter = "" if match[1] or self.prefix == "PSR" else "J"
        return f"{self.prefix} {letter}{text}"

    def read(self, rows: np.ndarray) -> list[list[str]]:
        """Return lists of names, each with an entry for every row, and "" where a row has none.

        There are several lists if a cell holds names such as "M 31|NGC 224", or if a name also
        counts without its prefix.
        """
        first, *others = (field.texts(rows) for field in self.fields)
        if self.fields[0].is_text:
            first = names.only_names(first)
        if not _NO_IDS.isdisjoint(first):
            first = ["" if text in _NO_IDS else text for text in first]
        if others:
            first = [parts[0] and "-".join(parts) for parts in zip(first, *others, strict=True)]
        if self.prefix:
            full = list(map(self._in_full, first))
            return [full, first] if self.prefix in _ALSO_BARE else [full]
        if "|" not in "".join(first):
            return [first]
        cells = (map(str.strip, text.split("|")[:_MOST_IN_A_CELL]) for text in first)
        return list(map(list, zip_longest(*cells, fillvalue="")))


def read(name_columns: Sequence[Name], rows: np.ndarray) -> list[list[str]]:
    """Return the lists of names in these columns, without any list that is all blank."""
    return [column for name in name_columns for column in name.read(rows) if any(column)]


def columns(name_columns: Sequence[Name], rows: np.ndarray) -> Sequence[list[str] | np.ndarray]:
    """Return the names for `Sources`. A lone column of positive integers stays an array."""
    ids = (
        name_columns[0].fields[0].ids(rows)
        if len(name_columns) == 1 and not name_columns[0].prefix
        else None
    )
    return read(name_columns, rows) if ids is None else [ids]


def _numbers_the_rows(table: Table, field: Field) -> bool:
    """Return whether a column only numbers the rows.

    Such numbers are small and rise from row to row, perhaps with gaps or with restarts.
    """
    values = field.floats(table.sample)
    if not (values >= 0).all() or values.max() > _SPARSEST_NUMBERING * table.part.rows:
        return False
    steps = np.diff(values)
    if len(steps) and np.mean(steps == 1) >= 0.5:
        return True
    return bool(values[0] <= 1 and (steps > 0).all())


def _can_name(field: Field) -> bool:
    return field.is_integer or (field.is_text and field.column.width > 1)


def _catalogue(table: Table, field: Field) -> str:
    """Return the prefix of the catalogue that a column's title names, or "".

    A column titled SDSS may be a flag or another id, so its values must look like positions.
    """
    match = _CATALOGUE.fullmatch(field.bare_title)
    prefix = _CATALOGUES[match[1]] if match and field.is_scalar else ""
    if prefix in _BY_POSITION and not any(map(_POSITIONAL.search, field.texts(table.sample))):
        return ""
    return prefix


def _candidates(table: Table, about_the_sky: bool) -> list[Field]:
    """Return the columns that may hold names, by UCD or by title. The one to show comes first."""
    declared = table.with_ucd("meta.id") + table.with_ucd("meta.id.cross")
    declared = [field for field in declared if _NAME_UCDS.issuperset(field.ucd)]
    plain = table.without_ucd()
    titled = [field for field in plain if _CLEAR.fullmatch(field.bare_title)]
    if about_the_sky:
        titled += [field for field in plain if _UNCLEAR.fullmatch(field.bare_title)]
        titled += [field for field in plain if _catalogue(table, field)]
    usable = filter(_can_name, {field.number: field for field in declared + titled}.values())
    return sorted(usable, key=lambda field: ("meta.main" not in field.ucd, not field.is_text))


def find(table: Table, *, about_the_sky: bool) -> list[Name]:
    """Return the columns that name each row's object.

    The one to show comes first. `about_the_sky` says that the rows have positions, dates or
    magnitudes. Only then does a title such as NAME or ID count.
    """
    name_columns = [
        Name((field,), _catalogue(table, field))
        for field in _candidates(table, about_the_sky)
        if _catalogue(table, field) or not _numbers_the_rows(table, field)
    ]
    tycho = tuple(filter(None, map(table.find_column, ("TYC1", "TYC2", "TYC3"))))
    if len(tycho) == 3 and all(field.is_integer for field in tycho):
        name_columns = [name for name in name_columns if name.fields[0] not in tycho] + [
            Name(tycho, "TYC")
        ]
    return name_columns
