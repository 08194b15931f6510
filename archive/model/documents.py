"""A file taken apart: what passes between the formats and the store."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

from archive.model.blobs import EMPTY, Blob

Value = bool | int | float | complex | str | None
SqlType = Literal["integer", "unsigned", "real", "text", "boolean", "bytes"]
# The cards that change whenever a file is written or gets its data, and say nothing of the sky.
BOOKKEEPING_KEYWORDS = re.compile(r"SIMPLE|BITPIX|NAXIS\d*|EXTEND|PCOUNT|CHECKSUM|DATASUM|DATE")


class Card(NamedTuple):
    """One header field. `image` is its exact bytes in the file."""

    keyword: str
    value: Value
    comment: str
    image: bytes


def normal_keyword(keyword: str) -> str:
    """A keyword as cards are indexed: upper case, single blanks, no HIERARCH."""
    return " ".join(keyword.upper().split()).removeprefix("HIERARCH ")


class Column(NamedTuple):
    """One field of a fixed-width record. A value is `raw * scale / divisor + zero`.

    The store saves these fields in this order, so new ones go at the end, with a default.
    """

    name: str
    kind: str  # number, text, logical, bits, ascii (a spelled number) or heap (a descriptor)
    dtype: str  # numpy's name for one element
    offset: int  # -1 for a column that the format derives from the others
    width: int
    shape: tuple[int, ...] = ()
    scale: float = 1
    divisor: float = 1
    zero: float = 0
    null: int | str | None = None
    unit: str = ""
    code: str = ""  # ascii: the Fortran edit descriptor; heap: the element's TFORM letter

    @property
    def derived(self) -> bool:
        return self.offset < 0


class Layout(NamedTuple):
    """How a run of bytes divides into rows and columns."""

    width: int
    columns: tuple[Column, ...]
    public: str = ""  # the public SQL name that these rows appear under

    def find(self, name: str) -> Column | None:
        name = name.casefold()
        return next((c for c in self.columns if c.name.casefold() == name), None)


@dataclass
class Part:
    """An HDU or a block. In the file: cards, header_end, data, heap, padding."""

    name: str
    type: str
    cards: list[Card] = field(default_factory=list)
    data: Blob = EMPTY
    layout: Layout | None = None  # set where `data` is a table
    heap: Blob = EMPTY
    item_size: int = 1  # bytes in one array element; a hint for compression
    header_end: bytes | None = None  # None stands for what the format prescribes
    padding: bytes | None = None

    @cached_property
    def header(self) -> dict[str, Value]:
        """Values by keyword. The first of duplicates wins."""
        return {card.keyword: card.value for card in reversed(self.cards)}

    @property
    def rows(self) -> int:
        return self.data.size // self.layout.width if self.layout and self.layout.width else 0

    def card(self, keyword: str) -> Card | None:
        return next((card for card in self.cards if card.keyword == keyword), None)


@dataclass
class Document:
    kind: str
    parts: list[Part]
    # Tables that a format gathers from its cards, for SQL. They are no part of the file.
    summaries: list[Part] = field(default_factory=list)
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def index(self, name: str) -> int | None:
        if "index" not in self.cache:
            self.cache["index"] = {
                p.name.upper(): n for n, p in reversed(list(enumerate(self.parts)))
            }
        return self.cache["index"].get(name.upper())

    def find(self, name: str) -> Part | None:
        index = self.index(name)
        return None if index is None else self.parts[index]


class Finding(NamedTuple):
    part: int | None
    severity: Literal["error", "warning"]
    rule: str
    message: str


class Legend(NamedTuple):
    """A further column, which explains another's codes in words."""

    column: str
    code: str
    words: tuple[tuple[int, str], ...]


class PublicTable(NamedTuple):
    """An SQL name that spans every layout marked with it."""

    name: str
    description: str
    columns: tuple[tuple[str, SqlType], ...]  # present even in an empty archive
    units: tuple[tuple[str, str], ...] = ()
    positive: str = ""  # rows are hidden unless this column is above zero
    legend: Legend | None = None
    positions: bool = False  # add ra and dec from each row's observation
    marks: tuple[str, ...] = ()  # it also spans each unmarked layout that has all these columns
    about: str = ""  # the column that names each row's object, as the file's observations do
