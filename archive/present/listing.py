"""A listing is a streamed result, which the command line prints and `Archive` makes a Table of."""

from __future__ import annotations

import dataclasses
from collections import deque
from collections.abc import Callable, Collection, Generator, Iterable, Iterator, Sequence
from functools import cache
from itertools import chain
from operator import attrgetter
from typing import (
    TYPE_CHECKING,
    Annotated,
    Generic,
    NamedTuple,
    Self,
    TypeVar,
    cast,
    get_args,
    get_origin,
)

from archive.model.batches import Batch, batch_rows
from archive.model.columns import KEYWORDS
from archive.model.results import Cell, Match
from archive.model.units import canonical_unit_text, to_astropy_unit

if TYPE_CHECKING:
    import numpy as np
    from astropy.table import Table

    from archive.model.documents import Column

Row = TypeVar("Row")
Cells = Sequence[Cell]

_TYPES: dict[object, str] = {bool: "boolean", int: "integer", float: "real"}
# Each type has a numpy dtype, and a value to lie under the mask of a missing cell.
_DTYPES: dict[str, tuple[str, Cell]] = {
    "integer": ("i8", 0),
    "real": ("f8", float("nan")),
    "boolean": ("?", False),
    "text": ("U", ""),
}


class Field(NamedTuple):
    """A field describes one column of a listing."""

    name: str
    type: str = "text"  # It is integer, real, boolean or text, or "any" to go by the values.
    unit: str = ""
    decimals: int = 0  # The terminal shows a date with this many decimals of a second.
    in_hours: bool = False  # The terminal shows its seconds as hours and minutes.
    asked: bool = False  # The user named it, so a narrow terminal keeps it longest.
    fold: Callable[[str], str] = str.casefold  # It returns the form in which a text is sorted.
    is_vector: bool = False  # Each cell is an array of that type. Only Parquet can hold these.
    # It returns the columns of files that the values come from. That is slow, so few callers ask.
    find_stored_columns: Callable[[], Collection[Column]] | None = None

    def stored_unit(self) -> str:
        """Return the unit of the columns that the values come from, or else the field's own."""
        stored = self.find_stored_columns() if self.find_stored_columns else ()
        spellings = {canonical_unit_text(column.unit) for column in stored}
        return spellings.pop() if len(spellings) == 1 else self.unit


class NumbersAsText(str):
    """This is the text of an SQL array. It keeps its numbers, which Parquet holds as a list."""

    numbers: list[Cell]


