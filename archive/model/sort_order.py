"""This module defines what --sort means, for the listings and for the pages of `browse`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import total_ordering
from typing import Any, NamedTuple

from archive.errors import UsageError
from archive.model.results import Cell

# The terminal shows these columns under shorter titles, which users may type.
_SHORT_TITLES = {"start": "mjd_start", "end": "mjd_end", "time": "mjd"}


class SortTerm(NamedTuple):
    column: str
    descends: bool


@total_ordering
class _Reversed:
    def __init__(self, text: str) -> None:
        self.text = text

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reversed) and self.text == other.text

    def __lt__(self, other: _Reversed) -> bool:
        return other.text < self.text


def rank_cell(cell: Cell, descends: bool, fold: Callable[[str], str]) -> tuple[int, Any]:
    """Return a sort key. Numbers come first, then texts, then empty cells, in either direction."""
    if cell is None or cell != cell:
        return 2, 0
    if isinstance(cell, str):
        return 1, _Reversed(fold(cell)) if descends else fold(cell)
    return 0, -cell if descends else cell


def parse_sort_term(word: str, columns: Sequence[str]) -> SortTerm:
    """Parse a word such as -exposure. A column in the same case is preferred to one in another."""
    name = word.lstrip("+-")
    for spellings, wanted in (columns, name), ([title.lower() for title in columns], name.lower()):
        for candidate in wanted, _SHORT_TITLES.get(wanted):
            if candidate in spellings:
                return SortTerm(columns[spellings.index(candidate)], word[0] == "-")
    raise UsageError(
        f"there is no column {name!r} to sort by; choose from {', '.join(columns)}",
        option="--sort",
        option_in_text=False,
        remedy="To sort `search` or `files` by a header keyword, add it to --columns",
    )
