"""A listing in the order of some of its columns. Rows beyond a limit wait on the disk."""

from __future__ import annotations

import heapq
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from functools import total_ordering
from itertools import islice
from typing import IO, Any

from archive.errors import UsageError
from archive.model.results import Cell
from archive.present.listing import Field, Listing, Row

_MOST_HELD = 50_000  # rows
_READ_AT_ONCE = 200  # from each sorted run
_ALSO = {"start": "mjd_start", "end": "mjd_end", "time": "mjd"}  # as the terminal calls them


@total_ordering
class _Reversed:
    def __init__(self, text: str) -> None:
        self.text = text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reversed) and self.text == other.text

    def __lt__(self, other: _Reversed) -> bool:
        return other.text < self.text


def _rank(cell: Cell, descending: bool) -> tuple[int, Any]:
    """Numbers, then texts without case, then empty cells, in either direction."""
    if cell is None or cell != cell:
        return 2, 0
    if isinstance(cell, str):
        return 1, _Reversed(cell.casefold()) if descending else cell.casefold()
    return 0, -cell if descending else cell


def _place(fields: Sequence[Field], name: str) -> int:
    titles = [field.name for field in fields]
    for way, wanted in (titles, name), ([title.lower() for title in titles], name.lower()):
        if found := [one for one in (wanted, _ALSO.get(wanted)) if one in way]:
            return way.index(found[0])
    raise UsageError(
        f"there is no column {name!r} to sort by; choose from {', '.join(titles)}. A header "
        "keyword must be among --columns"
    )


def _from_disk(spool: IO[bytes]) -> Iterator[Any]:
    spool.seek(0)
    while some := pickle.load(spool):
        yield from some


def _in_order(rows: Iterator[Row], key: Callable[[Row], Any]) -> Iterator[Row]:
    with ExitStack() as stack:
        runs: list[Iterable[Row]] = []
        while len(run := sorted(islice(rows, _MOST_HELD), key=key)) == _MOST_HELD:
            spool = stack.enter_context(tempfile.TemporaryFile())
            for start in range(0, _MOST_HELD + 1, _READ_AT_ONCE):  # the last piece is empty
                pickle.dump(run[start : start + _READ_AT_ONCE], spool)
            runs.append(_from_disk(spool))
        yield from heapq.merge(*runs, run, key=key)


def ordered(listing: Listing[Row], columns: Sequence[str], limit: int | None) -> Listing[Row]:
    """A column with a minus before it descends. Equal rows keep their order."""
    terms = [(_place(listing.fields, name.lstrip("+-")), name[0] == "-") for name in columns]

    def key(row: Row) -> list[tuple[int, Any]]:
        cells = listing.cells_of(row)
        return [_rank(cells[place], descending) for place, descending in terms]

    def rows() -> Iterator[Row]:
        with closing(listing):
            if limit is not None and limit <= _MOST_HELD:
                yield from heapq.nsmallest(limit, listing, key)
            else:
                yield from islice(_in_order(iter(listing), key), limit)
        made.is_explained = listing.is_explained

    made = listing.with_rows(rows())
    return made.asking_for(listing.fields[place].name for place, _ in terms)
