"""This module sorts a listing. Rows that do not fit in memory wait on the disk."""

from __future__ import annotations

import heapq
import pickle
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from itertools import islice
from typing import IO, Any

from archive.model.sort_order import parse_sort_term, rank_cell
from archive.present.listing import Listing, Row

_MAX_ROWS_IN_MEMORY = 50_000
_ROWS_PER_READ = 200  # This many rows are read from each sorted run at a time.


def _read_spooled_rows(spool: IO[bytes]) -> Iterator[Any]:
    spool.seek(0)
    while piece := pickle.load(spool):
        yield from piece


def _sort_rows(rows: Iterator[Row], key: Callable[[Row], Any]) -> Iterator[Row]:
    with ExitStack() as stack:
        runs: list[Iterable[Row]] = []
        while len(run := sorted(islice(rows, _MAX_ROWS_IN_MEMORY), key=key)) == _MAX_ROWS_IN_MEMORY:
            spool = stack.enter_context(tempfile.TemporaryFile())
            # The last piece is empty, and marks the end.
            for start in range(0, _MAX_ROWS_IN_MEMORY + 1, _ROWS_PER_READ):
                pickle.dump(run[start : start + _ROWS_PER_READ], spool)
            runs.append(_read_spooled_rows(spool))
        yield from heapq.merge(*runs, run, key=key)


def sort_listing(listing: Listing[Row], columns: Sequence[str], limit: int | None) -> Listing[Row]:
    """Return a listing in order of some columns.

    A column with a minus before it descends, and equal rows keep their order.
    """
    names = [field.name for field in listing.fields]
    terms = [parse_sort_term(word, names) for word in columns]
    places = [(names.index(term.column), term.descends) for term in terms]
    folds = [field.fold for field in listing.fields]

    def key(row: Row) -> list[tuple[int, Any]]:
        cells = listing.cells_of(row)
        return [rank_cell(cells[place], descends, folds[place]) for place, descends in places]

    def rows() -> Iterator[Row]:
        with closing(listing):
            if limit is not None and limit <= _MAX_ROWS_IN_MEMORY:
                yield from heapq.nsmallest(limit, listing, key)
            else:
                yield from islice(_sort_rows(iter(listing), key), limit)
        result.is_explained = listing.is_explained

    result = listing.with_rows(rows())
    return result.asking_for(term.column for term in terms)
