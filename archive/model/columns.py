"""This module declares the columns of `search` and `files`, in the order in which they are listed.

To add a column, append it here, append a field with a default to `Hit` or `FileEntry`, and give its
SQL in `store/index/selects.py`. The unit is part of the field's annotation.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, get_args, get_origin

from archive.model.batches import Batch
from archive.model.results import FileEntry, Hit


class ResultColumn(NamedTuple):
    """A result column is described for the Virtual Observatory and for the terminal.

    - `datatype` is int, long, double, char, or unicode for text from users' files.
    - A narrow terminal drops the lowest `rank` first, and keeps a column without one longest.
    - `digits` is the terminal's format for a real number.
    - `date_title` makes the terminal show an MJD as a date, under that title.
    - `of_match` marks a new column that a search works out for each match, and that SQL lacks.
    """

    name: str
    datatype: str
    ucd: str
    description: str
    rank: int | None = 0
    digits: str = ".7g"
    date_title: str = ""
    of_match: bool = False


# This marks the place of the columns that --columns asks for.
KEYWORDS = ResultColumn("keywords", "unicode", "", "", None)
_PATH = ResultColumn("path", "unicode", "meta.id;meta.file", "Where the original lay", None)
_KIND = ResultColumn("kind", "char", "meta.code.class", "The file's format", 9)
_VERSION = ResultColumn("version", "int", "meta.version", "The version of the file, from 1", 12)
_REJECTED = ResultColumn("rejected", "int", "meta.code.qual", "1 if it is marked as bad", 22)

SEARCH_COLUMNS = (
    ResultColumn("target", "unicode", "meta.id", "The target that it matches", None),
    ResultColumn("target_row", "long", "meta.record", "The target's row, from 0", None),
    ResultColumn("file_id", "long", "meta.id.parent", "The id in files", None),
    _PATH,
    _KIND,
    ResultColumn("part", "int", "meta.id.part", "The HDU or block, from 0", 7),
    ResultColumn("row", "long", "meta.record", "The row of the table, from 0", 8),
    ResultColumn("object", "unicode", "meta.id;src", "The object's name in the file", None),
    ResultColumn("ra", "double", "pos.eq.ra;meta.main", "Right ascension, ICRS", 16, ".5f"),
    ResultColumn("dec", "double", "pos.eq.dec;meta.main", "Declination, ICRS", 15, "+.5f"),
    ResultColumn(
        "mjd_start",
        "double",
        "time.start",
        "Start, as an MJD in UTC",
        None,
        date_title="start (UTC)",
    ),
    ResultColumn(
        "mjd_end", "double", "time.end", "End, as an MJD in UTC", 5, date_title="end (UTC)"
    ),
    ResultColumn("exposure", "double", "time.duration;obs.exposure", "Exposure time", 14, ".6g"),
    ResultColumn("band", "unicode", "instr.bandpass", "Filter, grating or channels", 13),
    ResultColumn("instrument", "unicode", "meta.id;instr", "Instrument", 11),
    ResultColumn("wavelength_min", "double", "em.wl;stat.min", "Shortest wavelength", 3),
    ResultColumn("wavelength_max", "double", "em.wl;stat.max", "Longest wavelength", 2),
    ResultColumn("resolving_power", "double", "spect.resolution", "Resolving power", 1),
    ResultColumn(
        "separation", "double", "pos.angDistance", "From the centre of the cone", None, ".2f"
    ),
    KEYWORDS,
    _VERSION,
    ResultColumn("night", "char", "time.epoch", "The date of the evening on which it began", 10),
    ResultColumn(
        "type", "char", "meta.code.class;obs", "light, stack, dark, flat, darkflat, bias or arc", 17
    ),
    ResultColumn("product", "char", "meta.code.class", "The sort of data, as in ObsCore", 4),
    ResultColumn(
        "approximate", "int", "meta.code.qual", "Found by a guessed footprint", None, of_match=True
    ),
    ResultColumn(
        "time_offset", "double", "time.interval", "Start less target's", None, "+.3f", of_match=True
    ),
    # In SQL, this would make `rejected` ambiguous in a join of `observations` and `files`.
    _REJECTED._replace(of_match=True),
)

FILE_COLUMNS = (
    ResultColumn("id", "long", "meta.id;meta.main", "The file's id", None),
    _PATH,
    _KIND,
    ResultColumn(
        "status", "char", "meta.code.status", "stored, indexed, damaged or unrecognised", None
    ),
    ResultColumn(
        "present", "int", "meta.code", "1 if the original was on disk at the last crawl", 21
    ),
    _VERSION,
    ResultColumn("size", "long", "phys.size;meta.file", "Size of the content", 18),
    ResultColumn("sha256", "char", "meta.code", "SHA-256 of the content", 6),
    ResultColumn(
        "healpix_nside", "long", "pos.healpix", "Nside of the pixel that the file covers", 20
    ),
    ResultColumn(
        "healpix_pixnum", "long", "pos.healpix", "The nested pixel that the file covers", 19
    ),
    ResultColumn("reason", "unicode", "meta.note", "What is wrong, if anything", None),
    KEYWORDS,
    ResultColumn(
        "ingested",
        "double",
        "time.processing",
        "When this version was stored, as an MJD in UTC",
        4,
        date_title="ingested (UTC)",
    ),
    _REJECTED,
)


class ResultLayout:
    """A result layout ties declared columns to their result class and to the rows of their SQL.

    The fields without a default come first in an SQL row, and are given by position. Fields that
    follow `keywords` were added later: they come last everywhere, and are set by name.
    """

    def __init__(self, row_type: type, columns: Sequence[ResultColumn]) -> None:
        fields = {field.name: field for field in dataclasses.fields(row_type)}
        names = list(fields)
        self.columns, self.listed = columns, [column.name for column in columns]
        later = names[names.index(KEYWORDS.name) + 1 :]
        of_match = {column.name for column in columns if column.of_match}
        self.added = [name for name in later if name not in of_match]
        self.positional = [
            name
            for name, field in fields.items()
            if field.default is field.default_factory is dataclasses.MISSING
        ]
        self.units = {name: read_unit(field.type) for name, field in fields.items()}
        if sorted(self.listed) != sorted(names):
            odd = ", ".join(set(self.listed) ^ set(names))
            raise TypeError(f"{row_type.__name__} and model/columns.py differ in: {odd}")
        if self.listed[len(names) - len(later) :] != later:
            raise TypeError(f"a new column goes last, in {row_type.__name__} and model/columns.py")
        self._row_type, self._count = row_type, len(self.positional)
        self._added_places = list(enumerate(self.added, self._count))

    def build_result(self, row: Sequence[Any], *optional: object) -> Any:
        """Return the result for an SQL row. `optional` fills the first fields with a default."""
        result = self._row_type(*row[: self._count], *optional)
        for place, name in self._added_places:
            setattr(result, name, row[place])
        return result

    def build_results(self, names: Sequence[str], batch: Batch) -> list[Any]:
        """Return a result for each row of a batch, whose columns have these names."""
        columns = dict(zip(names, batch.columns, strict=True))
        results = list(map(self._row_type, *(columns.pop(name) for name in self.positional)))
        for name, values in columns.items():
            for result, value in zip(results, values, strict=True):
                setattr(result, name, value)
        return results


def read_unit(annotation: object) -> str:
    """Return the unit in the annotation of a result's field, or "" if it has none."""
    return get_args(annotation)[1] if get_origin(annotation) is Annotated else ""


SEARCH_LAYOUT = ResultLayout(Hit, SEARCH_COLUMNS)
FILE_LAYOUT = ResultLayout(FileEntry, FILE_COLUMNS)
COLUMNS_BY_NAME = {column.name: column for column in (*FILE_COLUMNS, *SEARCH_COLUMNS)}
