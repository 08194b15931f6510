"""A table's columns, each with what its header says of it."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from archive.formats.fits.keywords.hdu import Hdu
from archive.model import records
from archive.model.documents import Column
from archive.sky.numbers import number

BATCH = 1 << 15  # rows
_SAMPLED = 1024  # rows from the start, the middle and the end
_SAMPLED_BYTES = 1 << 20
_OLD_UCDS = {
    "pos_eq_ra": "pos.eq.ra", "pos_eq_dec": "pos.eq.dec", "pos_gal_lon": "pos.galactic.lon",
    "pos_gal_lat": "pos.galactic.lat", "id": "meta.id", "time_date": "time.epoch",
}  # fmt: skip
# A table of ObsCore often comes without the UCDs that the standard gives its columns.
_OBSCORE_UCDS = {
    "s_ra": "pos.eq.ra", "s_dec": "pos.eq.dec", "t_min": "time.start", "t_max": "time.end",
    "t_exptime": "time.duration",
}  # fmt: skip


class Field(NamedTuple):
    number: int  # the n of TTYPEn
    column: Column
    word: str  # the title in lower case, with only its letters and digits
    ucd: tuple[str, ...]  # the primary word comes first
    notes: str  # its comments, in lower case

    @property
    def title(self) -> str:
        return self.column.name

    @property
    def unit(self) -> str:
        return self.column.unit.lower()

    @property
    def is_text(self) -> bool:
        return self.column.kind == "text" and not self.column.shape

    @property
    def is_whole(self) -> bool:
        return records.sql_type(self.column) in ("integer", "unsigned")

    @property
    def is_single(self) -> bool:
        """Whether each row has one number or one text."""
        return records.sql_type(self.column) not in ("bytes", "boolean")

    def texts(self, rows: np.ndarray) -> list[str]:
        """With "" for a missing value."""
        values, missing = records.decode(self.column, rows)
        if self.is_text:
            return list(map(str.strip, values.tolist()))
        if missing is None or not missing.any():
            return list(map(str, values.tolist()))
        return np.where(missing, "", values.astype(str)).tolist()

    def ids(self, rows: np.ndarray) -> np.ndarray | None:
        """Its values, if all are whole numbers above zero, which are indexed without spelling."""
        if not self.is_whole:
            return None
        values, missing = records.decode(self.column, rows)
        known = missing is None or not missing.any()
        return values if known and values.min() > 0 and values.max() < 2**63 else None

    def floats(self, rows: np.ndarray) -> np.ndarray:
        """With NaN for whatever is no finite number."""
        if self.is_text:
            return np.array(list(map(number, self.texts(rows))), float)
        values = records.decode(self.column, rows).floats()
        values[np.isinf(values)] = np.nan
        return values


@lru_cache(maxsize=4096)
def _word(title: str) -> str:
    return re.sub(r"[^a-z0-9]", "", title.lower())


def _ucd(given: object) -> tuple[str, ...]:
    text = str(given or "").strip().lower()
    if old := _OLD_UCDS.get(text.removesuffix("_main")):
        return (old, "meta.main") if text.endswith("_main") else (old,)
    return tuple(filter(None, map(str.strip, text.split(";"))))


class Table:
    def __init__(self, hdu: Hdu) -> None:
        self.hdu, self.number, self.part = hdu, hdu.number, hdu.part
        self.header, self.primary = hdu.header, hdu.primary

    def keyword(self, keyword: str) -> object:
        return self.hdu.inherited(keyword)

    @cached_property
    def fields(self) -> list[Field]:
        assert self.part.layout is not None
        comments = {card.keyword: card.comment for card in self.part.cards}
        titles = {column.name for column in self.part.layout.columns}
        implied = _OBSCORE_UCDS if {"s_ra", "s_dec"} <= titles else {}
        found = []
        for n, column in enumerate(self.part.layout.columns, 1):
            stated = self.header.get(f"TUCD{n}") or self.header.get(f"TBUCD{n}")
            ucd = _ucd(stated or implied.get(column.name))
            notes = f"{comments.get(f'TTYPE{n}', '')} {self.header.get(f'TCOMM{n}') or ''}"
            if not column.derived:
                found.append(Field(n, column, _word(column.name), ucd, notes.lower()))
        return found

    @cached_property
    def _by_word(self) -> Mapping[str, Field]:
        return {field.word: field for field in reversed(self.fields) if field.is_single}

    def titled(self, *titles: str) -> Field | None:
        """The first of these that it has, whatever their case and punctuation."""
        return next(filter(None, map(self._by_word.get, map(_word, titles))), None)

    def with_ucd(self, primary_word: str) -> list[Field]:
        """The main ones first."""
        found = (field for field in self.fields if field.ucd[:1] == (primary_word,))
        return sorted(found, key=lambda field: "meta.main" not in field.ucd)

    def without_ucd(self) -> list[Field]:
        """Those whose title may give their role, since nothing says better."""
        return [field for field in self.fields if not field.ucd]

    @cached_property
    def sample(self) -> np.ndarray:
        """Some rows, in their order, by which to judge what a column holds."""
        assert self.part.layout is not None
        width, total = self.part.layout.width, self.part.rows
        count = max(1, min(_SAMPLED, _SAMPLED_BYTES // width))
        starts = (0, total // 2, total - count) if total > 3 * count else range(0, total, count)
        raw = b"".join(self.part.data.read(start * width, count * width) for start in starts)
        return records.as_rows(raw, width)

    def batches(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The numbers and the bytes of all its rows."""
        for first, rows in records.batches(self.part, BATCH):
            yield np.arange(first, first + len(rows)), rows


def tables(hdus: Iterable[Hdu]) -> list[Table]:
    """Those that have rows."""
    return [Table(hdu) for hdu in hdus if hdu.part.rows]