class Listing(Generic[Row]):
    """A listing has rows that are fetched as they are asked for, and can be read once.

    It holds a snapshot of the archive until the last row is read. To stop earlier, close it, or
    use it in a `with` block.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        rows: Iterable[Row],
        cells: Callable[[Row], Cells] | None = None,
    ) -> None:
        """Make a listing. `cells` gives the cells of a row; without it, a row is its cells."""
        self.fields = fields
        self.is_explained = False  # This is set if the log says why it has no rows.
        # These are formats that only this listing has, each with the function that writes it.
        self.own_formats: dict[str, Callable[[Sequence[Row]], bytes]] = {}
        self._rows, self._cells = iter(rows), cells
        # If the rows come in batches, `_begun` has the rest of the batch that is being read.
        self._batches: Iterator[Batch] | None = None
        self._begun: deque[Row] = deque()

    def __iter__(self) -> Iterator[Row]:
        return self._rows

    def __next__(self) -> Row:
        return next(self._rows)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for stream in self._rows, self._batches:
            if isinstance(stream, Generator):
                stream.close()
        self._begun.clear()

    def cells(self) -> Iterator[Cells]:
        """Yield the remaining rows, each as its values in the order of `fields`."""
        if self._batches is not None:
            return chain.from_iterable(map(Batch.rows, self.batches()))
        if self._cells is None:
            return cast(Iterator[Cells], self._rows)
        return map(self._cells, self._rows)

    def batches(self) -> Iterator[Batch]:
        """Yield the remaining rows as batches, whose columns are in the order of `fields`."""
        if self._batches is None:
            return batch_rows(self.cells())
        begun = [self.cells_of(row) for row in self._begun]
        self._begun.clear()
        return chain(batch_rows(begun), self._batches)

    def cells_of(self, row: Row) -> Cells:
        return cast(Cells, row) if self._cells is None else self._cells(row)

    def asking_for(self, names: Iterable[str]) -> Self:
        """Mark the columns that the user named."""
        named = set(names)
        self.fields = [
            field._replace(asked=field.asked or field.name in named) for field in self.fields
        ]
        return self

    def with_rows(self, rows: Iterable[Row]) -> Listing[Row]:
        """Return a listing with the same columns and other rows, such as some of these."""
        other = Listing(self.fields, rows, self._cells)
        other.own_formats = self.own_formats
        return other

    def with_batches(
        self, batches: Iterator[Batch], build: Callable[[Batch], Iterable[Row]]
    ) -> Listing[Row]:
        """Return a listing with the same columns, whose rows come in batches.

        `build` makes the rows of a batch. It is not called for writing them, or for a Table.
        """
        begun: deque[Row] = deque()

        def rows() -> Iterator[Row]:
            for batch in batches:
                begun.extend(build(batch))
                while begun:
                    yield begun.popleft()

        other = self.with_rows(rows())
        other._batches, other._begun = batches, begun
        return other

    def to_table(self) -> Table:
        """Return the remaining rows as a Table. A missing value is masked."""
        from astropy.table import Table

        columns = list(zip(*self.cells(), strict=True)) or [()] * len(self.fields)
        arrays = [
            _build_array(field, values) for field, values in zip(self.fields, columns, strict=True)
        ]
        table = Table(arrays, names=[field.name for field in self.fields], copy=False)
        for field, column in zip(self.fields, table.itercols(), strict=True):
            if field.unit:
                column.unit = to_astropy_unit(field.unit)
        return table


def parse_fields(description: str) -> tuple[Field, ...]:
    """Make fields from words of the form name, name:type or name:type:unit."""
    parts = (f"{word}::".split(":") for word in description.split())
    return tuple(Field(name, kind or "text", unit) for name, kind, unit, *_ in parts)


def _convert_field(declared: dataclasses.Field) -> Field:
    hint, unit = declared.type, ""
    if get_origin(hint) is Annotated:
        hint, unit = get_args(hint)
    choices = get_args(hint) or (hint,)
    return Field(declared.name, next((_TYPES[c] for c in choices if c in _TYPES), "text"), unit)


@cache
def get_result_fields(row_type: type, *names: str) -> tuple[Field, ...]:
    """Return these fields of a class in model/results.py, or else all that have no default."""
    declared = {field.name: field for field in dataclasses.fields(row_type)}
    required = (
        name
        for name, field in declared.items()
        if field.default is field.default_factory is dataclasses.MISSING
    )
    return tuple(_convert_field(declared[name]) for name in names or required)


def build_listing(fields: Sequence[Field], rows: Iterable[Row]) -> Listing[Row]:
    """Make a listing of rows that have an attribute for each field."""
    return Listing(fields, rows, attrgetter(*(field.name for field in fields)))


def build_keyword_listing(
    fields: Sequence[Field], keywords: Sequence[str], rows: Iterable[Match]
) -> Listing[Match]:
    """Make a listing with a column for each of `keywords`, in place of the field of that name."""
    place = [field.name for field in fields].index(KEYWORDS.name)
    first, last = fields[:place], fields[place + 1 :]
    if not keywords:
        return build_listing([*first, *last], rows)

    def cells(row: Match) -> Cells:
        before, after = ([getattr(row, field.name) for field in part] for part in (first, last))
        return *before, *row.keywords.values(), *after

    return Listing(
        [*first, *(Field(keyword, "any", asked=True) for keyword in keywords), *last], rows, cells
    )


def _infer_type(values: Cells) -> str:
    types = {type(value) for value in values} - {type(None)}
    if types == {bool}:
        return "boolean"
    if types and types <= {int, float}:
        return "real" if float in types else "integer"
    return "text"


def _build_array(field: Field, values: Cells) -> np.ndarray:
    import numpy as np

    dtype, blank = _DTYPES[_infer_type(values) if field.type == "any" else field.type]
    missing = [value is None for value in values] if None in values else None
    filled = [blank if value is None else value for value in values] if missing else values
    try:
        data = np.array(filled, dtype)
    except OverflowError:
        unsigned = all(0 <= value < 2**64 for value in cast(Sequence[int], filled))
        data = np.array(filled, "u8" if unsigned else "U")
    return np.ma.MaskedArray(data, missing) if missing else data
