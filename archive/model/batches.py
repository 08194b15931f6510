"""A batch holds some rows of a result as columns, which spares making an object for each row."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, repeat
from typing import Any, NamedTuple


class Batch(NamedTuple):
    size: int  # This is the number of rows. PostgreSQL lets a query have rows but no columns.
    columns: Sequence[Sequence[Any]]

    @classmethod
    def from_rows(cls, rows: Sequence[Sequence[Any]]) -> Batch:
        return cls(len(rows), list(zip(*rows, strict=True)))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        return zip(*self.columns, strict=True) if self.columns else repeat((), self.size)


def batch_rows(rows: Iterable[Sequence[Any]], size: int = 200) -> Iterator[Batch]:
    """Yield the rows in batches. The default size is small, since one cell may hold megabytes."""
    remaining = iter(rows)
    while taken := list(islice(remaining, size)):
        yield Batch.from_rows(taken)
