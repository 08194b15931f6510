"""This module follows links between rows of different parts, which are kept or deleted together."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

Rows = dict[int, np.ndarray]  # The keys are the numbers of parts.


class Link(NamedTuple):
    """A link leads from one table to a part whose rows belong to that table's rows."""

    part: int
    # This turns rows of the table into rows of the part. Without it, they go row for row.
    follow: Callable[[np.ndarray], np.ndarray] | None = None
    key: str = ""  # This names the column that links the two parts.
    is_guess: bool = False  # A guess is a link that nothing in the file states.

    def rows(self, leading: np.ndarray) -> np.ndarray:
        return self.follow(leading) if self.follow else leading

    def rows_only_of(self, leading: np.ndarray, count: int) -> np.ndarray:
        """Return the linked rows that cannot stay without these rows of a table of `count` rows."""
        return np.setdiff1d(self.rows(np.arange(count)), self.rows(other_rows(leading, count)))


Links = Callable[[int], Iterable[Link]]


def other_rows(rows: np.ndarray, count: int) -> np.ndarray:
    """Return the row numbers below `count` that are not in `rows`."""
    left = np.ones(count, bool)
    left[rows] = False
    return np.flatnonzero(left)


def link_by_key(part: int, table_ids: np.ndarray, part_ids: np.ndarray, key: str = "") -> Link:
    """Link a part that refers to the table by ids. A row with several ids needs them all."""

    def follow(rows: np.ndarray) -> np.ndarray:
        known = np.isin(part_ids, table_ids[rows])
        return np.flatnonzero(known.all(axis=tuple(range(1, part_ids.ndim))))

    return Link(part, follow, key)


def _unite_rows(found: Iterable[tuple[int, np.ndarray]]) -> Rows:
    """Join the rows that are given for the same part."""
    rows: Rows = {}
    for number, more in found:
        rows[number] = np.union1d(rows[number], more) if number in rows else more
    return rows


def _follow_links(
    matched: Rows, links: Links, follow: Callable[[int, Link, np.ndarray], np.ndarray]
) -> Rows:
    known = {number: list(links(number)) for number in matched}

    def share_rows() -> Iterator[tuple[int, np.ndarray]]:
        """If two matched tables correspond row for row, count a row of either in both."""
        for number, rows in matched.items():
            alike = (link.part for link in known[number] if link.follow is None)
            yield from ((part, rows) for part in (number, *alike) if part in matched)

    leaders = _unite_rows(share_rows())
    followers = (
        (link.part, follow(number, link, rows))
        for number, rows in leaders.items()
        for link in known[number]
    )
    return _unite_rows([*leaders.items(), *followers])


def rows_kept_with(matched: Rows, links: Links) -> Rows:
    """Return these rows, and all that belong to them."""
    return _follow_links(matched, links, lambda _, link, rows: link.rows(rows))


def rows_deleted_with(matched: Rows, links: Links, length: Callable[[int], int]) -> Rows:
    """Return these rows, and all that belong to no other row."""
    return _follow_links(matched, links, lambda n, link, rows: link.rows_only_of(rows, length(n)))
